//! The Postgres protocol: startup, login, framing, the state machine, the relay.

use std::path::PathBuf;
use std::sync::Arc;

use crate::gate::Gate;

pub struct Settings {
    /// `host:port`, or the path of a Unix socket or its folder.
    pub listen: Vec<String>,
    /// The certificate chain and its key, as PEM files.
    pub tls: Option<(PathBuf, PathBuf)>,
    pub pass_through: bool,
    /// Passwords may cross a network connection that has no TLS.
    pub allow_cleartext_passwords: bool,
    /// Relay threads; `None` chooses by the number of cores.
    pub threads: Option<usize>,
}

pub struct Server {}

impl Server {
    /// Loads the certificate and binds every address.
    pub fn bind(settings: Settings, gate: Arc<Gate>) -> Result<Self, String> {
        todo!()
    }
    /// The bound addresses, with real ports in place of 0.
    pub fn addresses(&self) -> Vec<String> {
        todo!()
    }
    /// Accepts clients until dropped.
    pub async fn run(self) {
        todo!()
    }
}
