//! What pghold asks Postgres: names, dependencies, estimates.

mod activity;
mod code;
mod isolated;
mod logins;
mod reach;
mod session;
mod upstream;

pub use activity::{Activity, ConnectionState};
pub use code::{code_map, code_version, reach_through_code};
pub use isolated::Isolated;
pub use logins::{Login, Origin, logins};
pub use reach::*;
pub use session::*;
pub use upstream::*;
