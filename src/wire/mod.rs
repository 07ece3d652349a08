//! The Postgres protocol: startup, login, framing, the state machine, the relay.
//!
//! A connection goes through `server`, `startup` and `login` (with `password`
//! towards the client and `backend` towards Postgres), and then lives in
//! `relay`, which drives a `machine` over a `link`. pgwire reads and writes the
//! messages of the login; after it, frames are forwarded as they came.

mod backend;
mod cancel;
mod close;
mod disconnect;
mod exchange;
mod frame;
mod held;
mod inner;
mod limits;
mod link;
mod login;
#[cfg(test)]
mod login_tests;
mod machine;
mod options;
mod password;
mod peer;
mod rate;
mod relay;
mod report;
mod results;
mod server;
mod startup;

pub use frame::Sizes;
pub use inner::{Ending, Inner};
pub use limits::{Limits, SPARE_SOCKETS};
pub use rate::{Rate, RetryAfter};
pub use results::{Caps, Cut, Results, Said};
pub use server::{RelayPool, SPARE_THREAD_LIFE, Server, Settings};
pub use startup::{SharedTls, Tls};
