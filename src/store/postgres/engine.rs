//! Opens the state in Postgres, and pools its connections.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, RecycleError, RecycleResult};
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::connection::{Connection, failed};
use super::connector::{Connector, QUICK, SLOW};
use super::format;
use super::listener::Listener;
use crate::store::change::ChangeFeed;
use crate::store::error::StoreError;
use crate::store::sqlite::file::Lock;
use crate::store::tables::db::{Access, Db, DbHandle, Engine};
use crate::store::tables::sql_store::SqlStore;
use crate::upstream::Upstream;

struct Postgres {
    quick: Pool<ConnectionManager>,
    slow: Pool<ConnectionManager>,
    /// Dropping it stops the listener, and the node no longer counts as running.
    _listener: JoinSet<Result<(), StoreError>>,
    _lock: Option<Arc<Lock>>,
}

impl SqlStore {
    /// Opens the state, creating its schema if need be. It listens for changes only if `node`
    /// is given.
    pub(in crate::store) async fn postgres(
        url: &Upstream,
        node: Option<&str>,
        lock: Option<Arc<Lock>>,
    ) -> Result<Self, StoreError> {
        let name = node.unwrap_or_default().to_owned();
        let connector =
            Connector { url: url.clone(), node: name.clone(), runtime: Handle::current() };
        let pool = |timeout, size| {
            let manager = ConnectionManager { connector: connector.clone(), timeout };
            Pool::builder(manager).max_size(size).build().map_err(failed)
        };
        let (quick, slow): (_, Pool<ConnectionManager>) = (pool(QUICK, 8)?, pool(SLOW, 3)?);
        let first = take(&slow).await?;
        tokio::task::spawn_blocking(move || format::prepare(&first)).await.map_err(failed)??;

        let (feed, mut listener) = (ChangeFeed::new(), JoinSet::new());
        if node.is_some() {
            listener.spawn(Listener::begin(connector, feed.clone()).await?.follow());
        }
        let engine = Arc::new(Postgres { quick, slow, _listener: listener, _lock: lock });
        Ok(Self { engine, node: name, feed, engine_announces: true })
    }
}

#[async_trait]
impl Engine for Postgres {
    async fn acquire(&self, access: Access) -> Result<DbHandle, StoreError> {
        let pool = match access {
            Access::Read | Access::Write | Access::Append => &self.quick,
            Access::Search | Access::Bulk => &self.slow,
        };
        Ok(Box::new(PooledConnection(take(pool).await?)))
    }
}

async fn take(pool: &Pool<ConnectionManager>) -> Result<Object<ConnectionManager>, StoreError> {
    match tokio::time::timeout(pool.manager().timeout, pool.get()).await {
        Ok(Ok(connection)) => Ok(connection),
        Ok(Err(PoolError::Backend(error))) => Err(error),
        Ok(Err(error)) => Err(failed(error)),
        Err(_) => Err(failed("no connection was to be had in time")),
    }
}

struct PooledConnection(Object<ConnectionManager>);

impl AsRef<dyn Db> for PooledConnection {
    fn as_ref(&self) -> &(dyn Db + 'static) {
        &*self.0
    }
}

struct ConnectionManager {
    connector: Connector,
    timeout: Duration,
}

impl Manager for ConnectionManager {
    type Type = Connection;
    type Error = StoreError;

    async fn create(&self) -> Result<Connection, StoreError> {
        self.connector.connect(self.timeout).await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<StoreError> {
        if connection.is_lost() { Err(RecycleError::message("lost")) } else { Ok(()) }
    }
}
