//! When the snapshot of a statement that has run may go.

use std::time::Duration;

use jiff::Timestamp;

use super::transition::Event;
use super::{Approvals, before};
use crate::store::{ApprovalId, Execution, SnapshotId, StoreError};

/// With no known outcome the transaction may still be open, however short the retention.
const IN_DOUBT: Duration = Duration::from_secs(24 * 3600);

impl Approvals {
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
            let kept = if in_doubt { retention.max(IN_DOUBT) } else { retention };
            if approval.executed_at.is_some_and(|at| at <= before(now, kept)) {
                past.extend(approval.snapshot().map(|snapshot| (id, snapshot.clone())));
            }
        }
        Ok(past)
    }

    /// Records that one of those snapshots has left storage.
    pub async fn retention_ended(&self, id: &ApprovalId, now: Timestamp) -> Result<(), StoreError> {
        let ended = self.transition(id, now, |approval| {
            approval.snapshot_removed = true;
            Some(Event::new("snapshot.removed", "removed").note(Some("its retention has ended")))
        });
        ended.await.map(drop)
    }
}
