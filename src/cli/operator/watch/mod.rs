//! `pghold watch`: the live queue, on a full screen or as plain prompts.
//!
//! In both, a key decides only the request that the operator was shown. `state` and `view` are
//! pure; `feed`, `screen`, `plain` and `input` do the I/O.

mod command;
mod feed;
mod input;
mod plain;
mod queue;
mod screen;
mod sender;
mod state;
#[cfg(test)]
mod tests;
mod view;
mod wrap;

pub use command::Watch;
