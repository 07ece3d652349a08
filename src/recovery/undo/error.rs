//! Why an undo changed nothing, and whether forcing it would help.

use serde::Serialize;

use crate::recovery::error::RecoveryError;
use crate::upstream::SessionError;

#[derive(Debug, thiserror::Error)]
pub enum UndoError {
    /// Later changes are in the way.
    #[error("later changes conflict with the undo")]
    Conflicts(Vec<Conflict>),
    #[error("{0}")]
    Rejected(Rejection),
    #[error("there is nothing to undo: {0}")]
    Nothing(String),
    #[error("what the undo would overwrite cannot be saved, so nothing was changed: {0}")]
    Unsaved(RecoveryError),
    #[error(transparent)]
    Failed(#[from] RecoveryError),
}

#[derive(Debug, Serialize)]
pub struct Conflict {
    pub table: String,
    pub message: String,
    /// A forced undo gets past it.
    pub forceable: bool,
    #[serde(skip)]
    pub(super) cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    /// Rows break a constraint, or do not fit a type.
    Rows,
    /// Something that a statement names is not there.
    Missing,
    Other,
}

/// An object cannot be restored, and nothing shows that a later change is the cause.
#[derive(Debug, thiserror::Error)]
#[error("{object} cannot be restored, so nothing was changed: {message}")]
pub struct Rejection {
    pub object: String,
    pub message: String,
    /// A forced undo brings back the rest.
    pub forceable: bool,
}

impl Conflict {
    pub(super) fn new(table: impl ToString, message: impl Into<String>) -> Self {
        let (table, message) = (table.to_string(), message.into());
        Self { table, message, forceable: false, cause: Cause::Other }
    }

    /// A conflict with a later write, which a forced undo overwrites.
    pub(super) fn of_write(table: impl ToString, message: impl Into<String>) -> Self {
        Self { forceable: true, ..Self::new(table, message) }
    }
}

impl UndoError {
    pub(super) fn is_conflict(&self) -> bool {
        matches!(self, Self::Conflicts(_))
    }

    pub(super) fn is_due_to(&self, cause: Cause) -> bool {
        matches!(self, Self::Conflicts(all) if all.iter().all(|conflict| conflict.cause == cause))
    }

    /// What Postgres said, without the object's name.
    pub(super) fn reason(&self) -> String {
        match self {
            Self::Conflicts(all) => all.iter().map(|conflict| conflict.message.as_str()).collect(),
            Self::Rejected(rejection) => rejection.message.clone(),
            other => other.to_string(),
        }
    }

    /// The same error, noting that a forced undo would get past it.
    pub(super) fn forceable(mut self) -> Self {
        match &mut self {
            Self::Conflicts(all) => all.iter_mut().for_each(|conflict| conflict.forceable = true),
            Self::Rejected(rejection) => rejection.forceable = true,
            _ => {}
        }
        self
    }
}

impl From<tokio_postgres::Error> for UndoError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Failed(error.into())
    }
}

impl From<SessionError> for UndoError {
    fn from(error: SessionError) -> Self {
        Self::Failed(error.into())
    }
}

pub fn unless_conflicts(conflicts: Vec<Conflict>) -> Result<(), UndoError> {
    if conflicts.is_empty() { Ok(()) } else { Err(UndoError::Conflicts(conflicts)) }
}
