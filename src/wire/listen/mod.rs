//! Accepts connections, and gives each to the relay thread that it stays on.

pub mod pool;
pub mod server;
mod socket;
