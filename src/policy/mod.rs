//! The policy, which turns an assessment into a decision, and the tokens file, which identifies
//! clients. Only loading a file does I/O.

mod decide;
pub mod document;
mod file;
mod names;
mod operations;
mod rule;
mod settings;
#[cfg(test)]
mod tests;
mod tokens;

pub use decide::Decision;
pub use file::built_in;
pub use names::level;
pub use settings::{HoldMode, Policy, SharedPolicy, TUNING_WINDOW};
pub use tokens::*;
