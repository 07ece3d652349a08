//! Runs pghold's own queries in a session without depending on its settings or changing them.
//!
//! A session is "pinned" between `pinned::enter` and `pinned::leave`, and during an undo.

pub mod pinned;
pub mod query;
pub mod search_path;
pub mod wal_position;
