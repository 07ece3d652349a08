//! The names of the files and folders in snapshot storage.

pub const SUFFIX: &str = ".copy.zst";

pub const MANIFEST: &str = "manifest.json";
pub const SCRIPT: &str = "restore.sql";
pub const POOL_PREFIX: &str = "rows-";
