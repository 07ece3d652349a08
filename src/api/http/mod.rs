//! What every request passes through: the listener, rate limits, authentication and input parsing.

pub mod caller;
pub mod draining;
pub mod input;
pub mod limits;
pub mod openapi;
pub mod server;
pub mod throttle;
