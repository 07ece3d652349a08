//! Connecting to Postgres.
//!
//! `url` parses a URL into an `Upstream`, `dial` opens a socket to it, and `connect` logs in for
//! pghold's own use. The relay calls `dial` too, so a URL means the same on both kinds of
//! connection. `session` runs pghold's SQL on either.

mod backends;
mod config;
mod connect;
mod dial;
mod identity;
pub mod isolated;
mod parameters;
mod password;
mod pooler_check;
mod pooling;
mod savepoint;
pub mod session;
mod simple_query;
pub mod state_db_check;
mod stream;
mod target;
mod tcp;
mod tls;
mod url;

pub use self::backends::{Backend, ListedBackend};
pub use self::config::{ChannelBinding, Upstream};
pub use self::dial::{CLEARTEXT_REFUSED, Privacy, Route, refuses_login};
pub use self::identity::{Identified, LoginName, ServerIdentity};
pub use self::isolated::Isolated;
pub use self::pooler_check::{SHARED_BACKENDS, USE_SESSION_MODE};
pub use self::pooling::Pooling;
pub use self::savepoint::{ConnectionError, PINNED_SETTINGS, Savepoint};
pub use self::session::*;
pub use self::simple_query::SimpleQuery;
pub use self::state_db_check::{StateDbCheck, StateDbExposed};
pub use self::stream::Io;
pub use self::tcp::tune;
pub use self::tls::crypto;
