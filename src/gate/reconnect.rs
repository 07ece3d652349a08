//! A connection of pghold's own to the database that a request came from.

use super::{Gate, UndoFailure};
use crate::catalog::{OwnSession, Upstream};
use crate::store::Request;

impl Gate {
    /// Connects to the database that a request ran in. The stored address only
    /// chooses among the upstreams configured now; it is never dialled itself.
    pub(super) async fn connect_for(&self, request: &Request) -> Result<OwnSession, UndoFailure> {
        let Request { server, agent_id, database, .. } = request;
        let agents_own = || {
            let identity = self.tokens.load().by_name(agent_id)?;
            self.upstream.sibling(identity.upstream.as_deref()?).ok()
        };
        let serves = |upstream: &Upstream| upstream.server() == *server;
        let upstream = Some(self.upstream.clone()).filter(serves);
        let upstream = upstream.or_else(|| agents_own().filter(serves)).ok_or_else(|| {
            UndoFailure::Unreachable(format!(
                "the statement ran on {server}, which is now neither --upstream nor the upstream \
                 of the token {agent_id:?}; set one of them to it and try again"
            ))
        })?;
        let mut session = upstream.connect(database).await.map_err(|e| {
            UndoFailure::Unreachable(format!("cannot connect to {database:?} on {server}: {e}"))
        })?;
        session.lock_timeout = self.lock_timeout;
        Ok(session)
    }
}
