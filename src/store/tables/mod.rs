//! The store as SQL tables, written once for SQLite and Postgres.
//!
//! Nothing here relies on having the database to itself. A change names the
//! revision that it replaces, and a check that a write depends on is made under
//! a lock. Locks are taken in one order: rows, an agent, statements, chains.

pub mod approvals;
pub mod audit;
pub mod copy;
pub mod db;
pub mod documents;
pub mod sql_store;
pub mod strikes;
