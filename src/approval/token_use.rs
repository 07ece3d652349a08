//! Using an approval's token: claiming it, recording the outcome, and undoing the statement.
//!
//! A token has at most one claim at a time. While a claim's outcome is unknown, the token counts as
//! spent.

use jiff::Timestamp;

use super::approvals::Approvals;
use super::transition::{Event, Transition};
use crate::store::{Approval, ApprovalId, Execution, Status, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    RolledBack,
}

/// Keeps other tasks in this process from undoing the same approval, until dropped. Across crashes
/// and nodes, `recovery` ensures that only one undo commits.
pub struct UndoLock<'a> {
    approvals: &'a Approvals,
    id: ApprovalId,
}

impl Approvals {
    /// Moves an approved, unexpired, unused token to `Claimed`. If claims race, one gets `true`.
    /// `xid` is the `pg_current_xact_id()` of the transaction that runs the statement.
    pub async fn claim(
        &self,
        id: &ApprovalId,
        xid: Option<u64>,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        let claimed = self.transition(id, now, |approval| {
            if (approval.status, approval.execution) != (Status::Approved, Execution::Unused) {
                return None;
            }
            approval.execution = Execution::Claimed;
            approval.executed_at = Some(now);
            approval.xid = xid;
            approval.claimed_on = self.node().to_owned();
            approval.snapshot_removed = false;
            Some(Event::new("execution.started", "claimed"))
        });
        Ok(matches!(claimed.await?, Transition::Applied(_)))
    }

    /// Ends the claim made in transaction `xid`: a commit spends the token and a rollback frees it.
    /// A late report about an earlier claim does not affect a later one.
    pub async fn settle(
        &self,
        id: &ApprovalId,
        xid: Option<u64>,
        outcome: Outcome,
        now: Timestamp,
    ) -> Result<Approval, StoreError> {
        let settled = self.transition(id, now, |approval| {
            let is_open = approval.execution == Execution::Claimed && approval.xid == xid;
            is_open.then(|| end_claim(approval, outcome))
        });
        Ok(settled.await?.approval())
    }

    /// Ends the claim that was open in `seen`, with the outcome that Postgres reported. It compares
    /// the claim's time as well as its xid, because Postgres can reuse an xid after a crash.
    pub async fn settle_observed(
        &self,
        seen: &Approval,
        outcome: Outcome,
        now: Timestamp,
    ) -> Result<Approval, StoreError> {
        let claim = |of: &Approval| (of.execution, of.xid, of.executed_at);
        let settled = self.transition(&seen.id, now, |approval| {
            (claim(approval) == claim(seen)).then(|| end_claim(approval, outcome))
        });
        Ok(settled.await?.approval())
    }

    /// The claims without an outcome that belong to this node or to a stopped one. Another running
    /// node may still be writing its snapshot, so only that node may free its token.
    pub async fn open_claims(&self) -> Result<Vec<Approval>, StoreError> {
        let mut ours = Vec::new();
        for claimed in self.store.open_claims().await? {
            if claimed.claimed_on == self.node() || !self.is_running(&claimed.claimed_on).await? {
                ours.push(claimed);
            }
        }
        Ok(ours)
    }

    /// Returns `None` while another undo of this approval is running.
    pub fn lock_undo(&self, id: &ApprovalId) -> Option<UndoLock<'_>> {
        self.undoing.insert(id.clone()).then(|| UndoLock { approvals: self, id: id.clone() })
    }
}

fn end_claim(approval: &mut Approval, outcome: Outcome) -> Event<'static> {
    if outcome == Outcome::Committed {
        approval.execution = Execution::Committed;
        return Event::new("execution.committed", "committed");
    }
    approval.execution = Execution::Unused;
    approval.executed_at = None;
    approval.xid = None;
    if approval.automatic {
        approval.status = Status::Cancelled;
    }
    Event::new("execution.rolled_back", "rolled_back")
}

impl UndoLock<'_> {
    /// Call this before touching the database, so that every undo is in the audit trail.
    pub async fn started(&self, by: &str, force: bool, now: Timestamp) -> Result<(), StoreError> {
        let event = Event::new("undo.started", "undoing").by(by).note(force.then_some("forced"));
        self.approvals.transition(&self.id, now, |_| Some(event)).await.map(drop)
    }

    pub async fn failed(&self, by: &str, why: &str, now: Timestamp) -> Result<(), StoreError> {
        let event = Event::new("undo.failed", "undo_failed").by(by).note(Some(why));
        self.approvals.transition(&self.id, now, |_| Some(event)).await.map(drop)
    }

    pub async fn completed(self, by: &str, now: Timestamp) -> Result<Approval, StoreError> {
        let undone = self.approvals.transition(&self.id, now, |approval| {
            approval.execution = Execution::Undone;
            approval.undone_at = Some(now);
            Some(Event::new("undo.completed", "undone").by(by))
        });
        Ok(undone.await?.approval())
    }
}

impl Drop for UndoLock<'_> {
    fn drop(&mut self) {
        self.approvals.undoing.remove(&self.id);
    }
}
