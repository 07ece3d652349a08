//! libpq's `target_session_attrs`. A URL has one host, so it only checks.

use std::io;

use super::pooler::SimpleQuery;
use super::{SessionError, Upstream};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
}

impl Target {
    pub fn parse(value: Option<&str>) -> Result<Self, String> {
        match value {
            None | Some("any" | "prefer-standby") => Ok(Self::Any),
            Some("read-write") => Ok(Self::ReadWrite),
            Some("read-only") => Ok(Self::ReadOnly),
            Some("primary") => Ok(Self::Primary),
            Some("standby") => Ok(Self::Standby),
            Some(_) => Err("target_session_attrs must be any, read-write, read-only, primary, \
                            standby or prefer-standby"
                .into()),
        }
    }
}

impl Upstream {
    /// Fails if a new connection is not of the kind that the URL asks for.
    pub async fn check_target(&self, connection: &mut dyn SimpleQuery) -> Result<(), SessionError> {
        const STANDBY: &str = "SELECT pg_catalog.pg_is_in_recovery()";
        const READ_ONLY: &str = "SHOW transaction_read_only";
        let (sql, wanted, otherwise) = match self.target {
            Target::Any => return Ok(()),
            Target::ReadWrite => (READ_ONLY, "off", "the session is read-only"),
            Target::ReadOnly => (READ_ONLY, "on", "the session is not read-only"),
            Target::Primary => (STANDBY, "f", "the server is a standby"),
            Target::Standby => (STANDBY, "t", "the server is not a standby"),
        };
        if connection.last_row(sql).await? == [wanted] {
            return Ok(());
        }
        Err(io::Error::other(format!("{otherwise}, which target_session_attrs rules out")).into())
    }
}
