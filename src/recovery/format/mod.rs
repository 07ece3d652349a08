//! The stored format of a snapshot: its manifest, its file names and its `restore.sql`.
//!
//! Field names are part of the format. A field may be added with a default. Any change that an
//! older pghold would misread needs a new `manifest::FORMAT`.

pub mod file_names;
pub mod manifest;
pub mod name;
pub mod objects;
pub mod restore_script;
pub mod restore_script_merge;
pub mod tables;
