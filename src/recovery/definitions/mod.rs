//! Reads a database's objects as the DDL that recreates them. Reads no rows and stores nothing.
//!
//! `closure.sql` follows `pg_depend` as DROP CASCADE does, and each query in `kinds` writes the
//! DDL for one kind of object in that set. Anything that they cannot recreate exactly must be
//! listed in `refusals.sql`. Any change that their DDL does not show must be in
//! `change_markers.sql`.

pub mod change;
pub mod inventory;
pub mod kinds;
pub mod order;
pub mod other_sessions;
pub mod properties;
pub mod rewrite;
pub mod uses;
