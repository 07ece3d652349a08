//! libpq's `target_session_attrs`. A URL has only one host, so this checks a server but does not
//! choose one.

use std::io;

use super::session::SessionError;
use super::simple_query::SimpleQuery;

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

    /// Fails if a new connection is not of the kind that the URL asks for.
    pub async fn check(self, connection: &mut dyn SimpleQuery) -> Result<(), SessionError> {
        const STANDBY: &str = "SELECT pg_catalog.pg_is_in_recovery()";
        const READ_ONLY: &str = "SHOW transaction_read_only";
        let (sql, wanted, otherwise) = match self {
            Self::Any => return Ok(()),
            Self::ReadWrite => (READ_ONLY, "off", "the session is read-only"),
            Self::ReadOnly => (READ_ONLY, "on", "the session is not read-only"),
            Self::Primary => (STANDBY, "f", "the server is a standby"),
            Self::Standby => (STANDBY, "t", "the server is not a standby"),
        };
        if connection.last_row(sql).await? == [wanted] {
            return Ok(());
        }
        Err(io::Error::other(format!("{otherwise}, which target_session_attrs rules out")).into())
    }
}
