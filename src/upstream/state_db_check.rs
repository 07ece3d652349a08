//! Keeps agents away from a state database, where one could approve itself.
//!
//! On the state's own server, no agent may name that database, or use a role
//! that could get there another way, as through dblink. Addresses prove nothing,
//! so the server is known by what it says of itself.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::{Identified, Isolated, LoginName, ServerIdentity, Session, SessionError, Upstream};
use crate::policy::{Scope, Tokens};

/// How long a role's new rights can go unnoticed by new logins.
const LIFE: Duration = Duration::from_secs(5);

pub struct StateDbCheck {
    state: ServerIdentity,
    role: String,
    known: Mutex<HashMap<Question, (Instant, Position)>>,
}

/// The address and the login that pghold asks by, and the role that it asks about.
type Question = (String, LoginName, String);

#[derive(Clone)]
enum Position {
    AnotherServer,
    Outside,
    /// Says how.
    Inside(String),
}

#[derive(Debug, thiserror::Error)]
pub enum StateDbExposed {
    #[error("the database {0:?} holds pghold's state, and is closed to agents")]
    Database(String),
    #[error("the role {0:?} could reach pghold's state: {1}")]
    Role(String, String),
    #[error("pghold cannot tell whether the role {0:?} could reach its state: {1}")]
    Unknown(String, SessionError),
}

impl StateDbExposed {
    pub const FIX: &str = "Keep the state on another server; or in a database of its own, \
        under a role of its own, with agents on a role that has no rights over the server.";
}

impl StateDbCheck {
    pub async fn around(state: &Upstream) -> Result<Self, SessionError> {
        let (_, Identified { server, role, .. }) = connect(state).await?;
        Ok(Self { state: server, role, known: Mutex::default() })
    }

    /// As `check`, for a connection that `login` has made to the address of `upstream`.
    pub async fn check_login(
        &self,
        upstream: &Upstream,
        login: &LoginName,
        role: &str,
        database: &str,
    ) -> Result<(), StateDbExposed> {
        if !upstream.login_name().may_reach(&login.tenant(role)) {
            let cause = std::io::Error::other("its login names another server than the upstream");
            return Err(StateDbExposed::Unknown(role.into(), cause.into()));
        }
        self.check(upstream, role, database).await
    }

    /// Whether an agent may be in `database` as `role`, on the server of `upstream`.
    /// The URL's user stands for the role that it is logged in as.
    pub async fn check(
        &self,
        upstream: &Upstream,
        role: &str,
        database: &str,
    ) -> Result<(), StateDbExposed> {
        let key = (upstream.server(), upstream.login_name(), role.to_owned());
        let mut known = self.known.lock().await;
        known.retain(|_, (at, _)| at.elapsed() < LIFE);
        let position = match known.get(&key) {
            Some((_, position)) => position.clone(),
            None => {
                let found = self.find(upstream, role).await;
                let position =
                    found.map_err(|cause| StateDbExposed::Unknown(role.into(), cause))?;
                known.insert(key, (Instant::now(), position.clone()));
                position
            }
        };
        match position {
            Position::AnotherServer => Ok(()),
            _ if database == self.state.database() => {
                Err(StateDbExposed::Database(database.into()))
            }
            Position::Outside => Ok(()),
            Position::Inside(how) => Err(StateDbExposed::Role(role.into(), how)),
        }
    }

    /// Checks the upstream of each agent's token; with no such token, the one that the first will get.
    /// A server that cannot be asked now is asked when an agent logs in.
    pub async fn check_agents(
        &self,
        default: &Upstream,
        tokens: &Tokens,
    ) -> Result<(), StateDbExposed> {
        let agents = tokens.identities().iter().filter(|token| token.allows(Scope::QueryExecute));
        let mut urls: Vec<_> = agents.map(|token| token.upstream.as_deref()).collect();
        if urls.is_empty() {
            urls.push(None);
        }
        urls.sort_unstable();
        urls.dedup();
        for url in urls {
            let own = url.and_then(|url| default.sibling(url).ok());
            let upstream = own.as_ref().unwrap_or(default);
            match self.check(upstream, upstream.user(), upstream.database()).await {
                Err(unknown @ StateDbExposed::Unknown(..)) => tracing::warn!("{unknown}"),
                other => other?,
            }
        }
        Ok(())
    }

    async fn find(&self, upstream: &Upstream, role: &str) -> Result<Position, SessionError> {
        let (mut session, found) = connect(upstream).await?;
        if found.server.is_other_server(&self.state) {
            return Ok(Position::AnotherServer);
        }
        let role = if role == upstream.user() { &found.role } else { role };
        let names = [self.state.database(), role, &self.role];
        Ok(match session.query(include_str!("state_db_check.sql"), &names).await?.concat().pop() {
            None => Position::AnotherServer,
            Some(None) => Position::Outside,
            Some(Some(how)) => Position::Inside(how),
        })
    }
}

async fn connect(url: &Upstream) -> Result<(Isolated, Identified), SessionError> {
    let mut session = Isolated(url.connect(url.database()).await?);
    let found = url.login_name().identify(&mut session, "").await?;
    Ok((session, found))
}
