//! Saves what a statement destroys, inside the statement's own transaction.
//!
//! `recording` drives it. `scope` and `plan` decide what to save, and `lock` keeps other
//! writers out. `changed_rows` saves only the rows that an INSERT, UPDATE or DELETE changes,
//! and `save_table` saves whole tables. `after_statement` compares the result with the plan.

pub mod after_statement;
pub mod changed_rows;
pub mod constraints;
pub mod lock;
pub mod lossless_ddl;
pub mod plan;
pub mod recording;
pub mod save_method;
pub mod save_table;
pub mod scope;
pub mod targets;
