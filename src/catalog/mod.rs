//! What pghold asks Postgres: the tables that a statement reaches, the code that it runs,
//! and what it really did.

mod activity;
mod code;
mod logins;
mod reach;

pub use activity::{Activity, ConnectionState};
pub use code::{code_map, code_version, reach_through_code};
pub use logins::{Login, Origin, logins};
pub use reach::*;
