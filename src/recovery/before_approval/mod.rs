//! The checks that run before an operator is asked: can the statement be saved, and undone?
//!
//! They block no writer, and leave the agent's session as it was.

pub mod check_definitions;
pub mod coverage;
pub mod preview;
pub mod temporary_copy;
