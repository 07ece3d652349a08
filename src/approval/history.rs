//! Lists past approvals, and records forced undos and restores of their snapshots.

use jiff::Timestamp;

use super::approvals::Approvals;
use super::transition::Event;
use crate::store::{
    Agent, Approval, ApprovalId, Batch, Execution, Impact, Listing, OperationRecord, Request,
    Search, Selection, SnapshotId, Status, StoreError,
};

/// The `operation` of an approval that records a forced undo. No SQL statement uses it.
const UNDO: &str = "UNDO";

impl Approvals {
    /// This approval, and the others that were used in its transaction.
    pub async fn transaction_of(&self, approval: &Approval) -> Result<Vec<Approval>, StoreError> {
        let Some(xid) = approval.xid else { return Ok(vec![approval.clone()]) };
        let ours = &approval.request;
        let mut found =
            self.store.select(Selection::Transaction(ours.agent(), xid), 0, u32::MAX).await?;
        found.retain(|found| found.request.same_database(ours));
        Ok(found)
    }

    /// The statements that an agent has run since `since` and that are not undone. Returns `None`
    /// if there are more than `most`.
    pub async fn executed_since(
        &self,
        agent: &Agent,
        since: Timestamp,
        most: u32,
    ) -> Result<Option<Vec<Approval>>, StoreError> {
        let selection = Selection::ExecutedSince(agent.clone(), since);
        let mut found = self.store.select(selection, 0, most.saturating_add(1)).await?;
        let whole = found.len() <= most as usize;
        found.retain(|found| found.executed_at >= Some(since) && found.request.operation != UNDO);
        Ok(whole.then_some(found))
    }

    /// A page of approvals, newest first, and the number on all pages.
    pub async fn list(
        &self,
        listing: Listing,
        offset: u32,
        limit: u32,
        now: Timestamp,
    ) -> Result<(Vec<Approval>, u32), StoreError> {
        self.expire_due(now).await?;
        let selection = Selection::Matching(listing);
        let page = self.store.select(selection.clone(), offset, limit).await?;
        Ok((page, self.store.count(selection).await?))
    }

    pub async fn count_pending_in(
        &self,
        workspace: &str,
        now: Timestamp,
    ) -> Result<u32, StoreError> {
        let listing = Listing {
            workspace: workspace.to_owned(),
            status: Some(Status::Pending),
            agent_id: None,
            operation: None,
            risk_level: None,
        };
        self.expire_due(now).await?;
        self.store.count(Selection::Matching(listing)).await
    }

    /// A page of the approvals that have a snapshot in storage, newest first.
    pub async fn with_snapshots(
        &self,
        workspace: String,
        agent_id: Option<String>,
        offset: u32,
        limit: u32,
    ) -> Result<Vec<Approval>, StoreError> {
        self.store.select(Selection::WithSnapshot { workspace, agent_id }, offset, limit).await
    }

    /// Records a forced undo of these approvals as a new approval, claimed in transaction `xid`.
    /// The undo can then itself be undone from `snapshot`, like any statement.
    pub async fn file_undo(
        &self,
        undone: &[Approval],
        snapshot: &SnapshotId,
        xid: Option<u64>,
        by: &str,
        now: Timestamp,
    ) -> Result<Approval, StoreError> {
        const NOTE: &str = "saves what a forced undo overwrote";
        let newest = undone.first().ok_or_else(|| StoreError("an undo of nothing".into()))?;
        let codes: Vec<_> = undone.iter().map(|approval| approval.code.as_str()).collect();
        let request = Request {
            sql: format!("-- forced undo of {}", codes.join(", ")),
            parameters: Vec::new(),
            fingerprint: String::new(),
            operation: UNDO.into(),
            reasons: Vec::new(),
            impact: Impact { recoverable: true, ..Impact::default() },
            snapshot_id: Some(snapshot.clone()),
            snapshot_later: false,
            shape: String::new(),
            context: None,
            ..newest.request.clone()
        };
        let mut approval = Approval {
            status: Status::Approved,
            execution: Execution::Claimed,
            automatic: true,
            decided_by: Some(by.to_owned()),
            decided_at: Some(now),
            note: Some(NOTE.into()),
            executed_at: Some(now),
            xid,
            claimed_on: self.node().to_owned(),
            ..Approval::new(request, now, now)?
        };
        let event = Event::new("execution.started", "claimed").by(by).note(Some(NOTE));
        self.insert(&mut approval, None, event).await?;
        Ok(approval)
    }

    pub async fn save_operation(&self, record: OperationRecord) -> Result<(), StoreError> {
        let documents = vec![self.store.replacement(record).await?];
        self.store.save(Batch { documents, ..Batch::default() }).await.map(drop)
    }

    /// Newest first.
    pub async fn bulletins(&self, search: Search) -> Result<Vec<OperationRecord>, StoreError> {
        self.store.records(search).await
    }

    /// Call this before copying a snapshot into the database, so that every copy is in the audit
    /// trail.
    pub async fn restore_started(
        &self,
        id: &ApprovalId,
        by: &str,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let event = Event::new("restore.started", "restoring").by(by);
        self.transition(id, now, |_| Some(event)).await.map(drop)
    }

    /// `outcome` names the restored copies, or says why the restore failed.
    pub async fn restore_ended(
        &self,
        id: &ApprovalId,
        by: &str,
        outcome: Result<&str, &str>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let event = match outcome {
            Ok(copies) => Event::new("restore.completed", "restored").note(Some(copies)),
            Err(why) => Event::new("restore.failed", "restore_failed").note(Some(why)),
        };
        self.transition(id, now, |_| Some(event.by(by))).await.map(drop)
    }
}
