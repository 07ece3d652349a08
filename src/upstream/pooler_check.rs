//! Detects a pooler that moves a session between backends.
//!
//! pghold assesses a Bind by the Parse that it saw on the same connection. Behind a pooler in
//! transaction mode, the Bind can reach a backend where that name, or the unnamed statement,
//! belongs to another client. The state database needs LISTEN and a session-level advisory lock. So
//! both the relay and the state store refuse such a pooler.

use std::time::{Duration, Instant};

use super::config::Upstream;
use super::identity::LoginName;
use super::pooling::{Pool, Pooling};
use super::session::{OwnSession, SessionError};
use super::simple_query::SimpleQuery;

/// How long an acceptable result is cached. `Pooling::Shared` is never cached.
const RECHECK_AFTER: Duration = Duration::from_secs(60);
/// A full pool in session mode keeps a second client waiting.
const SECOND_CLIENT_WAIT: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 4096;

pub const SHARED_BACKENDS: &str = "a pooler in transaction or statement mode, which moves a \
    session between backends";
pub const USE_SESSION_MODE: &str = "Connect to Postgres itself, or to a pooler in session mode: \
    on Supabase use port 5432, and on Neon the host without -pooler.";

impl Upstream {
    /// Whether the last check found a pooler or a proxy at this address. It makes no connection.
    pub fn is_known_pooled(&self) -> bool {
        self.shared.poolers.hides_pids.get(&self.server()).is_some_and(|hides| *hides)
    }

    pub(super) fn note_pooled(&self, pooled: bool) {
        self.shared.poolers.hides_pids.insert(self.server(), pooled);
    }

    /// The pooling of one of pghold's own connections. `pooled` comes from `examine`.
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
        self.record_result(pool, found)
    }

    /// The pooling of the URL's login, on a new connection.
    pub async fn pooling(&self, database: &str) -> Result<Pooling, SessionError> {
        let (mut session, path) = self.examine(database).await?;
        self.pooling_of(&mut session, path.pooled, database).await
    }

    /// The pooling of an agent's connection, which was given `pid` at login. Sends nothing if a
    /// recent result is cached. `client` has the credentials to repeat a pass-through login.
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
            // pghold never saw the client's password, so it cannot join that pool, and tests its
            // own.
            self.pooling(database).await
        };
        self.record_result(pool, found)
    }

    fn recent(&self, pool: &Pool) -> Option<Pooling> {
        let (at, pooling) = *self.shared.poolers.checked.get(pool)?;
        (at.elapsed() < RECHECK_AFTER).then_some(pooling)
    }

    /// Caches a result. If the check failed, as when a pooler refuses the second client, falls back
    /// to an earlier finding of session mode: for this pool, or else for the URL's login and
    /// database.
    fn record_result(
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

    /// Two clients each ask twice for their backend's process ID. A transaction pooler that reuses
    /// the most recent backend gives both clients the same ID; one with any other order gives some
    /// client two different IDs. The outer error is the first client's, and the inner one the
    /// second's.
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
        // Fetch the password now, so that a slow password command is not mistaken for a full pool.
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
            // In a busy shared pool the second client was queued ahead of the first, so it is
            // nearly done.
            answer = tokio::time::timeout(SECOND_CLIENT_WAIT / 2, &mut second).await.ok();
        }
        Ok(answer.transpose().map(|pids| match pids {
            Some([one, two]) if one != two || one == own => Pooling::Shared,
            _ => Pooling::Session,
        }))
    }
}
