//! Takes a connection from its first byte to its first ReadyForQuery.
//!
//! `authenticator` runs the steps in order: `startup` negotiates TLS and the protocol version,
//! `password` checks the client's token, `backend` logs in to Postgres, and `backend_startup` reads
//! what Postgres sends next. The client gets no ReadyForQuery until every check has passed.

pub mod authenticator;
mod backend;
mod backend_startup;
mod options;
mod password;
pub mod peer;
pub mod startup;
#[cfg(test)]
mod tests;
