//! Runs a message that is allowed or approved.
//!
//! `run_statements` goes through its statements. A read that can reach code runs under
//! `read_only_guard`. `run_write` claims the token and saves the rows, and measures and checks
//! the write before it can commit.

mod check_changes;
mod claim_token;
mod measure;
pub mod read_only_guard;
pub mod run_statements;
pub mod run_write;
