//! Undoing executions: whole transactions that committed, only once, and on the server where they ran.

use std::cmp::Reverse;

use jiff::Timestamp;

use crate::gate::Gate;
use crate::recovery::{
    Conflict, Progress, RecoveryError, Rejection, UndoError, UndoOptions, UndoReport,
};
use crate::store::{Approval, ApprovalId, Execution, SnapshotId, StoreError};
use crate::upstream::OwnSession;

/// Who asks for an undo, and how.
#[derive(Clone, Copy)]
pub struct UndoRequest<'a> {
    /// A token's name.
    pub by: &'a str,
    pub options: UndoOptions,
    pub progress: &'a Progress,
}

pub struct Undone {
    /// Newest first, as in `report.changes`.
    pub statements: Vec<Approval>,
    pub report: UndoReport,
    /// What ran in the same transaction without a snapshot, and so stays.
    pub not_covered: Vec<Approval>,
    /// Undoing this takes back a forced undo.
    pub safety: Option<Approval>,
}

#[derive(Debug, thiserror::Error)]
pub enum UndoFailure {
    #[error("no snapshot was taken for this statement, so pghold cannot undo it")]
    NoSnapshot,
    #[error("the snapshot of {0} has been removed, as its retention has ended")]
    SnapshotRemoved(String),
    #[error("the statement has not run, or was rolled back, so there is nothing to undo")]
    NotExecuted,
    #[error("the statement's transaction is still open; try again when it has ended")]
    StillOpen,
    #[error("Postgres cannot say whether the statement committed, so pghold will not undo it")]
    OutcomeUnknown,
    #[error("the statement has been undone already")]
    AlreadyUndone,
    #[error("another undo of this statement is running")]
    Running,
    #[error("later changes conflict with the undo, so nothing was changed")]
    Conflicts(Vec<Conflict>),
    #[error("{0}")]
    Rejected(Rejection),
    /// `recovery` declined, and says why.
    #[error("{0}")]
    Refused(String),
    /// The statements changed nothing.
    #[error("{0}")]
    Nothing(String),
    /// The snapshot that a forced undo needs could not be had.
    #[error("{0}")]
    Unsaved(String),
    /// A snapshot could not be read.
    #[error("{0}")]
    Unreadable(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Failed(String),
    #[error("the data is back, but pghold could not record that ({0})")]
    NotRecorded(StoreError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Gate {
    /// Undoes the transaction that an approval's statement ran in. Do not
    /// drop the future, so that an undo that commits is also recorded.
    pub async fn undo(
        &self,
        id: &ApprovalId,
        order: UndoRequest<'_>,
    ) -> Result<Undone, UndoFailure> {
        let approval = self.approvals.get(id, Timestamp::now()).await?;
        let transaction = self.approvals.transaction_of(&approval).await?;
        let (saved, not_covered): (Vec<_>, Vec<_>) =
            transaction.into_iter().partition(|member| member.request.snapshot_id.is_some());
        if saved.is_empty() {
            return Err(UndoFailure::NoSnapshot);
        }
        match approval.execution {
            Execution::Unused => return Err(UndoFailure::NotExecuted),
            Execution::Undone if saved.iter().all(is_undone) => {
                return Err(UndoFailure::AlreadyUndone);
            }
            _ => {}
        }
        if let Some(lost) = saved.iter().find(|member| has_lost_snapshot(member)) {
            return Err(UndoFailure::SnapshotRemoved(lost.code.clone()));
        }
        Ok(Undone { not_covered, ..self.undo_together(saved, order).await? })
    }

    /// Undoes those of these approvals that committed, newest first, in one
    /// transaction. All are of one database, and have a snapshot.
    pub async fn undo_together(
        &self,
        mut approvals: Vec<Approval>,
        order: UndoRequest<'_>,
    ) -> Result<Undone, UndoFailure> {
        approvals.sort_by_key(|approval| Reverse(approval.executed_at));
        let turns = approvals.iter().map(|approval| self.approvals.lock_undo(&approval.id));
        let turns = turns.collect::<Option<Vec<_>>>().ok_or(UndoFailure::Running)?;
        let newest = &approvals.first().ok_or(UndoFailure::NotExecuted)?.request;
        let mut session = self.connect_for(newest).await?;

        let (mut due, mut none_due) = (Vec::new(), UndoFailure::NotExecuted);
        for (approval, turn) in approvals.iter().zip(turns) {
            let approval = self.settled(&mut session, &approval.id).await?;
            match (approval.execution, &approval.request.snapshot_id) {
                (Execution::Claimed, _) => return Err(UndoFailure::StillOpen),
                (Execution::Unused, _) | (_, None) => {}
                (Execution::Undone, _) => none_due = UndoFailure::AlreadyUndone,
                (Execution::Committed, Some(id)) => {
                    if self.recovery.is_undone(&mut session, id).await.map_err(UndoError::from)? {
                        turn.completed("", Timestamp::now()).await?;
                        none_due = UndoFailure::AlreadyUndone;
                    } else {
                        due.push((approval, turn));
                    }
                }
            }
        }
        if due.is_empty() {
            return Err(none_due);
        }
        let (mut statements, turns): (Vec<_>, Vec<_>) = due.into_iter().unzip();
        let UndoRequest { by, options, .. } = order;
        let turns = if options.dry_run { Vec::new() } else { turns };
        for turn in &turns {
            turn.started(by, options.force, Timestamp::now()).await?;
        }
        let (report, safety) = match self.reverse(&mut session, &statements, order).await {
            Ok(done) => done,
            Err(failure) => {
                for turn in &turns {
                    if let Err(error) =
                        turn.failed(by, &failure.to_string(), Timestamp::now()).await
                    {
                        tracing::error!("a failed undo is missing from the audit: {error}");
                    }
                }
                return Err(failure);
            }
        };
        for (statement, turn) in statements.iter_mut().zip(turns) {
            let recorded = turn.completed(by, Timestamp::now()).await;
            *statement = recorded.map_err(UndoFailure::NotRecorded)?;
        }
        Ok(Undone { statements, report, not_covered: Vec::new(), safety })
    }

    /// Does the work in the database. A forced undo is filed as an execution of
    /// its own before it commits, so that no crash loses the way back from it.
    async fn reverse(
        &self,
        session: &mut OwnSession,
        statements: &[Approval],
        UndoRequest { by, options, progress }: UndoRequest<'_>,
    ) -> Result<(UndoReport, Option<Approval>), UndoFailure> {
        let ids: Vec<_> = statements.iter().filter_map(|s| s.request.snapshot_id.clone()).collect();
        let safety = (options.force && !options.dry_run).then(SnapshotId::random).transpose()?;
        let prepared =
            self.recovery.prepare_undo(session, &ids, options, safety.as_ref(), progress).await;
        let Some(safety) = safety else { return Ok((prepared?.finish(session).await?, None)) };

        let failure: UndoFailure = match prepared {
            Ok(prepared) => {
                let now = Timestamp::now();
                match self.approvals.file_undo(statements, &safety, prepared.xid, by, now).await {
                    Ok(filed) => {
                        let report = prepared.finish(session).await;
                        // If this fails, housekeeping settles the claim.
                        let filed = self.settled(session, &filed.id).await.unwrap_or(filed);
                        return Ok((report?, Some(filed)));
                    }
                    Err(error) => {
                        let _ = prepared.roll_back(session).await;
                        error.into()
                    }
                }
            }
            Err(error) => error.into(),
        };
        if let Err(error) = self.recovery.remove(&safety).await {
            tracing::warn!(%error, "the snapshot of a failed undo stays in storage");
        }
        Err(failure)
    }
}

fn is_undone(approval: &Approval) -> bool {
    approval.execution == Execution::Undone
}

/// It could once be undone, and no longer can.
pub fn has_lost_snapshot(approval: &Approval) -> bool {
    approval.request.snapshot_id.is_some() && approval.snapshot().is_none() && !is_undone(approval)
}

impl From<UndoError> for UndoFailure {
    fn from(error: UndoError) -> Self {
        match error {
            UndoError::Conflicts(conflicts) => Self::Conflicts(conflicts),
            UndoError::Rejected(rejection) => Self::Rejected(rejection),
            UndoError::Failed(RecoveryError::Unsupported(why)) => Self::Refused(why),
            UndoError::Failed(RecoveryError::Storage(why)) => Self::Unreadable(why),
            UndoError::Nothing(_) => Self::Nothing(error.to_string()),
            UndoError::Unsaved(_) => Self::Unsaved(error.to_string()),
            UndoError::Failed(error) => Self::Failed(error.to_string()),
        }
    }
}
