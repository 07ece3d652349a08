//! Keeps agents out of pghold's state database, where they could approve their own requests.
//!
//! On the server that holds the state, no agent may connect to that database, or use a role that
//! could reach it another way, such as dblink. One server can have many addresses, so it is
//! recognised by its `ServerIdentity`.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::config::Upstream;
use super::identity::{Identified, LoginName, ServerIdentity};
use super::isolated::Isolated;
use super::session::{Session, SessionError};
use crate::policy::{Scope, Tokens};

/// How long a result is cached, and so how long new logins can miss a role's new privileges.
const CACHE_TTL: Duration = Duration::from_secs(5);

pub struct StateDbCheck {
    state: ServerIdentity,
    role: String,
    cache: Mutex<HashMap<CacheKey, (Instant, Access)>>,
}

/// The address and login that pghold connects with, and the role that it asks about.
type CacheKey = (String, LoginName, String);

/// Whether a role can reach the state database.
#[derive(Clone)]
enum Access {
    AnotherServer,
    Unreachable,
    /// With the reason.
    Reachable(String),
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
    pub async fn new(state: &Upstream) -> Result<Self, SessionError> {
        let (_, Identified { server, role, .. }) = connect(state).await?;
        Ok(Self { state: server, role, cache: Mutex::default() })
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

    /// Checks that an agent may connect to `database` as `role`, on the server of `upstream`. If
    /// `role` is the URL's user, the role that this user actually logs in as is checked.
    pub async fn check(
        &self,
        upstream: &Upstream,
        role: &str,
        database: &str,
    ) -> Result<(), StateDbExposed> {
        let key = (upstream.server(), upstream.login_name(), role.to_owned());
        let mut cache = self.cache.lock().await;
        cache.retain(|_, (at, _)| at.elapsed() < CACHE_TTL);
        let access = match cache.get(&key) {
            Some((_, access)) => access.clone(),
            None => {
                let found = self.find(upstream, role).await;
                let access = found.map_err(|cause| StateDbExposed::Unknown(role.into(), cause))?;
                cache.insert(key, (Instant::now(), access.clone()));
                access
            }
        };
        match access {
            Access::AnotherServer => Ok(()),
            _ if database == self.state.database() => {
                Err(StateDbExposed::Database(database.into()))
            }
            Access::Unreachable => Ok(()),
            Access::Reachable(how) => Err(StateDbExposed::Role(role.into(), how)),
        }
    }

    /// Checks the upstream of each agent token, or the default upstream if there are none yet. A
    /// server that cannot be reached now is checked when an agent logs in.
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

    async fn find(&self, upstream: &Upstream, role: &str) -> Result<Access, SessionError> {
        let (mut session, found) = connect(upstream).await?;
        if found.server.is_other_server(&self.state) {
            return Ok(Access::AnotherServer);
        }
        let role = if role == upstream.user() { &found.role } else { role };
        let names = [self.state.database(), role, &self.role];
        Ok(match session.query(include_str!("state_db_check.sql"), &names).await?.concat().pop() {
            None => Access::AnotherServer,
            Some(None) => Access::Unreachable,
            Some(Some(how)) => Access::Reachable(how),
        })
    }
}

async fn connect(url: &Upstream) -> Result<(Isolated, Identified), SessionError> {
    let mut session = Isolated(url.connect(url.database()).await?);
    let found = url.login_name().identify(&mut session, "").await?;
    Ok((session, found))
}
