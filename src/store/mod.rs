//! Durable state behind one interface.
//!
//! A back end keeps records and finds them; the rules are in `approval`. Each
//! method is one transaction, which runs to its end even if the caller is
//! dropped, and all but [`Store::append`] are on disk when they return.

mod entry;
mod ids;
mod pack;
mod page;
mod record;
mod sqlite;
#[cfg(test)]
pub mod tests;

use async_trait::async_trait;
use jiff::Timestamp;
use tokio::sync::watch;

pub use entry::*;
pub use ids::*;
pub use pack::{Pack, Packer};
pub use record::*;
pub use sqlite::Sqlite;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

#[async_trait]
pub trait Store: Send + Sync {
    /// Stores a new approval along with its audit event. Given `admission`, it
    /// first checks that nothing is [`standing`](Self::standing) and that the agent has room.
    async fn insert(
        &self,
        approval: &Approval,
        admission: Option<Admission>,
        event: Pack,
    ) -> Result<Inserted, StoreError>;

    /// Stores the next revision of an approval along with its audit event.
    /// Gives `false`, and stores neither, if another writer made that revision first.
    async fn replace(&self, approval: &Approval, event: Option<Pack>) -> Result<bool, StoreError>;

    /// Finds an approval by its ID, its snapshot's ID or its code.
    async fn find(&self, key: &str) -> Result<Option<Approval>, StoreError>;

    /// The approval whose [`Approval::stands_until`] is after `now`. Of
    /// several, a denial comes first, then a token, then a pending request.
    async fn standing(
        &self,
        agent: &Agent,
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

    /// The approvals whose [`Approval::due_at`] has come.
    async fn due(&self, now: Timestamp) -> Result<Vec<ApprovalId>, StoreError>;

    /// The approvals that have an [`Approval::unneeded_snapshot`].
    async fn unneeded_snapshots(&self) -> Result<Vec<SnapshotId>, StoreError>;

    /// The approvals made before `cutoff` that have run and still have their snapshots.
    async fn undoable_before(&self, cutoff: Timestamp) -> Result<Vec<ApprovalId>, StoreError>;

    /// Marked each time an approval is replaced.
    fn changes(&self) -> watch::Receiver<()>;

    /// Adds a strike, and counts the agent's strikes after `since`.
    async fn add_strike(
        &self,
        agent: &Agent,
        at: Timestamp,
        since: Timestamp,
    ) -> Result<u32, StoreError>;

    /// Stores a quarantine along with its audit event, and clears the agent's strikes.
    async fn quarantine(
        &self,
        agent: &Agent,
        until: Timestamp,
        event: Pack,
    ) -> Result<(), StoreError>;

    /// The quarantines that end after `now`.
    async fn quarantines(&self, now: Timestamp) -> Result<Vec<(Agent, Timestamp)>, StoreError>;

    /// Adds to the audit trail, then deletes the oldest statements of each
    /// [`Class`] that takes more than `budget` bytes. A power cut may lose the latest calls.
    async fn append(&self, packs: Vec<Pack>, budget: u64) -> Result<(), StoreError>;

    /// One page of the audit trail, newest first.
    async fn entries(&self, filter: Filter) -> Result<Vec<Entry<'static>>, StoreError>;

    /// Deletes the audit entries, strikes, quarantines and
    /// [closed](Approval::closed_at) approvals from before `cutoff`.
    async fn forget(&self, cutoff: Timestamp) -> Result<(), StoreError>;
}

pub enum Selection {
    /// Those that an agent claimed in a transaction with this ID.
    Transaction(Agent, u64),
    /// Those that an agent claimed in that second or later, and that are not undone.
    ExecutedSince(Agent, Timestamp),
    /// Those with a snapshot in storage.
    WithSnapshot { workspace: String, agent_id: Option<String> },
}

/// The conditions on which a request is filed.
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

/// Nanoseconds since 1970, as back ends index time. Saturates in the year 2262.
fn nanos(time: Timestamp) -> i64 {
    time.as_nanosecond().clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

fn from_nanos(nanos: i64) -> Timestamp {
    // Every i64 is within Timestamp's range.
    Timestamp::from_nanosecond(nanos.into()).unwrap_or(Timestamp::MAX)
}
