//! The operator's commands. Each calls the HTTP API of a running gateway.

mod args;
mod commands;
mod decision;
mod dispatch;
mod output;
mod progress;
mod watch;

pub use dispatch::{Command, run};
