//! Keeps snapshots in a local folder or an S3 bucket.
//!
//! Each snapshot has a folder with its manifest. Row files are kept in one pool for each pghold
//! server, and snapshots with the same rows share a file.

pub mod budget;
pub mod file_index;
pub mod folder;
pub mod local;
pub mod location;
pub mod reservation;
pub mod row_file;
pub mod s3;
pub mod snapshot_store;
