//! The settings of the Postgres listener.

use super::limits::Limits;
use super::tls::SharedTls;

pub struct Settings {
    /// `host:port`, or the path of a Unix socket or its folder.
    pub listen: Vec<String>,
    pub tls: Option<SharedTls>,
    /// Whether a user name that is not a token's may log in as that Postgres role.
    pub pass_through: bool,
    /// Passwords may cross a network connection that has no TLS.
    pub allow_cleartext_passwords: bool,
    /// The number of relay threads; `None` chooses by the number of cores.
    pub threads: Option<usize>,
    pub limits: Limits,
}
