//! A connection after login.
//!
//! `connection` is the main loop, and `transport` moves bytes between the two sockets and the state
//! machine. A message that the fast path does not allow goes to `requests`, which gives the gate's
//! slow path a `paused` connection. No later message is handled until the slow path returns.

mod close;
pub mod connection;
mod disconnect;
mod own_queries;
mod paused;
mod requests;
pub mod transport;
