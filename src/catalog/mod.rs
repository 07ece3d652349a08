//! What pghold asks Postgres: names, dependencies, estimates.

mod reach;
mod session;
mod upstream;

pub use reach::reach;
pub use session::*;
pub use upstream::*;
