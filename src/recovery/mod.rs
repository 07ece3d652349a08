//! Snapshots and undo.

use std::path::Path;

use serde::Serialize;

use crate::catalog::{OwnSession, Session, SessionError};
use crate::risk::Assessment;
use crate::store::SnapshotId;

pub struct Recovery {}

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    /// pghold could not bring this back exactly. Says what and why.
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    Storage(String),
    #[error(transparent)]
    Session(#[from] SessionError),
}

/// The rows saved from one table.
pub struct Saved {
    pub oid: u32,
    pub rows: u64,
}

impl Recovery {
    pub fn open(folder: &Path) -> Result<Self, RecoveryError> {
        todo!()
    }

    /// Takes and verifies the snapshot that an operator approves against: all
    /// that these refined statements of one message would destroy. On an error
    /// nothing is left in storage. Either way the session's settings, locks and
    /// transaction are as they were.
    pub async fn capture(
        &self,
        session: &mut dyn Session,
        id: &SnapshotId,
        statements: &[&Assessment],
    ) -> Result<Vec<Saved>, RecoveryError> {
        todo!()
    }

    /// Starts bringing a snapshot up to date, or making one, for an execution.
    pub fn record(&self, id: &SnapshotId) -> Recording<'_> {
        todo!()
    }

    /// Undoes the recorded statements, last first, in one transaction.
    pub async fn undo(
        &self,
        session: &mut OwnSession,
        id: &SnapshotId,
        options: UndoOptions,
    ) -> Result<UndoReport, UndoError> {
        todo!()
    }

    pub async fn remove(&self, id: &SnapshotId) -> Result<(), RecoveryError> {
        todo!()
    }
}

/// Locks what a refined statement will change, until its transaction ends.
pub async fn lock(session: &mut dyn Session, statement: &Assessment) -> Result<(), RecoveryError> {
    todo!()
}

/// One execution of a message. For each statement that needs a snapshot, in one
/// transaction: `lock`, `before`, the statement, `after`.
pub struct Recording<'a> {
    recovery: &'a Recovery,
}

impl Recording<'_> {
    pub async fn before(
        &mut self,
        session: &mut dyn Session,
        statement: &Assessment,
    ) -> Result<(), RecoveryError> {
        todo!()
    }
    /// Records what the statement left. Once this returns, the snapshot is
    /// verified and durable, and holds every statement so far.
    pub async fn after(&mut self, session: &mut dyn Session) -> Result<(), RecoveryError> {
        todo!()
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct UndoOptions {
    pub dry_run: bool,
    /// Where later writes conflict, the snapshot's rows win.
    pub force: bool,
}

#[derive(Debug, Serialize)]
pub struct UndoReport {
    pub tables: Vec<Restored>,
}

#[derive(Debug, Serialize)]
pub struct Restored {
    pub name: String,
    /// `recreated`, `refilled` or `reverted`.
    pub action: &'static str,
    pub rows: u64,
}

#[derive(Debug, Serialize)]
pub struct Conflict {
    pub table: String,
    pub message: String,
}

#[derive(Debug, thiserror::Error)]
pub enum UndoError {
    /// Later changes are in the way. Nothing was changed.
    #[error("later changes conflict with the undo")]
    Conflicts(Vec<Conflict>),
    #[error(transparent)]
    Failed(#[from] RecoveryError),
}
