//! Undoing an execution: only one that committed, only once, and on the server where it ran.

use std::sync::Arc;

use jiff::Timestamp;

use super::Gate;
use crate::approval::Outcome;
use crate::catalog::{OwnSession, Session, Upstream};
use crate::recovery::{Conflict, RecoveryError, UndoError, UndoOptions, UndoReport};
use crate::store::{Approval, ApprovalId, Execution, Request, StoreError};

pub struct Undone {
    pub approval: Approval,
    pub report: UndoReport,
}

#[derive(Debug, thiserror::Error)]
pub enum UndoFailure {
    #[error("no snapshot was taken for this statement, so pghold cannot undo it")]
    NoSnapshot,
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
    /// `recovery` declined, and says why.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("the undo failed: {0}")]
    Failed(String),
    #[error("the data is back, but pghold could not record that ({0})")]
    NotRecorded(StoreError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Gate {
    /// Undoes an approval's statement for the token named `by`. The work goes
    /// on if the caller is dropped, so an undo that commits is also recorded.
    pub async fn undo(
        self: &Arc<Self>,
        id: ApprovalId,
        by: String,
        options: UndoOptions,
    ) -> Result<Undone, UndoFailure> {
        let gate = Arc::clone(self);
        let task = tokio::spawn(async move { gate.undo_in_turn(&id, &by, options).await });
        task.await.map_err(|e| UndoFailure::Failed(e.to_string()))?
    }

    async fn undo_in_turn(
        &self,
        id: &ApprovalId,
        by: &str,
        options: UndoOptions,
    ) -> Result<Undone, UndoFailure> {
        let turn = self.approvals.undo_turn(id).ok_or(UndoFailure::Running)?;
        let mut approval = self.approvals.get(id, Timestamp::now()).await?;
        let snapshot = approval.request.snapshot_id.clone().ok_or(UndoFailure::NoSnapshot)?;
        if approval.execution != Execution::Claimed {
            require_committed(&approval)?;
        }
        let mut session = self.connect_for(&approval.request).await?;
        if approval.execution == Execution::Claimed {
            let xid = approval.xid.ok_or(UndoFailure::OutcomeUnknown)?;
            let outcome = outcome_of(&mut session, xid).await?;
            approval = self.approvals.settle_in_doubt(id, xid, outcome, Timestamp::now()).await?;
            require_committed(&approval)?;
        }

        if options.dry_run {
            let report = self.recovery.undo(&mut session, &snapshot, options).await?;
            return Ok(Undone { approval, report });
        }
        turn.started(by, options.force, Timestamp::now()).await?;
        match self.recovery.undo(&mut session, &snapshot, options).await {
            Ok(report) => {
                let recorded = turn.completed(by, Timestamp::now()).await;
                Ok(Undone { approval: recorded.map_err(UndoFailure::NotRecorded)?, report })
            }
            Err(error) => {
                if let Err(error) = turn.failed(by, &error.to_string(), Timestamp::now()).await {
                    tracing::error!("the failed undo of {id} is missing from the audit: {error}");
                }
                Err(error.into())
            }
        }
    }

    /// Connects to the database that a request ran in. The stored address only
    /// chooses among the upstreams configured now; it is never dialled itself.
    async fn connect_for(&self, request: &Request) -> Result<OwnSession, UndoFailure> {
        let Request { server, agent_id, database, .. } = request;
        let agents_own = || {
            let identity = self.tokens.load().by_name(agent_id)?;
            Upstream::parse(identity.upstream.as_deref()?).ok()
        };
        let serves = |upstream: &Upstream| upstream.server() == *server;
        let upstream = Some(self.upstream.clone()).filter(serves);
        let upstream = upstream.or_else(|| agents_own().filter(serves)).ok_or_else(|| {
            UndoFailure::Unreachable(format!(
                "the statement ran on {server}, which is now neither --upstream nor the upstream \
                 of the token {agent_id:?}; set one of them to it and try again"
            ))
        })?;
        upstream.connect(database).await.map_err(|e| {
            UndoFailure::Unreachable(format!("cannot connect to {database:?} on {server}: {e}"))
        })
    }
}

fn require_committed(approval: &Approval) -> Result<(), UndoFailure> {
    match approval.execution {
        Execution::Committed => Ok(()),
        Execution::Unused => Err(UndoFailure::NotExecuted),
        Execution::Claimed => Err(UndoFailure::StillOpen),
        Execution::Undone => Err(UndoFailure::AlreadyUndone),
    }
}

async fn outcome_of(session: &mut OwnSession, xid: u64) -> Result<Outcome, UndoFailure> {
    let sql = "SELECT pg_catalog.pg_xact_status($1::pg_catalog.xid8)";
    let rows = session.query(sql, &[&xid.to_string()]).await;
    let rows = rows.map_err(|e| UndoFailure::Failed(format!("transaction {xid}: {e}")))?;
    match rows.first().and_then(|row| row.first()?.as_deref()) {
        Some("committed") => Ok(Outcome::Committed),
        Some("aborted") => Ok(Outcome::RolledBack),
        Some("in progress") => Err(UndoFailure::StillOpen),
        _ => Err(UndoFailure::OutcomeUnknown),
    }
}

impl From<UndoError> for UndoFailure {
    fn from(error: UndoError) -> Self {
        match error {
            UndoError::Conflicts(conflicts) => Self::Conflicts(conflicts),
            UndoError::Failed(RecoveryError::Unsupported(why)) => Self::Refused(why),
            UndoError::Failed(error) => Self::Failed(error.to_string()),
        }
    }
}
