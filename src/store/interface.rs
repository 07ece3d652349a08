//! The [`Store`] trait, and the arguments and results of its methods.
//!
//! Each method is one transaction, which runs to its end even if the caller is dropped. All but
//! [`Store::append`] are on disk when they return.

use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use tokio::sync::broadcast;

use super::chain::{Head, Verification};
use super::change::{Batch, Change};
use super::document::{Document, Record, Search, Stored};
use super::entry::{Entry, Filter};
use super::error::StoreError;
use super::ids::{ApprovalId, SnapshotId};
use super::pack::Pack;
use super::page::Cursor;
use super::records::approval::{Approval, Status};
use super::records::request::Agent;
use crate::risk::RiskLevel;
use crate::upstream::ServerIdentity;

#[async_trait]
pub trait Store: Send + Sync {
    /// This node's name among those that share the store. It survives a restart.
    fn node(&self) -> &str;

    async fn is_running(&self, node: &str) -> Result<bool, StoreError>;

    /// Stores a new approval along with its audit event. Given `admission`, first checks that
    /// no approval [already applies](Self::standing) and that the agent is under its limit of
    /// pending requests.
    async fn insert(
        &self,
        approval: &Approval,
        admission: Option<Admission>,
        event: Pack,
    ) -> Result<Inserted, StoreError>;

    /// Returns `false`, and stores nothing, if another writer stored one of the revisions first.
    async fn save(&self, batch: Batch) -> Result<bool, StoreError>;

    /// Finds an approval by its ID, its code, or the ID of a snapshot that it has or had.
    async fn find(&self, key: &str) -> Result<Option<Approval>, StoreError>;

    /// The approval that applies to this statement: its [`Approval::stands_until`] is after
    /// `now`. Of several, a denial comes first, then a token, then a pending request.
    async fn standing(
        &self,
        agent: &Agent,
        server: Option<&ServerIdentity>,
        database: &str,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError>;

    /// A workspace's pending requests that have time left, oldest first.
    async fn pending(&self, workspace: &str, now: Timestamp) -> Result<Vec<Approval>, StoreError>;

    /// Counts the pending requests that have time left: one agent's, or everyone's.
    async fn count_pending(&self, agent: Option<&Agent>, now: Timestamp)
    -> Result<u32, StoreError>;

    /// Up to `limit` approvals after the first `offset`, the newest request first.
    async fn select(
        &self,
        selection: Selection,
        offset: u32,
        limit: u32,
    ) -> Result<Vec<Approval>, StoreError>;

    /// How many approvals `select` would find in all.
    async fn count(&self, selection: Selection) -> Result<u32, StoreError>;

    /// The approvals whose [`Approval::due_at`] has come.
    async fn due(&self, now: Timestamp) -> Result<Vec<ApprovalId>, StoreError>;

    /// The approvals that were claimed in a known transaction whose outcome is not yet known.
    async fn open_claims(&self) -> Result<Vec<Approval>, StoreError>;

    /// The approvals that have an [`Approval::unneeded_snapshot`].
    async fn unneeded_snapshots(&self) -> Result<Vec<SnapshotId>, StoreError>;

    /// The approvals made before `cutoff` that have run and still have their snapshots.
    async fn undoable_before(&self, cutoff: Timestamp) -> Result<Vec<ApprovalId>, StoreError>;

    /// The revision and the JSON of each record found, newest first.
    async fn documents(
        &self,
        kind: &'static str,
        search: Search,
    ) -> Result<Vec<(u32, String)>, StoreError>;

    /// The events that `insert` and `save` store from now on, on any node.
    fn changes(&self) -> broadcast::Receiver<Arc<Change>>;

    /// Adds a strike, and counts the agent's strikes after `since`.
    async fn add_strike(
        &self,
        agent: &Agent,
        at: Timestamp,
        since: Timestamp,
    ) -> Result<u32, StoreError>;

    /// The number of strikes after `since` of each agent in a workspace that has any.
    async fn strikes(
        &self,
        workspace: &str,
        since: Timestamp,
    ) -> Result<Vec<(String, u32)>, StoreError>;

    /// Adds to the audit trail, then deletes the oldest statements of each
    /// [`Class`] that takes more than `budget` bytes. A power cut may lose the latest calls.
    async fn append(&self, packs: Vec<Pack>, budget: u64) -> Result<(), StoreError>;

    /// One page of the audit trail, newest first.
    async fn entries(&self, filter: Filter) -> Result<Vec<Entry<'static>>, StoreError>;

    /// The next batch of entries, oldest pack first, and the cursor for the rest. Covers only
    /// what was stored at the first call. Ignores `offset` and `limit`.
    async fn export(
        &self,
        filter: Filter,
        cursor: Option<Cursor>,
    ) -> Result<(Vec<Entry<'static>>, Option<Cursor>), StoreError>;

    /// Verifies a workspace's chain of events, which must contain the head `noted`.
    async fn verify(
        &self,
        workspace: &str,
        noted: Option<Head>,
    ) -> Result<Verification, StoreError>;

    /// Deletes some of the audit entries from before `cutoff`. Returns whether it found any.
    async fn prune(&self, cutoff: Timestamp, now: Timestamp) -> Result<bool, StoreError>;

    /// The snapshots of a workspace that may be in storage.
    async fn snapshots(&self, workspace: &str) -> Result<Vec<SnapshotId>, StoreError>;

    /// Deletes the strikes, ended records and
    /// [closed](Approval::closed_at) approvals from before `cutoff`.
    async fn forget(&self, cutoff: Timestamp) -> Result<(), StoreError>;
}

#[derive(Clone)]
pub enum Selection {
    /// Those that an agent claimed in a transaction with this ID.
    Transaction(Agent, u64),
    /// Those that an agent claimed in that second or later, and that are not undone.
    ExecutedSince(Agent, Timestamp),
    /// Those with a snapshot in storage.
    WithSnapshot {
        workspace: String,
        agent_id: Option<String>,
    },
    Matching(Listing),
}

/// A filter on approvals. A field that is `None` matches all.
#[derive(Clone, Default)]
pub struct Listing {
    pub workspace: String,
    pub status: Option<Status>,
    pub agent_id: Option<String>,
    pub operation: Option<String>,
    pub risk_level: Option<RiskLevel>,
}

/// The conditions under which a new request is accepted.
#[derive(Clone, Copy)]
pub struct Admission {
    pub now: Timestamp,
    pub max_pending: u32,
}

#[derive(Debug)]
pub enum Inserted {
    Stored,
    Standing(Box<Approval>),
    NoRoom,
    /// Another approval has this code.
    CodeTaken,
}

impl dyn Store {
    /// Newest first.
    pub async fn search<T: Record>(&self, search: Search) -> Result<Vec<Stored<T>>, StoreError> {
        let read = |(revision, json): (u32, String)| match serde_json::from_str(&json) {
            Ok(record) => Ok(Stored { record, revision }),
            Err(problem) => Err(StoreError(format!("a stored {} is damaged: {problem}", T::KIND))),
        };
        self.documents(T::KIND, search).await?.into_iter().map(read).collect()
    }

    pub async fn records<T: Record>(&self, search: Search) -> Result<Vec<T>, StoreError> {
        Ok(self.search(search).await?.into_iter().map(|stored| stored.record).collect())
    }

    /// The document that overwrites whichever revision of this record is stored.
    pub async fn replacement<T: Record>(&self, record: T) -> Result<Document, StoreError> {
        let [workspace, agent_id, key] = record.primary_key();
        let there = Search::within(workspace).agent(agent_id).key(key);
        let revision = self.documents(T::KIND, there).await?.pop().map_or(0, |found| found.0);
        Stored { record, revision }.document()
    }
}
