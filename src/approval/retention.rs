//! Decides when snapshots, old approvals and audit records can be deleted.

use std::time::Duration;

use jiff::Timestamp;

use super::approvals::Approvals;
use super::time::before;
use super::transition::Event;
use crate::store::{ApprovalId, Batch, Execution, SnapshotId, StoreError};

/// The minimum retention while a claim has no known outcome, as its transaction may still be open.
const MIN_RETENTION_IN_DOUBT: Duration = Duration::from_secs(24 * 3600);

/// How long closed approvals are kept.
const RETENTION: Duration = Duration::from_secs(365 * 24 * 3600);

impl Approvals {
    /// The snapshots of requests that were denied, expired or cancelled without running.
    pub async fn unneeded_snapshots(&self) -> Result<Vec<SnapshotId>, StoreError> {
        self.store.unneeded_snapshots().await
    }

    /// The snapshots of a workspace that may be in storage.
    pub async fn snapshots(&self, workspace: &str) -> Result<Vec<SnapshotId>, StoreError> {
        self.store.snapshots(workspace).await
    }

    /// Records that one of the `unneeded_snapshots` has been deleted.
    pub async fn snapshot_removed(
        &self,
        id: &SnapshotId,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        // Only lifting a denial can race with this. If it wins, the next cleanup retries.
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

    /// The statements that ran more than `retention` ago and still have their snapshots.
    pub async fn past_retention(
        &self,
        retention: Duration,
        now: Timestamp,
    ) -> Result<Vec<(ApprovalId, SnapshotId)>, StoreError> {
        let mut past = Vec::new();
        for id in self.store.undoable_before(before(now, retention)).await? {
            let approval = self.get(&id, now).await?;
            let in_doubt = approval.execution == Execution::Claimed;
            let kept = if in_doubt { retention.max(MIN_RETENTION_IN_DOUBT) } else { retention };
            if approval.executed_at.is_some_and(|at| at <= before(now, kept)) {
                past.extend(approval.snapshot().map(|snapshot| (id, snapshot.clone())));
            }
        }
        Ok(past)
    }

    /// Records that a snapshot from `past_retention` has been deleted.
    pub async fn retention_ended(&self, id: &ApprovalId, now: Timestamp) -> Result<(), StoreError> {
        let ended = self.transition(id, now, |approval| {
            approval.snapshot_removed = true;
            Some(Event::new("snapshot.removed", "removed").note(Some("its retention has ended")))
        });
        ended.await.map(drop)
    }
}
