//! Snapshots and undo.
//!
//! A snapshot has one step for each statement. A step holds the DDL that restores the objects
//! which the statement changed, and each table's rows from before and after it. A snapshot
//! holds everything that its statements destroy, or it does not exist.
//!
//! In the order in which a statement meets them:
//!
//! - `before_approval` checks that the statement can be undone, and takes a preview snapshot.
//! - `capture` saves rows and definitions while the statement runs.
//! - `undo` puts them back.
//!
//! Those three build on:
//!
//! - `definitions`, which reads objects from the catalog as DDL;
//! - `tables`, which asks about tables, keys, sequences, locks and privileges;
//! - `storage`, which keeps snapshots in a folder or in S3;
//! - `format`, which defines what is stored;
//! - `session`, which runs queries under fixed settings.

mod before_approval;
mod capture;
mod contents;
mod definitions;
mod error;
mod format;
mod handle;
mod housekeeping;
mod progress;
mod session;
mod storage;
mod tables;
#[cfg(test)]
mod tests;
mod transaction_status;
mod undo;

pub use self::before_approval::coverage::{Coverage, SavedRowCount};
pub use self::capture::lock::lock;
pub use self::capture::recording::Recording;
pub use self::capture::save_method::{Granularity, StatementToSave};
pub use self::contents::{Contents, Held};
pub use self::error::RecoveryError;
pub use self::format::file_names::POOL_PREFIX;
pub use self::handle::Recovery;
pub use self::progress::{Position, Progress};
pub use self::storage::budget::SizeLimits;
pub use self::storage::location::Location;
pub use self::storage::s3::S3Settings;
pub use self::transaction_status::TransactionStatus;
pub use self::undo::error::{Conflict, Rejection, UndoError};
pub use self::undo::options::UndoOptions;
pub use self::undo::report::{Restored, UndoReport, Undoing};
pub use self::undo::restore_as_copy::{Copied, CopyOptions};
