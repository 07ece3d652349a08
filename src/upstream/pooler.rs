//! Whether a connection keeps its backend to itself.
//!
//! pghold judges a Bind by the Parse that it saw on that connection. Behind a pooler in
//! transaction mode the Bind can reach a backend where that name, or the unnamed statement, is
//! another client's. The state needs LISTEN and a session's advisory lock. So both refuse one.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use dashmap::DashMap;
use tokio_postgres::SimpleQueryMessage;

use super::identity::LoginName;
use super::{OwnSession, SessionError, Upstream};

/// How long a good result is relied on. A refusal is never reused.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
/// A full pool in session mode keeps a second client waiting.
const SECOND_CLIENT_WAIT: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 4096;

pub const SHARED_BACKENDS: &str = "a pooler in transaction or statement mode, which moves a \
    session between backends";
pub const USE_SESSION_MODE: &str = "Connect to Postgres itself, or to a pooler in session mode: \
    on Supabase use port 5432, and on Neon the host without -pooler.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pooling {
    /// The process ID given at login is the backend's.
    Direct,
    /// A proxy, or a pooler in session mode.
    Session,
    /// A pooler in transaction or statement mode.
    Shared,
}

/// A connection that is logged in, and in no transaction.
#[async_trait]
pub trait SimpleQuery: Send {
    /// The last row of a simple query, with a NULL as an empty string.
    async fn last_row(&mut self, sql: &str) -> Result<Vec<String>, SessionError>;

    async fn backend_pid(&mut self) -> Result<String, SessionError> {
        Ok(self.last_row("SELECT pg_catalog.pg_backend_pid()").await?.concat())
    }
}

#[async_trait]
impl SimpleQuery for OwnSession {
    async fn last_row(&mut self, sql: &str) -> Result<Vec<String>, SessionError> {
        let values = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or_default().to_owned()).collect())
            }
            _ => None,
        };
        Ok(self.client.simple_query(sql).await?.iter().rev().find_map(values).unwrap_or_default())
    }
}

/// An address, a login and a database: a pooler can have a mode for each.
type Pool = (String, LoginName, String);

#[derive(Default)]
pub struct Poolers {
    /// The pools last found not to be shared.
    checked: DashMap<Pool, (Instant, Pooling)>,
    /// By address: whether the last connection that was checked had a pooler's process ID.
    hides_pids: DashMap<String, bool>,
}

impl Upstream {
    /// Whether the last check found a pooler or a proxy at this address. It makes no connection.
    pub fn is_known_pooled(&self) -> bool {
        self.shared.poolers.hides_pids.get(&self.server()).is_some_and(|hides| *hides)
    }

    pub(super) fn note_pooled(&self, pooled: bool) {
        self.shared.poolers.hides_pids.insert(self.server(), pooled);
    }

    /// The pooling of one of pghold's own connections, as `examine` gave it.
    pub async fn pooling_of(
        &self,
        session: &mut OwnSession,
        pooled: bool,
        database: &str,
    ) -> Result<Pooling, SessionError> {
        if !pooled {
            return Ok(Pooling::Direct);
        }
        let pool = (self.server(), self.login_name(), database.to_owned());
        if let Some(recent) = self.recent(&pool) {
            return Ok(recent);
        }
        let found = self.compare_backends(session, database).await?;
        self.conclude(pool, found)
    }

    /// The pooling of the URL's login, on a new connection.
    pub async fn pooling(&self, database: &str) -> Result<Pooling, SessionError> {
        let (mut session, way) = self.examine(database).await?;
        self.pooling_of(&mut session, way.pooled, database).await
    }

    /// The pooling of an agent's connection, which was given `pid` at login.
    /// It sends nothing while a recent result is known. `client` repeats a pass-through login.
    pub async fn pooling_for(
        &self,
        connection: &mut dyn SimpleQuery,
        pid: i32,
        (login, client): (&LoginName, Option<&Upstream>),
        database: &str,
    ) -> Result<Pooling, SessionError> {
        let pool = (self.server(), login.clone(), database.to_owned());
        if let Some(recent) = self.recent(&pool) {
            return Ok(recent);
        }
        let pooled = connection.backend_pid().await? != pid.to_string();
        self.note_pooled(pooled);
        let found = if !pooled {
            Ok(Pooling::Direct)
        } else if let Some(same) = client.or((login.user == self.user).then_some(self)) {
            same.compare_backends(connection, database).await?
        } else {
            // The client answered Postgres itself, so pghold cannot join its pool.
            self.pooling(database).await
        };
        self.conclude(pool, found)
    }

    fn recent(&self, pool: &Pool) -> Option<Pooling> {
        let (at, pooling) = *self.shared.poolers.checked.get(pool)?;
        (at.elapsed() < RECHECK_AFTER).then_some(pooling)
    }

    /// A pooler may turn the second client away. The last result then stands: the pool's own,
    /// or that for the URL's login and database.
    fn conclude(
        &self,
        pool: Pool,
        found: Result<Pooling, SessionError>,
    ) -> Result<Pooling, SessionError> {
        let checked = &self.shared.poolers.checked;
        match found {
            Ok(Pooling::Shared) => drop(checked.remove(&pool)),
            Ok(pooling) => {
                if checked.len() >= MAX_REMEMBERED {
                    checked.clear();
                }
                checked.insert(pool, (Instant::now(), pooling));
            }
            Err(_) => {
                let default = (self.server(), self.login_name(), self.database.clone());
                let last = |pool| checked.get(pool).map(|entry| entry.1);
                if [&pool, &default].into_iter().find_map(last) == Some(Pooling::Session) {
                    return Ok(Pooling::Session);
                }
            }
        }
        found
    }

    /// Two clients ask for their backend's process ID, twice each. A pooler that hands out the
    /// last backend used gives both the same one; any other order gives a client two.
    /// The outer error is the first client's, and the inner one the second's.
    async fn compare_backends(
        &self,
        first: &mut dyn SimpleQuery,
        database: &str,
    ) -> Result<Result<Pooling, SessionError>, SessionError> {
        const PROTOCOL_VIOLATION: &str = "08P01";
        // A proxy that pins a client to its backend at a SET, as RDS Proxy does, does so now.
        match first.last_row("BEGIN").await {
            Err(SessionError::Server { code, .. }) if code == PROTOCOL_VIOLATION => {
                return Ok(Ok(Pooling::Shared));
            }
            begun => begun?,
        };
        first.last_row("SET lock_timeout = 0; ROLLBACK").await?;
        let own = first.backend_pid().await?;
        if first.backend_pid().await? != own {
            return Ok(Ok(Pooling::Shared));
        }
        // Read now, so that a slow command is not taken for a full pool.
        self.password().await?;
        let mut second = std::pin::pin!(async {
            let mut second = self.connect(database).await?;
            second.last_row("BEGIN; SET lock_timeout = 0; ROLLBACK").await?;
            Ok::<_, SessionError>([second.backend_pid().await?, second.backend_pid().await?])
        });
        let mut answer = tokio::time::timeout(SECOND_CLIENT_WAIT, &mut second).await.ok();
        if first.backend_pid().await? != own {
            return Ok(Ok(Pooling::Shared));
        }
        if answer.is_none() {
            // In a busy pool that is shared, the second client was ahead of the first in the queue.
            answer = tokio::time::timeout(SECOND_CLIENT_WAIT / 2, &mut second).await.ok();
        }
        Ok(answer.transpose().map(|pids| match pids {
            Some([one, two]) if one != two || one == own => Pooling::Shared,
            _ => Pooling::Session,
        }))
    }
}
