//! The tables in one SQLite file in the data folder.
//!
//! One connection writes, so writes queue here, never meet in SQLite, and need no other lock.

#[cfg(test)]
mod audit_tests;
pub mod engine;
pub mod file;
#[cfg(test)]
mod upgrade_tests;
