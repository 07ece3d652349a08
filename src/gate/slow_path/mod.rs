//! x

pub mod edit;
pub mod handler;
pub mod message_run;
