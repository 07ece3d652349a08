//! Where Postgres is, and how to reach it.

use super::{OwnSession, SessionError};

/// A parsed `--upstream` URL. `Display` and `Debug` leave the password out.
#[derive(Clone, Debug)]
pub struct Upstream {}

impl Upstream {
    /// The error never repeats the password.
    pub fn parse(url: &str) -> Result<Self, String> {
        todo!()
    }
    /// `host:port`: equal for two URLs of one server.
    pub fn server(&self) -> String {
        todo!()
    }
    pub fn database(&self) -> &str {
        todo!()
    }
    pub async fn connect(&self, database: &str) -> Result<OwnSession, SessionError> {
        todo!()
    }
}

impl std::fmt::Display for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        todo!()
    }
}
