//! The protocol state of one connection, with no socket and no clock.
//!
//! Frames go in through `client_input` and `server_input`, and bytes come out in `to_server` and
//! `to_client`. A client's frame is forwarded at once if the fast path allows it. Otherwise the
//! machine waits until it is caught up, which means that the server owes no reply, and returns a
//! `SlowPathRequest`. The relay must finish that request before it calls `client_input` again.
//!
//! The invariant: every Query sent to the server, and every portal on it, was allowed by the fast
//! path or by a `Permit`. A Bind is withheld along with its Execute, because Bind plans the
//! statement, which can run functions, and because FETCH can run any portal by name.

mod action;
mod backend;
mod client_names;
mod client_portals;
mod client_statements;
mod fast_path;
mod frontend;
mod inject;
mod long_report;
mod names;
mod prepared;
mod request;
mod settings;
mod state;
#[cfg(test)]
mod tests;

pub use fast_path::FastPathChecks;
pub use inject::RESERVED;
pub use prepared::{Portal, PortalState, Prepared};
pub use request::SlowPathRequest;
pub use settings::is_syntax_independent;
pub use state::{Machine, Recipient};
