//! pghold's durable state, in SQLite or Postgres: approvals, small records and the audit trail.
//!
//! `interface` defines [`Store`], and `records` what it keeps. `tables` implements it in SQL
//! that both databases share, and `sqlite` and `postgres` supply the connections. The store
//! only keeps and finds records. The rules are in `approval`.

mod chain;
mod change;
mod data_folder;
mod document;
mod entry;
mod error;
mod examine;
mod ids;
mod interface;
mod nodes;
mod pack;
mod page;
mod postgres;
mod records;
mod sqlite;
mod tables;
#[cfg(test)]
pub mod tests;
mod time;

pub use self::chain::{Head, Verification};
pub use self::change::{Batch, Change};
pub use self::data_folder::DataFolder;
pub use self::document::*;
pub use self::entry::*;
pub use self::error::StoreError;
pub use self::examine::{DatabaseSuitability, StateSummary};
pub use self::ids::*;
pub use self::interface::{Admission, Inserted, Listing, Selection, Store};
pub use self::pack::{Pack, Packer};
pub use self::page::Cursor;
pub use self::records::agents::*;
pub use self::records::approval::*;
pub use self::records::bypass::*;
pub use self::records::grant::*;
pub use self::records::impact::*;
pub use self::records::long_operation::OperationRecord;
pub use self::records::request::*;
pub use self::tables::sql_store::SqlStore;
