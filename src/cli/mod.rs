//! The `pghold` command.
//!
//! `serve` runs the gateway, and `doctor` checks the same settings without serving. The
//! `operator` commands and `mcp` call a running gateway's API. The `local` commands need none.

mod client;
mod command;
mod config;
mod data_dir;
mod doctor;
mod local;
mod mcp;
mod operator;
mod print;
mod serve;
mod values;

pub use command::main;
