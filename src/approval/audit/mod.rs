//! The audit trail: a record of every statement.
//!
//! A relay thread only copies the record into a buffer. A background task redacts, compresses and
//! writes the records in batches. A statement never waits for the disk: if the buffer is full, its
//! record is dropped and counted.

mod buffer;
mod log;
mod metrics;
mod record;
mod redact;

pub use log::{AuditLimits, AuditLog};
pub use metrics::Gauges;
pub use record::StatementRecord;
pub(super) use record::{MAX_SQL_BYTES, clip};
