//! The tables in a Postgres database that several nodes share.
//!
//! Postgres does all the agreeing: transactions, advisory locks and NOTIFY. No
//! node leads, and none keeps anything that another needs.

pub mod connection;
pub mod connector;
pub mod engine;
pub mod format;
pub mod listener;
#[cfg(test)]
mod tests;
