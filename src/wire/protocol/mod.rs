//! The protocol without I/O: frames, pghold's own errors, and a connection's state machine.

pub mod frame;
pub mod machine;
pub mod report;
