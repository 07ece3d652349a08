//! The Postgres protocol, laid out by the stages of a connection.
//!
//! `listen` accepts a socket, `login` authenticates the client and connects it to Postgres, and
//! `relay` carries its traffic until either side closes. `protocol` has the framing and the state
//! machine, and does no I/O. `in_process` is a client that sends the HTTP tools' SQL through the
//! same login and relay.
//!
//! pgwire encodes and decodes the login messages. After login, frames are forwarded unchanged.

mod cancel;
mod in_process;
mod limits;
mod listen;
mod login;
mod protocol;
mod rate;
mod relay;
mod settings;
mod tls;

pub use in_process::client::{InProcessClient, QueryOutcome};
pub use in_process::results::{Diagnostic, ResultLimits, Results, Truncation};
pub use limits::{Limits, SPARE_SOCKETS};
pub use listen::pool::{RelayPool, SPARE_THREAD_LIFE};
pub use listen::server::Server;
pub use protocol::frame::Sizes;
pub use rate::{Rate, RetryAfter};
pub use settings::Settings;
pub use tls::{SharedTls, Tls};
