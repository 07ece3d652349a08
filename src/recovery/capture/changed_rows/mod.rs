//! Saves only the rows that a statement changes, without rewriting the statement.
//!
//! Postgres keeps every old version of a row until the transaction ends. A cursor declared
//! before the statement and read after it still sees the old versions. The new versions have
//! the XID of the statement's savepoint in `xmin`. The transaction's statistics say how many of
//! each there can be, which proves that none was missed.

pub mod row_capture;
pub mod save_new_rows;
pub mod save_old_rows;
pub mod statement_xid;
