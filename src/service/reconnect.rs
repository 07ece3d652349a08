//! A connection of pghold's own to the database that a request came from, and to no other.

use super::undo::UndoFailure;
use crate::gate::Gate;
use crate::store::Request;
use crate::upstream::{Isolated, LoginName, OwnSession, ServerIdentity, Upstream};

impl Gate {
    pub async fn connect_for(&self, request: &Request) -> Result<OwnSession, UndoFailure> {
        Ok(self.reach(request).await?.1)
    }

    /// Gives the upstream that leads to a request's database, and a connection by it. That is
    /// `--upstream` if it does, else the token's own. The stored address only chooses among
    /// the upstreams configured now; it is never dialled itself.
    pub async fn reach(&self, request: &Request) -> Result<(Upstream, OwnSession), UndoFailure> {
        let Request { server, agent_id, .. } = request;
        let token = self.tokens.load().by_name(agent_id);
        let own = token.and_then(|token| self.upstream.sibling(token.upstream.as_deref()?).ok());
        let candidates = [Some(&self.upstream), own.as_ref()].into_iter().flatten();
        let mut advice = format!(
            "which is now neither --upstream nor the upstream of the token {agent_id:?}; \
             set one of them to it and try again"
        );
        let Some(recorded) = &request.identity else {
            let Some(upstream) = self.by_address(request, own.as_ref()).await else {
                let message = format!("the statement ran on {server}, {advice}");
                return Err(UndoFailure::Unreachable(message));
            };
            return Ok((upstream.clone(), self.open(upstream, request).await?.0));
        };
        let (likely, unlikely): (Vec<_>, Vec<_>) = candidates.partition(|upstream| {
            upstream.server() == *server && upstream.login_name().may_reach(recorded.tenant())
        });
        let mut failure = None;
        for upstream in likely {
            // `--upstream` being down is no reason to try with the agent's narrower role.
            let (session, found) = match self.open(upstream, request).await {
                Err(error) if upstream.login_name().apparent_tenant() != *recorded.tenant() => {
                    failure = Some(error);
                    continue;
                }
                opened => opened?,
            };
            if found.matches(recorded) {
                return Ok((upstream.clone(), session));
            }
            advice += &format!(". {upstream} leads to another server ({found})");
        }
        // By another address or login, a copy and a promoted standby look alike.
        for upstream in unlikely {
            if let Ok((session, found)) = self.open(upstream, request).await
                && found.is_same_instance(recorded)
            {
                return Ok((upstream.clone(), session));
            }
        }
        let message = format!("the statement ran on {server} ({recorded}), {advice}");
        Err(failure.unwrap_or(UndoFailure::Unreachable(message)))
    }

    /// For a request that was stored with only an address. The login that its agent has now
    /// stands in for the one that it had.
    async fn by_address<'a>(
        &'a self,
        request: &Request,
        own: Option<&'a Upstream>,
    ) -> Option<&'a Upstream> {
        let serves = |upstream: &&Upstream| upstream.server() == request.server;
        let (main, own) = (Some(&self.upstream).filter(serves), own.filter(serves));
        let Some(main) = main else { return own };
        let apparent = main.login_name().apparent_tenant();
        let role = request.context.as_ref().map(|context| context.role.as_str());
        let Some(own) = own else {
            // A pass-through login such as `postgres.REF` is its agent's ID.
            let rest = role.and_then(|role| request.agent_id.strip_prefix(role));
            let is_elsewhere = rest.is_some_and(|rest| rest.starts_with(['.', '@']))
                && apparent.is_named()
                && LoginName::new(&request.agent_id, "").apparent_tenant() != apparent;
            return (!is_elsewhere).then_some(main);
        };
        if own.login_name().tenant(role.unwrap_or_default()) == apparent {
            return Some(main);
        }
        // The names differ, but a role's name may have a dot in it too.
        let identity = async |upstream| Some(self.open(upstream, request).await.ok()?.1);
        let is_same = match identity(own).await {
            Some(theirs) => identity(main).await.is_some_and(|ours| ours.matches(&theirs)),
            None => false,
        };
        Some(if is_same { main } else { own })
    }

    async fn open(
        &self,
        upstream: &Upstream,
        Request { database, .. }: &Request,
    ) -> Result<(OwnSession, ServerIdentity), UndoFailure> {
        let failed = |error| {
            let server = upstream.server();
            UndoFailure::Unreachable(format!("cannot connect to {database:?} on {server}: {error}"))
        };
        let mut session = Isolated(upstream.connect(database).await.map_err(failed)?);
        let found = upstream.login_name().identify(&mut session, "").await.map_err(failed)?;
        session.0.lock_timeout = self.lock_timeout;
        Ok((session.0, found.server))
    }
}
