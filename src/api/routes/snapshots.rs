//! Listing snapshots, checking one, and copying one into its database.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::{Extension, Json};
use futures_util::{StreamExt, stream};
use jiff::Timestamp;
use serde_json::json;

use super::operations::{OperationResponse, Operations, Task};
use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Body, Id, Query};
use crate::api::types::operations::OneOperation;
use crate::api::types::snapshots::{
    Copied, Copies, Held, ListQuery, OneSnapshot, RestoreBody, SnapshotPage, SnapshotView,
    Verified, VerifyBody,
};
use crate::approval::view::Time;
use crate::gate::Gate;
use crate::policy::Scope;
use crate::recovery::{self, Contents, CopyOptions, Progress};
use crate::service::UndoFailure;
use crate::store::{Approval, Execution, SnapshotId};

/// How many manifests are read at once, to hide the latency of object storage.
const CONCURRENT_READS: usize = 8;

/// A page of the snapshots in storage, newest first
#[utoipa::path(get, path = "/api/v1/snapshots", tag = "snapshots", params(ListQuery),
    security(("token" = ["metadata:read"])), responses((status = OK, body = SnapshotPage)))]
pub async fn list(
    caller: Caller,
    Query(query): Query<ListQuery>,
) -> Result<Json<SnapshotPage>, ApiError> {
    caller.require(Scope::MetadataRead)?;
    page(&caller, query).await.map(Json)
}

pub async fn page(caller: &Caller, query: ListQuery) -> Result<SnapshotPage, ApiError> {
    let (page, limit) = input::page(query.page, query.limit)?;
    let (gate, workspace) = (&caller.gate, caller.identity.workspace.clone());
    let (agent_id, offset) = (input::given(query.agent_id), (page - 1).saturating_mul(limit));
    let approvals = gate.approvals.with_snapshots(workspace, agent_id, offset, limit).await?;
    let views: Vec<_> = approvals
        .iter()
        .filter_map(|approval| Some(describe(gate, approval, approval.snapshot()?)))
        .collect();
    let snapshots: Vec<_> = stream::iter(views).buffered(CONCURRENT_READS).collect().await;
    Ok(SnapshotPage { snapshots, page, limit })
}

/// One snapshot
#[utoipa::path(get, path = "/api/v1/snapshots/{id}", tag = "snapshots", params(("id" = String, Path)),
    security(("token" = ["metadata:read"])), responses((status = OK, body = OneSnapshot)))]
pub async fn show(caller: Caller, Id(id): Id) -> Result<Json<OneSnapshot>, ApiError> {
    caller.require(Scope::MetadataRead)?;
    let (approval, id) = find(&caller, &id).await?;
    Ok(Json(OneSnapshot { snapshot: describe(&caller.gate, &approval, &id).await }))
}

/// Check a snapshot's files, and with `trial` that its rows load
#[utoipa::path(post, path = "/api/v1/snapshots/{id}/verify", tag = "snapshots",
    params(("id" = String, Path)), request_body = Option<VerifyBody>,
    security(("token" = ["restore:prepare"])),
    responses((status = OK, body = Verified), (status = ACCEPTED, body = OneOperation)))]
pub async fn verify(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Body(body): Body<VerifyBody>,
) -> OperationResponse {
    let background = body.background == Some(true);
    let task = Task { kind: "verify", scope: Scope::RestorePrepare, background };
    caller.require(task.scope)?;
    let (approval, id) = find(&caller, &id).await?;
    let work = move |Caller { gate, .. }, progress: Arc<Progress>| async move {
        gate.recovery.verify(&id, &progress).await.map_err(|e| unreadable(e.to_string()))?;
        let trial = match body.trial {
            Some(true) => Some(gate.trial(&approval, &id, &progress).await.map_err(not_loaded)?),
            _ => None,
        };
        let trial = trial.map(|copies| copies.into_iter().map(Into::into).collect());
        let snapshot = describe(&gate, &approval, &id).await;
        Ok(Verified { status: "verified".into(), trial, snapshot })
    };
    operations.run(caller, task, work).await
}

/// Load a snapshot's rows into copies beside the originals
#[utoipa::path(post, path = "/api/v1/snapshots/{id}/restore", tag = "snapshots",
    params(("id" = String, Path)), request_body = Option<RestoreBody>,
    security(("token" = ["restore:write"])),
    responses((status = OK, body = Copies), (status = ACCEPTED, body = OneOperation)))]
pub async fn restore(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Body(body): Body<RestoreBody>,
) -> OperationResponse {
    let background = body.background == Some(true);
    let task = Task { kind: "restore", scope: Scope::RestoreWrite, background };
    caller.require(task.scope)?;
    let (approval, id) = find(&caller, &id).await?;
    let wanted = CopyOptions { table: body.table, name: body.target_table };
    let work = move |Caller { gate, identity }, progress: Arc<Progress>| async move {
        let copies = gate.restore(&approval, &id, &wanted, &identity.name, &progress).await;
        let copies = copies.map_err(not_loaded)?.into_iter().map(Into::into).collect();
        let snapshot = describe(&gate, &approval, &id).await;
        Ok(Copies { status: "restored".into(), copies, snapshot })
    };
    operations.run(caller, task, work).await
}

pub async fn find(caller: &Caller, name: &str) -> Result<(Approval, SnapshotId), ApiError> {
    let approval = caller.approval(name).await?;
    let to_come = approval.request.snapshot_later && approval.execution == Execution::Unused;
    let why = match approval.snapshot().cloned() {
        Some(_) if to_come => "gets its snapshot only when it runs",
        Some(id) => return Ok((approval, id)),
        None if approval.request.snapshot_id.is_some() => "had a snapshot, which has been removed",
        None => "has no snapshot",
    };
    Err(ApiError::new(StatusCode::CONFLICT, "no_snapshot", format!("{} {why}", approval.code)))
}

/// A snapshot that cannot be read is listed all the same, with the `problem`.
async fn describe(gate: &Gate, approval: &Approval, id: &SnapshotId) -> SnapshotView {
    let contents = gate.recovery.contents(id).await;
    let state = match (&contents, approval.execution) {
        (Err(_), _) => "unreadable",
        (Ok(Contents { recorded: false, .. }), _) => "preview",
        (_, Execution::Unused) => "rolled_back",
        (_, Execution::Claimed | Execution::Committed) => "recorded",
        (_, Execution::Undone) => "undone",
    };
    let problem = contents.as_ref().err().map(ToString::to_string);
    let contents = contents.ok();
    let taken_at = contents.as_ref().map_or(approval.created_at, |contents| contents.taken_at);
    let retained_until =
        approval.executed_at.and_then(|at| at.checked_add(gate.recovery.retention).ok());
    SnapshotView {
        id: id.clone(),
        approval_id: approval.id.clone(),
        code: approval.code.clone(),
        agent_id: approval.request.agent_id.clone(),
        database: approval.request.database.clone(),
        operation: approval.request.operation.clone(),
        state: state.into(),
        problem,
        bytes: contents.as_ref().map(|contents| contents.bytes),
        tables: contents.into_iter().flat_map(|contents| contents.tables).map(Into::into).collect(),
        taken_at: Time(taken_at),
        age_seconds: Timestamp::now().duration_since(taken_at).as_secs().max(0),
        expires_at: approval.due_at().or(retained_until).map(Time),
    }
}

fn unreadable(why: String) -> ApiError {
    ApiError::new(StatusCode::CONFLICT, "snapshot_unreadable", why)
}

pub fn not_loaded(failure: UndoFailure) -> ApiError {
    let refused = |message: String| ApiError::new(StatusCode::CONFLICT, "cannot_restore", message);
    match failure {
        UndoFailure::Conflicts(conflicts) => {
            refused("the rows cannot be loaded, so nothing was changed".into())
                .with("conflicts", json!(conflicts))
        }
        UndoFailure::Rejected(rejection) => refused(rejection.to_string()),
        UndoFailure::Refused(why) => refused(why),
        UndoFailure::Unreadable(why) => unreadable(why),
        UndoFailure::Failed(why) => {
            let message = format!("the restore failed: {why}");
            ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "restore_failed", message)
        }
        other => other.into(),
    }
}

impl From<recovery::Held> for Held {
    fn from(recovery::Held { name, rows, partial }: recovery::Held) -> Self {
        Self { name, rows, partial }
    }
}

impl From<recovery::Copied> for Copied {
    fn from(recovery::Copied { table, copy, rows, partial, notes }: recovery::Copied) -> Self {
        Self { table, copy, rows, partial, notes }
    }
}
