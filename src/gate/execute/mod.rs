//! Runs a message that is allowed or approved.
//!
//! `run` goes through its statements. A read that can reach code runs under `read_only_guard`.
//! A `write` has its token claimed and its rows saved, and is measured and checked before it can commit.

mod check_changes;
mod claim_token;
mod measure;
pub mod read_only_guard;
pub mod run;
mod write;
