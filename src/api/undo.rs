//! Undoing an approved statement.

use axum::Json;
use axum::http::StatusCode;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::caller::Caller;
use super::error::ApiError;
use super::input::{Body, Id};
use super::view;
use crate::gate::UndoFailure;
use crate::policy::Scope;
use crate::recovery::UndoOptions;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UndoBody {
    dry_run: Option<bool>,
    force: Option<bool>,
}

pub async fn undo(
    caller: Caller,
    Id(id): Id,
    Body(body): Body<UndoBody>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::RestoreWrite)?;
    let approval = caller.approval(&id).await?;
    let options =
        UndoOptions { dry_run: body.dry_run == Some(true), force: body.force == Some(true) };
    let undone = caller.gate.undo(approval.id, caller.identity.name.clone(), options).await?;
    Ok(Json(json!({
        "status": if options.dry_run { "dry_run" } else { "undone" },
        "tables": undone.report.tables,
        "notes": undone.report.notes,
        "approval": view::approval(&undone.approval, &caller.identity, Timestamp::now()),
    })))
}

impl From<UndoFailure> for ApiError {
    fn from(failure: UndoFailure) -> Self {
        let message = failure.to_string();
        let conflict = |code| Self::new(StatusCode::CONFLICT, code, &message);
        match failure {
            UndoFailure::NoSnapshot => conflict("no_snapshot"),
            UndoFailure::NotExecuted => conflict("not_executed"),
            UndoFailure::StillOpen | UndoFailure::OutcomeUnknown => conflict("outcome_unknown"),
            UndoFailure::AlreadyUndone => conflict("already_undone"),
            UndoFailure::Refused(_) => conflict("cannot_undo"),
            UndoFailure::Running => conflict("undo_running"),
            UndoFailure::Conflicts(conflicts) => conflict("conflicts").with_conflicts(conflicts),
            UndoFailure::Unreachable(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "upstream_unavailable", message)
            }
            UndoFailure::Failed(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "undo_failed", message)
            }
            UndoFailure::NotRecorded(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "undo_not_recorded", message)
            }
            UndoFailure::Store(error) => error.into(),
        }
    }
}
