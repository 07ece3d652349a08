//! Takes a message that the fast path did not pass through the other stages.
//!
//! `handler` is what the relay calls. `held_message` is the whole life of a message that may be
//! held, in one function.

mod edit;
pub mod handler;
mod held_message;
mod message_run;
mod other_messages;
