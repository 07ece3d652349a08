//! Puts back what a snapshot saved: its steps, last first, in one transaction.
//!
//! `run` drives it. `put_rows_back` reverses an INSERT, UPDATE, DELETE or TRUNCATE.
//! `drop_created` and `recreate_objects` reverse DDL. `restore_as_copy` loads the saved rows
//! into new tables instead.
//!
//! An undo needs the privileges of the tables' owners and no more. Whatever it disables to do
//! its work is enabled again before the commit.

pub mod advance_sequences;
pub mod attempts;
pub mod classify_error;
pub mod drop_created;
pub mod dropped_checks;
pub mod error;
pub mod find_tables;
pub mod key_access;
pub mod merge_later_writes;
pub mod options;
pub mod overrides;
pub mod put_rows_back;
pub mod recreate_objects;
pub mod report;
pub mod restore_as_copy;
pub mod row_difference;
pub mod run;
pub mod run_definitions;
pub mod safety_snapshot;
pub mod save_overwritten;
pub mod transaction;
