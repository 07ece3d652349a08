//! What pghold asks Postgres: names, dependencies, estimates.

mod code;
mod reach;
mod session;
mod upstream;

pub use code::{code_map, code_version, reach_through_code};
pub use reach::reach;
pub use session::*;
pub use upstream::*;
