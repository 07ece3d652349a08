//! Follows the client's transaction from pghold's first part in it to its end.

pub mod claims;
pub mod state;
pub mod statement_savepoint;
