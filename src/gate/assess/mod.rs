//! Finds out what a message would change, and what policy says to that. None of the message runs.
//!
//! A `message` is first assessed from its text, a `statement` at a time. `judge` then adds what
//! the catalog says. `impact` and `request` turn the result into what an operator is shown.

pub mod impact;
pub mod judge;
mod later_counts;
pub mod message;
pub mod own_connection;
mod prepared;
mod request;
pub mod session_state;
pub mod statement;
mod temp_tables;
pub mod what_to_save;
