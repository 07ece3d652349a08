//! Implements [`Store`] by running each method's queries on a connection from an [`Engine`].

use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use tokio::sync::broadcast;

use super::audit::{chain, search, write};
use super::db::{Access, Db, Engine, values};
use super::{approvals, documents, strikes};
use crate::store::chain::{Head, Verification};
use crate::store::change::{Batch, Change, ChangeFeed};
use crate::store::document::Search;
use crate::store::entry::{Entry, Filter};
use crate::store::error::StoreError;
use crate::store::ids::{ApprovalId, SnapshotId};
use crate::store::interface::{Admission, Inserted, Selection, Store};
use crate::store::pack::Pack;
use crate::store::page::Cursor;
use crate::store::records::approval::Approval;
use crate::store::records::request::Agent;
use crate::store::time::nanos;
use crate::upstream::ServerIdentity;

pub struct SqlStore {
    pub(in crate::store) engine: Arc<dyn Engine>,
    pub(in crate::store) node: String,
    pub(in crate::store) feed: ChangeFeed,
    /// The engine announces every event when it reads it from the database, including this
    /// process's own.
    pub(in crate::store) engine_announces: bool,
}

impl dyn Engine {
    /// Runs `work` to its end, even if the caller is dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&dyn Db) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.with(access, move |db| db.transact(access, work, |_| true)).await
    }

    async fn with<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&dyn Db) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let handle = self.acquire(access).await?;
        let finished = tokio::task::spawn_blocking(move || work((*handle).as_ref())).await;
        finished.map_err(|e| StoreError(format!("the store stopped: {e}")))?
    }
}

impl SqlStore {
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Db) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.engine.run(Access::Read, work).await
    }

    /// Runs `work` and then stores the batch's events, in one transaction. Rolls back unless
    /// `is_done` accepts the result.
    async fn write<T: Send + 'static>(
        &self,
        batch: Batch,
        work: impl FnOnce(&dyn Db, &Batch) -> Result<T, StoreError> + Send + 'static,
        is_done: fn(&T) -> bool,
    ) -> Result<T, StoreError> {
        let feed = (!self.engine_announces).then(|| self.feed.clone());
        let write = move |db: &dyn Db| {
            let with_events = |db: &dyn Db| {
                let result = work(db, &batch)?;
                if is_done(&result) {
                    batch.events.iter().try_for_each(|event| write::insert(db, event))?;
                }
                Ok(result)
            };
            let result = db.transact(Access::Write, with_events, is_done)?;
            if let Some(feed) = feed.filter(|_| is_done(&result)) {
                for event in &batch.events {
                    feed.announce(batch.approval.as_ref(), event, true);
                }
            }
            Ok(result)
        };
        self.engine.with(Access::Write, write).await
    }
}

/// Returns `false` at the first revision that another writer has already stored.
fn save(db: &dyn Db, batch: &Batch) -> Result<bool, StoreError> {
    if let Some(approval) = &batch.approval
        && !approvals::replace(db, approval)?
    {
        return Ok(false);
    }
    for document in &batch.documents {
        if !documents::put(db, document)? {
            return Ok(false);
        }
    }
    if let Some(agent) = &batch.pardon {
        strikes::clear(db, agent, Timestamp::MAX)?;
    }
    Ok(true)
}

#[async_trait]
impl Store for SqlStore {
    fn node(&self) -> &str {
        &self.node
    }

    async fn is_running(&self, node: &str) -> Result<bool, StoreError> {
        let node = node.to_owned();
        self.read(move |db| db.is_running(&node)).await
    }

    async fn insert(
        &self,
        approval: &Approval,
        admission: Option<Admission>,
        event: Pack,
    ) -> Result<Inserted, StoreError> {
        let new = approval.clone();
        let batch = Batch { approval: Some(new.clone()), events: vec![event], ..Batch::default() };
        let insert = move |db: &dyn Db, _: &Batch| approvals::insert(db, &new, admission);
        self.write(batch, insert, |inserted| matches!(inserted, Inserted::Stored)).await
    }

    async fn save(&self, batch: Batch) -> Result<bool, StoreError> {
        self.write(batch, save, |saved| *saved).await
    }

    async fn find(&self, key: &str) -> Result<Option<Approval>, StoreError> {
        let key = key.to_owned();
        self.read(move |db| approvals::find(db, &key)).await
    }

    async fn standing(
        &self,
        agent: &Agent,
        server: Option<&ServerIdentity>,
        database: &str,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        let (agent, database, print) = (agent.clone(), database.to_owned(), fingerprint.to_owned());
        let server = server.cloned();
        self.read(move |db| {
            approvals::standing(db, &agent, server.as_ref(), &database, &print, now)
        })
        .await
    }

    async fn pending(&self, workspace: &str, now: Timestamp) -> Result<Vec<Approval>, StoreError> {
        let workspace = workspace.to_owned();
        self.read(move |db| approvals::pending(db, &workspace, now)).await
    }

    async fn count_pending(
        &self,
        agent: Option<&Agent>,
        now: Timestamp,
    ) -> Result<u32, StoreError> {
        let agent = agent.cloned();
        self.read(move |db| approvals::count_pending(db, agent.as_ref(), now)).await
    }

    async fn select(
        &self,
        selection: Selection,
        offset: u32,
        limit: u32,
    ) -> Result<Vec<Approval>, StoreError> {
        self.engine
            .run(Access::Search, move |db| approvals::select(db, selection, offset, limit))
            .await
    }

    async fn count(&self, selection: Selection) -> Result<u32, StoreError> {
        self.engine.run(Access::Search, move |db| approvals::count(db, selection)).await
    }

    async fn due(&self, now: Timestamp) -> Result<Vec<ApprovalId>, StoreError> {
        let sql = "SELECT id FROM approvals WHERE due_at <= ? ORDER BY due_at";
        self.read(move |db| db.column(sql, &values![nanos(now)])).await
    }

    async fn open_claims(&self) -> Result<Vec<Approval>, StoreError> {
        self.read(approvals::open_claims).await
    }

    async fn unneeded_snapshots(&self) -> Result<Vec<SnapshotId>, StoreError> {
        let sql = "SELECT snapshot_id FROM approvals WHERE snapshot_unneeded = 1";
        self.read(move |db| db.column(sql, &[])).await
    }

    async fn undoable_before(&self, cutoff: Timestamp) -> Result<Vec<ApprovalId>, StoreError> {
        let sql = "SELECT id FROM approvals WHERE created_at < ?
                   AND status = 'approved' AND due_at IS NULL AND closed_at IS NULL";
        self.read(move |db| db.column(sql, &values![nanos(cutoff)])).await
    }

    async fn documents(
        &self,
        kind: &'static str,
        search: Search,
    ) -> Result<Vec<(u32, String)>, StoreError> {
        self.read(move |db| documents::search(db, kind, search)).await
    }

    fn changes(&self) -> broadcast::Receiver<Arc<Change>> {
        self.feed.subscribe()
    }

    async fn add_strike(
        &self,
        agent: &Agent,
        at: Timestamp,
        since: Timestamp,
    ) -> Result<u32, StoreError> {
        let agent = agent.clone();
        self.engine.run(Access::Write, move |db| strikes::add(db, &agent, at, since)).await
    }

    async fn strikes(
        &self,
        workspace: &str,
        since: Timestamp,
    ) -> Result<Vec<(String, u32)>, StoreError> {
        let workspace = workspace.to_owned();
        self.read(move |db| strikes::by_agent(db, &workspace, since)).await
    }

    async fn append(&self, packs: Vec<Pack>, budget: u64) -> Result<(), StoreError> {
        self.engine.run(Access::Append, move |db| write::append(db, &packs, budget)).await
    }

    async fn entries(&self, filter: Filter) -> Result<Vec<Entry<'static>>, StoreError> {
        self.engine.run(Access::Search, move |db| search::entries(db, &filter)).await
    }

    async fn export(
        &self,
        filter: Filter,
        cursor: Option<Cursor>,
    ) -> Result<(Vec<Entry<'static>>, Option<Cursor>), StoreError> {
        self.engine.run(Access::Bulk, move |db| search::export(db, &filter, cursor)).await
    }

    async fn verify(
        &self,
        workspace: &str,
        noted: Option<Head>,
    ) -> Result<Verification, StoreError> {
        let workspace = workspace.to_owned();
        self.engine.run(Access::Bulk, move |db| chain::verify(db, &workspace, noted)).await
    }

    async fn prune(&self, cutoff: Timestamp, now: Timestamp) -> Result<bool, StoreError> {
        self.engine.run(Access::Write, move |db| write::prune(db, cutoff, now)).await
    }

    async fn snapshots(&self, workspace: &str) -> Result<Vec<SnapshotId>, StoreError> {
        let workspace = workspace.to_owned();
        let sql = "SELECT snapshot_id FROM approvals
                   WHERE workspace = ? AND snapshot_id IS NOT NULL AND closed_at IS NULL";
        self.engine.run(Access::Search, move |db| db.column(sql, &values![workspace])).await
    }

    async fn forget(&self, cutoff: Timestamp) -> Result<(), StoreError> {
        self.engine
            .run(Access::Write, move |db| {
                for sql in [
                    "DELETE FROM approvals WHERE closed_at < ?",
                    "DELETE FROM strikes WHERE at < ?",
                    "DELETE FROM documents WHERE ends_at < ?",
                ] {
                    db.change(sql, &values![nanos(cutoff)])?;
                }
                Ok(())
            })
            .await
    }
}
