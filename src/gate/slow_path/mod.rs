//! Takes a message that the fast path did not pass through the other stages.
//!
//! `handler` is what the relay calls. `lifecycle` is the whole life of a message that may be
//! held, in one function.

mod edit;
pub mod handler;
pub mod lifecycle;
mod message_run;
mod other_messages;
