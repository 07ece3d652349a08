//! `pghold doctor`: finds what would stop `serve` or an undo, and says how to fix it.
//!
//! It takes no lock and opens the state only to read, so it can run beside a
//! server. All that it makes is removed again, also after a failure or a signal.

mod bypass;
mod drill;
mod files;
mod folder;
mod listen;
mod login;
mod report;
mod rights;
mod run;
mod snapshots;
mod state;
mod step;
mod tls;

pub use run::{Args, run};
