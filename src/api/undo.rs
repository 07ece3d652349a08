//! Undoing a transaction, or all that an agent has done since some time.

use std::sync::Arc;

use axum::Extension;
use axum::http::StatusCode;
use axum::response::Response;
use jiff::{Span, SpanRelativeTo, Timestamp};
use serde::Deserialize;
use serde_json::{Value, json};

use super::caller::Caller;
use super::error::ApiError;
use super::input::{self, Body, Id};
use super::operations::{Operations, Outcome, Task};
use super::view;
use crate::gate::{Order, Rewound, UndoFailure, Undone};
use crate::policy::Scope;
use crate::recovery::UndoOptions;
use crate::store::{Agent, Approval};

const NO_SNAPSHOT: &str = "it has no snapshot";
const ALLOWED_WRITES: &str = "writes that policy allowed without a snapshot are not covered, and not listed; the audit has them";

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UndoBody {
    dry_run: Option<bool>,
    force: Option<bool>,
    background: Option<bool>,
}

pub async fn undo(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Body(body): Body<UndoBody>,
) -> Result<Response, ApiError> {
    let (task, options) = body.task("undo");
    caller.require(task.scope)?;
    let id = caller.approval(&id).await?.id;
    let work = move |Caller { gate, identity }, progress: Arc<_>| async move {
        let undone =
            gate.undo(&id, Order { by: &identity.name, options, progress: &progress }).await?;
        let mut answer = report(&undone, options);
        let now = Timestamp::now();
        let named = match undone.statements.iter().find(|statement| statement.id == id) {
            Some(named) => named.clone(),
            None => gate.approvals.get(&id, now).await?,
        };
        answer["not_covered"] =
            undone.not_covered.iter().map(|left| stays(left, NO_SNAPSHOT)).collect();
        answer["approval"] = view::approval(&named, &identity, now);
        Ok(answer)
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

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RewindBody {
    since: Option<String>,
    dry_run: Option<bool>,
    force: Option<bool>,
    background: Option<bool>,
}

pub async fn rewind(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Body(RewindBody { since, dry_run, force, background }): Body<RewindBody>,
) -> Result<Response, ApiError> {
    let (task, options) = UndoBody { dry_run, force, background }.task("rewind");
    caller.require(task.scope)?;
    let since = moment(since.as_deref().unwrap_or_default(), Timestamp::now())?;
    let work = move |Caller { gate, identity }, progress: Arc<_>| async move {
        let agent = Agent { id, workspace: identity.workspace.clone() };
        let order = Order { by: &identity.name, options, progress: &progress };
        rewound(gate.rewind(&agent, since, order).await?, &agent, since, options)
    };
    operations.run(caller, task, work).await
}

/// A time, or a span back from now.
fn moment(text: &str, now: Timestamp) -> Result<Timestamp, ApiError> {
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
fn rewound(rewound: Rewound, agent: &Agent, since: Timestamp, options: UndoOptions) -> Outcome {
    let (mut databases, mut first_error) = (Vec::new(), None);
    for (database, outcome) in rewound.databases {
        let mut entry = match outcome.map_err(ApiError::from) {
            Ok(undone) => report(&undone, options),
            Err(error) => {
                let entry = json!(error.clone().with("status", "failed".into()));
                first_error.get_or_insert(error);
                entry
            }
        };
        entry["database"] = database.into();
        databases.push(entry);
    }
    let not_covered: Value =
        rewound.not_covered.iter().map(|(left, why)| stays(left, why)).collect();
    let fields = [
        ("status", if first_error.is_some() { "failed" } else { status(options) }.into()),
        ("agent_id", agent.id.as_str().into()),
        ("since", view::time(since).into()),
        ("databases", databases.into()),
        ("not_covered", not_covered),
        ("notes", json!([ALLOWED_WRITES])),
    ];
    match first_error {
        Some(error) => {
            Err(fields.into_iter().fold(error, |error, (key, value)| error.with(key, value)))
        }
        None => Ok(fields.into_iter().collect()),
    }
}

fn status(options: UndoOptions) -> &'static str {
    if options.dry_run { "dry_run" } else { "undone" }
}

fn report(Undone { statements, report, safety, .. }: &Undone, options: UndoOptions) -> Value {
    let statements = statements.iter().zip(&report.changes).map(|(approval, changes)| {
        let mut statement = statement(approval);
        statement["changes"] = json!(changes);
        statement
    });
    json!({
        "status": status(options),
        "statements": statements.collect::<Value>(),
        "tables": report.tables,
        "notes": report.notes,
        "undo_id": safety.as_ref().map(|safety| &safety.id),
    })
}

fn stays(approval: &Approval, why: &str) -> Value {
    let mut statement = statement(approval);
    statement["reason"] = why.into();
    statement
}

fn statement(approval: &Approval) -> Value {
    json!({
        "id": approval.id,
        "code": approval.code,
        "agent_id": approval.request.agent_id,
        "database": approval.request.database,
        "sql": approval.request.sql,
        "executed_at": approval.executed_at.map(view::time),
    })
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
                conflict("conflicts").with("conflicts", json!(conflicts))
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
