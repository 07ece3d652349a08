//! The tables in a Postgres database that several nodes share.
//!
//! Postgres does all the agreeing: transactions, advisory locks and NOTIFY. No
//! node leads, and none keeps anything that another needs.

mod connection;
mod format;
mod presence;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use self::connection::{Connection, failed};
pub use self::format::{ENCODINGS, MIGRATIONS};
use self::presence::Presence;
use super::change::Feed;
use super::sqlite::Lock;
use super::tables::{Access, Db, Engine, Lease};
use super::{StoreError, Tables};
use crate::upstream::Upstream;

/// How long a query may take: one that an agent or a decision waits for, and any other.
const QUICK: Duration = Duration::from_secs(10);
const SLOW: Duration = Duration::from_secs(65);

struct Postgres {
    quick: Pool<Maker>,
    slow: Pool<Maker>,
    /// Dropping it ends the node's presence.
    _presence: JoinSet<Result<(), StoreError>>,
    _lock: Option<Arc<Lock>>,
}

#[derive(Clone)]
struct Dialler {
    url: Upstream,
    node: String,
    runtime: Handle,
}

impl Dialler {
    async fn dial(&self, patience: Duration) -> Result<Connection, StoreError> {
        // Not on the caller's runtime, which may be a busy relay thread's.
        let open = Connection::open(self.url.clone(), self.node.clone(), patience);
        self.runtime.spawn(open).await.map_err(failed)?
    }
}

impl Tables {
    /// Opens the state, creating its schema if need be. Only as a `node` does it hear of changes.
    pub(super) async fn postgres(
        url: &Upstream,
        node: Option<&str>,
        lock: Option<Arc<Lock>>,
    ) -> Result<Self, StoreError> {
        let name = node.unwrap_or_default().to_owned();
        let dialler = Dialler { url: url.clone(), node: name.clone(), runtime: Handle::current() };
        let pool = |patience, size| {
            let maker = Maker { dialler: dialler.clone(), patience };
            Pool::builder(maker).max_size(size).build().map_err(failed)
        };
        let (quick, slow): (_, Pool<Maker>) = (pool(QUICK, 8)?, pool(SLOW, 3)?);
        let first = take(&slow).await?;
        tokio::task::spawn_blocking(move || format::prepare(&first)).await.map_err(failed)??;

        let (feed, mut presence) = (Feed::new(), JoinSet::new());
        if node.is_some() {
            presence.spawn(Presence::begin(dialler, feed.clone()).await?.follow());
        }
        let engine = Arc::new(Postgres { quick, slow, _presence: presence, _lock: lock });
        Ok(Self { engine, node: name, feed, engine_feeds: true })
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn lease(&self, access: Access) -> Result<Lease, StoreError> {
        let pool = match access {
            Access::Read | Access::Write | Access::Append => &self.quick,
            Access::Search | Access::Bulk => &self.slow,
        };
        Ok(Box::new(Turn(take(pool).await?)))
    }
}

async fn take(pool: &Pool<Maker>) -> Result<Object<Maker>, StoreError> {
    match tokio::time::timeout(pool.manager().patience, pool.get()).await {
        Ok(Ok(connection)) => Ok(connection),
        Ok(Err(PoolError::Backend(error))) => Err(error),
        Ok(Err(error)) => Err(failed(error)),
        Err(_) => Err(failed("no connection was to be had in time")),
    }
}

struct Turn(Object<Maker>);

impl AsRef<dyn Db> for Turn {
    fn as_ref(&self) -> &(dyn Db + 'static) {
        &*self.0
    }
}

struct Maker {
    dialler: Dialler,
    patience: Duration,
}

impl Manager for Maker {
    type Type = Connection;
    type Error = StoreError;

    async fn create(&self) -> Result<Connection, StoreError> {
        self.dialler.dial(self.patience).await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<StoreError> {
        if connection.is_lost() { Err(RecycleError::message("lost")) } else { Ok(()) }
    }
}
