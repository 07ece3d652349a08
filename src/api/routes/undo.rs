//! Undoing a transaction, or all that an agent has done since some time.

use std::sync::Arc;

use axum::Extension;
use axum::http::StatusCode;
use jiff::{Span, SpanRelativeTo, Timestamp};
use serde_json::json;

use super::operations::{OperationResponse, Operations, Task};
use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Body, Id};
use crate::api::types::operations::OneOperation;
use crate::api::types::undo::{
    DatabaseOutcome, Executed, Report, Restored, RewindAnswer, RewindBody, RewoundDatabase,
    UndoAnswer, UndoBody, Undoing,
};
use crate::approval::view::Time;
use crate::policy::Scope;
use crate::recovery::{self, UndoOptions};
use crate::service::{Rewound, UndoFailure, UndoRequest, Undone};
use crate::store::{Agent, Approval};

const NO_SNAPSHOT: &str = "it has no snapshot";
const ALLOWED_WRITES: &str = "writes that policy allowed without a snapshot are not covered, and not listed; the audit has them";

/// Take back the transaction that an approved statement ran in
#[utoipa::path(post, path = "/api/v1/approvals/{id}/undo", tag = "undo",
    params(("id" = String, Path)), request_body = Option<UndoBody>,
    security(("token" = ["restore:write"])),
    responses((status = OK, body = UndoAnswer), (status = ACCEPTED, body = OneOperation)))]
pub async fn undo(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Body(body): Body<UndoBody>,
) -> OperationResponse {
    let (task, options) = body.task("undo");
    caller.require(task.scope)?;
    let id = caller.approval(&id).await?.id;
    let work = move |caller: Caller, progress: Arc<_>| async move {
        let (gate, by) = (&caller.gate, &caller.identity.name);
        let undone = gate.undo(&id, UndoRequest { by, options, progress: &progress }).await?;
        let named = match undone.statements.iter().find(|statement| statement.id == id) {
            Some(named) => named.clone(),
            None => gate.approvals.get(&id, Timestamp::now()).await?,
        };
        Ok(UndoAnswer {
            not_covered: undone
                .not_covered
                .iter()
                .map(|left| not_undone(left, NO_SNAPSHOT))
                .collect(),
            report: report(undone, options),
            approval: caller.view(&named),
        })
    };
    operations.run(caller, task, work).await
}

impl UndoBody {
    fn task(&self, kind: &'static str) -> (Task, UndoOptions) {
        let [dry_run, force, background] =
            [self.dry_run, self.force, self.background].map(|flag| flag == Some(true));
        (Task { kind, scope: Scope::RestoreWrite, background }, UndoOptions { dry_run, force })
    }
}

/// Take back all that an agent has done since some time
#[utoipa::path(post, path = "/api/v1/agents/{id}/rewind", tag = "undo",
    params(("id" = String, Path)), request_body = RewindBody,
    security(("token" = ["restore:write"])),
    responses((status = OK, body = RewindAnswer), (status = ACCEPTED, body = OneOperation)))]
pub async fn rewind(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Body(RewindBody { since, dry_run, force, background }): Body<RewindBody>,
) -> OperationResponse {
    let (task, options) = UndoBody { dry_run, force, background }.task("rewind");
    caller.require(task.scope)?;
    super::agents::find(&caller, &id).await?;
    let since = parse_since(since.as_deref().unwrap_or_default(), Timestamp::now())?;
    let work = move |Caller { gate, identity }, progress: Arc<_>| async move {
        let agent = Agent { id, workspace: identity.workspace.clone() };
        let order = UndoRequest { by: &identity.name, options, progress: &progress };
        rewound(gate.rewind(&agent, since, order).await?, &agent, since, options)
    };
    operations.run(caller, task, work).await
}

/// Parses a time, or a span such as `2h` that is counted back from now.
fn parse_since(text: &str, now: Timestamp) -> Result<Timestamp, ApiError> {
    let ago = || {
        let span = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours());
        now.checked_sub(span.ok()?.abs()).ok()
    };
    let problem = match input::time("since", text).ok().or_else(ago) {
        Some(time) if time <= now => return Ok(time),
        Some(_) => "is in the future",
        None => "is not a time; write 2030-01-31T09:00:00Z, or a span such as 30m, 2h or 1d",
    };
    Err(ApiError::bad_request(format!("since: {text:?} {problem}")))
}

/// If a database failed, the answer is its error, with the whole report beside it.
fn rewound(
    rewound: Rewound,
    agent: &Agent,
    since: Timestamp,
    options: UndoOptions,
) -> Result<RewindAnswer, ApiError> {
    let (mut databases, mut first_error) = (Vec::new(), None);
    for (database, outcome) in rewound.databases {
        let outcome = match outcome.map_err(ApiError::from) {
            Ok(undone) => DatabaseOutcome::Undone(report(undone, options)),
            Err(error) => {
                first_error.get_or_insert_with(|| error.clone());
                DatabaseOutcome::Failed(error.with("status", "failed".into()))
            }
        };
        databases.push(RewoundDatabase { outcome, database });
    }
    let answer = RewindAnswer {
        status: if first_error.is_some() { "failed" } else { status(options) }.into(),
        agent_id: agent.id.clone(),
        since: Time(since),
        databases,
        not_covered: rewound.not_covered.iter().map(|(left, why)| not_undone(left, why)).collect(),
        notes: vec![ALLOWED_WRITES.into()],
    };
    let Some(error) = first_error else { return Ok(answer) };
    let fields = json!(answer).as_object().cloned().unwrap_or_default();
    Err(fields.into_iter().fold(error, |error, (key, value)| error.with(&key, value)))
}

fn status(options: UndoOptions) -> &'static str {
    if options.dry_run { "dry_run" } else { "undone" }
}

fn report(Undone { statements, report, safety, .. }: Undone, options: UndoOptions) -> Report {
    let undone = |(approval, changes): (_, Vec<recovery::Undoing>)| Executed {
        changes: Some(changes.into_iter().map(Into::into).collect()),
        ..executed(approval)
    };
    Report {
        status: status(options).into(),
        statements: statements.iter().zip(report.changes).map(undone).collect(),
        tables: report.tables.into_iter().map(Into::into).collect(),
        notes: report.notes,
        warnings: report.warnings,
        undo_id: safety.map(|safety| safety.id),
    }
}

fn not_undone(approval: &Approval, why: &str) -> Executed {
    Executed { reason: Some(why.into()), ..executed(approval) }
}

fn executed(approval: &Approval) -> Executed {
    Executed {
        id: approval.id.clone(),
        code: approval.code.clone(),
        agent_id: approval.request.agent_id.clone(),
        database: approval.request.database.clone(),
        sql: approval.request.sql.clone(),
        executed_at: approval.executed_at.map(Time),
        changes: None,
        reason: None,
    }
}

impl From<UndoFailure> for ApiError {
    fn from(failure: UndoFailure) -> Self {
        let message = failure.to_string();
        let conflict = |code| Self::new(StatusCode::CONFLICT, code, &message);
        match failure {
            UndoFailure::NoSnapshot | UndoFailure::SnapshotRemoved(_) => conflict("no_snapshot"),
            UndoFailure::NotExecuted => conflict("not_executed"),
            UndoFailure::StillOpen | UndoFailure::OutcomeUnknown => conflict("outcome_unknown"),
            UndoFailure::AlreadyUndone => conflict("already_undone"),
            UndoFailure::Refused(_) | UndoFailure::Nothing(_) => conflict("cannot_undo"),
            UndoFailure::Unsaved(_) => conflict("recovery_unavailable"),
            UndoFailure::Running => conflict("undo_running"),
            UndoFailure::Conflicts(conflicts) => {
                let forceable = conflicts.iter().all(|conflict| conflict.forceable);
                conflict("conflicts")
                    .with("conflicts", json!(conflicts))
                    .with("force_helps", forceable.into())
            }
            UndoFailure::Rejected(rejection) => {
                conflict("cannot_undo").with("force_helps", rejection.forceable.into())
            }
            UndoFailure::Unreachable(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "upstream_unavailable", message)
            }
            UndoFailure::Failed(_) | UndoFailure::Unreadable(_) => {
                let message = format!("the undo failed: {message}");
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "undo_failed", message)
            }
            UndoFailure::NotRecorded(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, "undo_not_recorded", message)
            }
            UndoFailure::Store(error) => error.into(),
        }
    }
}

impl From<recovery::Restored> for Restored {
    fn from(recovery::Restored { name, action, rows }: recovery::Restored) -> Self {
        Self { name, action: action.into(), rows }
    }
}

impl From<recovery::Undoing> for Undoing {
    fn from(recovery::Undoing { kind, name, action, rows }: recovery::Undoing) -> Self {
        Self { kind, name, action: action.into(), rows }
    }
}
