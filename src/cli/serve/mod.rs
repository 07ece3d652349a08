//! `pghold serve`: its settings, and the start-up and shutdown of the gateway.
//!
//! Standard output gets only the start-up summary; the log goes to standard error.

mod args;
mod bypass;
mod limits;
mod log;
pub mod reload;
mod run;
pub mod signals;
pub mod state;
mod storage;
pub mod tokens;

pub use args::{Args, DEFAULT_LISTEN};
pub use run::run;
