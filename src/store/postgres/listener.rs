//! A node's permanent connection. It holds the lock that shows the node is running, and listens
//! for every node's events.
//!
//! A NOTIFY says only that something is new. The events are then read from the audit table by
//! number, so a lost connection delays them but loses none.

use std::collections::HashMap;
use std::time::Duration;

use super::connection::{Connection, NODE_LOCK_KEY, failed, is_running};
use super::connector::{Connector, QUICK};
use crate::store::change::ChangeFeed;
use crate::store::error::StoreError;
use crate::store::tables::approvals;
use crate::store::tables::audit::chain;
use crate::store::tables::audit::read::{PACK, read_pack};
use crate::store::tables::db::{Db, values};

/// How often to poll without a NOTIFY. This also detects a dead connection.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_AFTER: Duration = Duration::from_millis(250);
const EVENTS_AT_ONCE: u32 = 100;

/// Tries, and the pause between them. Postgres may take a moment to release the lock of a node
/// that was killed.
const WAIT_FOR_PREDECESSOR: (u32, Duration) = (30, Duration::from_millis(100));

pub struct Listener {
    connector: Connector,
    feed: ChangeFeed,
    connection: Connection,
    /// The number of the last event announced, by workspace.
    announced: HashMap<String, i64>,
}

impl Listener {
    /// Fails if a node of this name is running: each would delete the other's row files.
    pub async fn begin(connector: Connector, feed: ChangeFeed) -> Result<Self, StoreError> {
        let connection = connector.connect(QUICK).await?;
        let listener = Self { connector, feed, connection, announced: HashMap::new() };
        let (listener, begun) = listener.blocking(Self::register).await?;
        begun.map(|()| listener)
    }

    fn register(&mut self) -> Result<(), StoreError> {
        let (node, mut tries) = (&self.connector.node, WAIT_FOR_PREDECESSOR.0);
        while is_running(&self.connection, node)? {
            tries = tries.checked_sub(1).ok_or_else(|| {
                StoreError(format!(
                    "a running node has this data folder's server-id, {node}; \
                     give each node a new data folder, never a copy"
                ))
            })?;
            std::thread::sleep(WAIT_FOR_PREDECESSOR.1);
        }
        self.listen()?;
        self.announced = chain::lengths(&self.connection)?.into_iter().collect();
        Ok(())
    }

    fn listen(&mut self) -> Result<(), StoreError> {
        let hold = format!("SELECT pg_advisory_lock_shared({NODE_LOCK_KEY})");
        self.connection.change(&hold, &values![&self.connector.node])?;
        self.connection.script("LISTEN pghold")
    }

    /// Runs until dropped.
    pub async fn follow(mut self) -> Result<(), StoreError> {
        let mut is_failing = false;
        loop {
            let mut outcome = Ok(());
            if is_failing {
                tokio::time::sleep(RECONNECT_AFTER).await;
                let Ok(connection) = self.connector.connect(QUICK).await else { continue };
                self.connection = connection;
                (self, outcome) = self.blocking(Self::listen).await?;
            }
            if outcome.is_ok() {
                (self, outcome) = self.blocking(Self::catch_up).await?;
            }
            match (&outcome, is_failing) {
                (Err(error), false) => tracing::error!("held statements are refused: {error}"),
                (Ok(()), true) => tracing::info!("the state database is back"),
                _ => {}
            }
            is_failing = outcome.is_err();
            if !is_failing {
                let _ = tokio::time::timeout(POLL_INTERVAL, self.connection.news.notified()).await;
            }
        }
    }

    fn catch_up(&mut self) -> Result<(), StoreError> {
        let db: &dyn Db = &self.connection;
        let events = format!(
            "SELECT node, {PACK} FROM audit WHERE workspace = ? AND number > ? AND number <= ?
             ORDER BY number"
        );
        for (workspace, length) in chain::lengths(db)? {
            let announced = self.announced.entry(workspace.clone()).or_default();
            // A chain is shorter after a restore from backup.
            *announced = length.min(*announced);
            while *announced < length {
                let until = length.min(announced.saturating_add(EVENTS_AT_ONCE.into()));
                let mut changes = Vec::new();
                for mut row in db.all(&events, &values![&workspace, *announced, until])? {
                    let local = row.take::<String>()? == self.connector.node;
                    // Damage is for verification to report.
                    let Ok(event) = read_pack(&mut row) else { continue };
                    let approval = match &*event.key.approval_id {
                        "" => None,
                        id => approvals::find(db, id)?,
                    };
                    changes.push((approval, event, local));
                }
                for (approval, event, local) in changes {
                    self.feed.announce(approval.as_ref(), &event, local);
                }
                *announced = until;
            }
        }
        Ok(())
    }

    async fn blocking(
        mut self,
        work: fn(&mut Self) -> Result<(), StoreError>,
    ) -> Result<(Self, Result<(), StoreError>), StoreError> {
        let work = move || {
            let outcome = work(&mut self);
            (self, outcome)
        };
        tokio::task::spawn_blocking(work).await.map_err(failed)
    }
}
