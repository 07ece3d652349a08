//! The life of an approval, grants, strikes and quarantine, and the audit trail.
//!
//! Time is passed in. Whatever a method acknowledges is already durable, and
//! its audit event was stored in the same transaction.
//!
//! ```text
//! pending ──► denied (stands until lifted)
//!    │
//!    ├──────► approved: unused ◄──► claimed ──► committed ──► undone
//!    ▼                    │
//! expired, cancelled ◄────┘
//! ```

mod alert;
mod audit;
mod bypass;
mod decision;
mod execution;
mod grant;
mod history;
mod retention;
mod suspension;
#[cfg(test)]
mod tests;
mod transition;
mod tuning;
pub mod view;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::broadcast;

pub use audit::{AuditLimits, AuditLog, Levels, StatementRecord};
pub use bypass::Bypass;
pub use decision::{DecisionError, Operator, Terms, Verdict};
pub use execution::Outcome;
pub use grant::AutoApproval;
use transition::Event;
pub use tuning::Advice;

use crate::policy::SharedPolicy;
pub use crate::store::Agent;
use crate::store::{
    Admission, Approval, ApprovalId, Batch, Change, Inserted, Request, Search, SnapshotId, Status,
    Store, StoreError, random_code,
};
use crate::upstream::ServerIdentity;

/// How long closed approvals are kept.
const RETENTION: Duration = Duration::from_secs(365 * 24 * 3600);

pub struct Approvals {
    store: Arc<dyn Store>,
    policy: SharedPolicy,
    audit: AuditLog,
    suspensions: suspension::Suspensions,
    undoing: dashmap::DashSet<ApprovalId>,
}

pub enum Filed {
    New(Approval),
    /// Another connection filed the same statement first.
    Existing(Approval),
    /// The agent is at `max_pending_per_agent`.
    TooMany,
}

impl Approvals {
    /// Starts the audit writer on the current runtime.
    pub async fn on(
        store: Arc<dyn Store>,
        policy: SharedPolicy,
        limits: AuditLimits,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            suspensions: suspension::Suspensions::new(
                store.records(Search::default().at(now)).await?,
            ),
            audit: AuditLog::start(Arc::clone(&store), policy.clone(), limits),
            undoing: dashmap::DashSet::new(),
            store,
            policy,
        })
    }

    pub fn audit(&self) -> &AuditLog {
        &self.audit
    }

    /// Every event from now on, once it is durable.
    pub fn changes(&self) -> broadcast::Receiver<Arc<Change>> {
        self.store.changes()
    }

    /// This node's name among those that share the store.
    pub fn node(&self) -> &str {
        self.store.node()
    }

    pub async fn is_running(&self, node: &str) -> Result<bool, StoreError> {
        self.store.is_running(node).await
    }

    /// A copy that is fit to leave pghold: its secrets are masked, and it has no sample rows.
    pub fn redacted(&self, approval: &Approval) -> Approval {
        self.audit.redactor().approval(approval)
    }

    /// Finds an approval by its ID or its snapshot's, with expiry applied.
    pub async fn by_token(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        Ok(self.current(token, now).await?.filter(|approval| approval.code != token))
    }

    /// Finds an approval by what a person may type: its ID, its snapshot's or
    /// its code, in any letter case. Another workspace's is not found.
    pub async fn find(
        &self,
        workspace: &str,
        name: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        let is_id = name.contains('_');
        let key = if is_id { name.to_ascii_lowercase() } else { name.to_ascii_uppercase() };
        Ok(self.current(&key, now).await?.filter(|found| found.request.workspace == workspace))
    }

    /// The approval that speaks for this statement now: a standing denial, a
    /// pending request, or an approved token that is unused and unexpired.
    pub async fn standing(
        &self,
        agent: &Agent,
        server: Option<&ServerIdentity>,
        database: &str,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        // A request whose time is up may have become a token.
        if self.policy.load().allow_on_timeout {
            self.expire_due(now).await?;
        }
        self.store.standing(agent, server, database, fingerprint, now).await
    }

    /// Oldest first.
    pub async fn pending(
        &self,
        workspace: &str,
        now: Timestamp,
    ) -> Result<Vec<Approval>, StoreError> {
        self.store.pending(workspace, now).await
    }

    /// In all workspaces.
    pub async fn count_pending(&self, now: Timestamp) -> Result<u32, StoreError> {
        self.store.count_pending(None, now).await
    }

    pub async fn has_room(&self, agent: &Agent, now: Timestamp) -> Result<bool, StoreError> {
        let pending = self.store.count_pending(Some(agent), now).await?;
        Ok(pending < self.policy.load().max_pending_per_agent)
    }

    /// Stores a pending request, unless one is `standing` or there is no room; atomically.
    pub async fn file(&self, request: Request, now: Timestamp) -> Result<Filed, StoreError> {
        let admission = Admission { now, max_pending: self.policy.load().max_pending_per_agent };
        let mut approval = Approval {
            two_approvers: self.policy.load().needs_two_approvers(request.risk_level),
            ..Approval::new(request, now, self.deadline(now))?
        };
        let event = Event::new("approval.requested", "pending");
        Ok(match self.insert(&mut approval, Some(admission), event).await? {
            Inserted::Stored => Filed::New(approval),
            Inserted::Standing(other) => Filed::Existing(*other),
            Inserted::NoRoom | Inserted::CodeTaken => Filed::TooMany,
        })
    }

    /// Stores a request that policy or a `auto_approval` allowed, as already approved, so
    /// that its snapshot can be undone. It is never `standing`, and a rollback cancels it.
    pub async fn file_allowed(
        &self,
        request: Request,
        auto_approval: Option<&AutoApproval>,
        now: Timestamp,
    ) -> Result<Approval, StoreError> {
        let note = auto_approval.map_or("allowed by policy".into(), AutoApproval::note);
        let mut approval = Approval {
            status: Status::Approved,
            automatic: true,
            decided_at: Some(now),
            note: Some(note.clone()),
            grant_id: auto_approval.and_then(AutoApproval::grant).map(|grant| grant.id.clone()),
            ceiling: auto_approval.map(AutoApproval::up_to),
            ..Approval::new(request, now, self.deadline(now))?
        };
        let event = Event::new("approval.granted", "approved").note(Some(&note));
        self.insert(&mut approval, None, event).await?;
        Ok(approval)
    }

    /// Draws codes until one is free.
    async fn insert(
        &self,
        approval: &mut Approval,
        admission: Option<Admission>,
        event: Event<'_>,
    ) -> Result<Inserted, StoreError> {
        loop {
            let event = event.pack(approval, &self.audit, approval.created_at)?;
            match self.store.insert(approval, admission, event).await? {
                Inserted::CodeTaken => approval.code = random_code()?,
                inserted => return Ok(inserted),
            }
        }
    }

    /// Returns once the request is decided, cancelled or expired. Safe to drop.
    /// A store that fails is tried again while the request has time left.
    /// The one method that reads the clock, since it waits.
    pub async fn decided(&self, pending: &Approval) -> Result<Approval, StoreError> {
        const RETRY_AFTER: Duration = Duration::from_secs(1);
        let (id, mut changes) = (&pending.id, self.store.changes());
        loop {
            let now = Timestamp::now();
            let left = match self.get(id, now).await {
                Ok(approval) if approval.status != Status::Pending => return Ok(approval),
                Ok(approval) => now.duration_until(approval.expires_at).unsigned_abs(),
                Err(_) if now < pending.expires_at => RETRY_AFTER,
                Err(error) => return Err(error),
            };
            let concerns_it = async {
                while changes
                    .recv()
                    .await
                    .is_ok_and(|change| change.entry.approval_id != id.as_str())
                {}
            };
            // Its event, a lag and the deadline all mean: look again.
            let _ = tokio::time::timeout(left, concerns_it).await;
        }
    }

    /// Expires the requests and tokens whose time has come.
    pub async fn expire_due(&self, now: Timestamp) -> Result<(), StoreError> {
        for id in self.store.due(now).await? {
            self.current(id.as_str(), now).await?;
        }
        Ok(())
    }

    /// The snapshots of requests that were denied, expired or cancelled without running.
    pub async fn unneeded_snapshots(&self) -> Result<Vec<SnapshotId>, StoreError> {
        self.store.unneeded_snapshots().await
    }

    /// The snapshots of a workspace that may be in storage.
    pub async fn snapshots(&self, workspace: &str) -> Result<Vec<SnapshotId>, StoreError> {
        self.store.snapshots(workspace).await
    }

    /// Records that one of the `unneeded_snapshots` has left storage.
    pub async fn snapshot_removed(
        &self,
        id: &SnapshotId,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        // Nothing else changes an ended approval but a lift; if that wins, the next round retries.
        if let Some(mut approval) = self.current(id.as_str(), now).await? {
            approval.snapshot_removed = true;
            approval.revision += 1;
            self.store.save(Batch { approval: Some(approval), ..Batch::default() }).await?;
        }
        Ok(())
    }

    /// Deletes what is past retention.
    pub async fn forget_old(&self, now: Timestamp) -> Result<(), StoreError> {
        self.audit.prune(now).await?;
        self.store.forget(before(now, RETENTION)).await
    }

    /// The end of a wait, or of a token, that starts `now`.
    fn deadline(&self, now: Timestamp) -> Timestamp {
        after(now, self.policy.load().approval_timeout)
    }
}

fn after(time: Timestamp, span: Duration) -> Timestamp {
    time.checked_add(span).unwrap_or(Timestamp::MAX)
}

fn before(time: Timestamp, span: Duration) -> Timestamp {
    time.checked_sub(span).unwrap_or(Timestamp::MIN)
}
