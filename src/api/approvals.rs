//! Reading and deciding approvals.

use axum::Json;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::caller::Caller;
use super::error::ApiError;
use super::input::{self, Body, Id, Query};
use super::view;
use crate::approval::{Operator, Verdict};
use crate::policy::Scope;

pub async fn pending(caller: Caller) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    let now = Timestamp::now();
    let pending = caller.gate.approvals.pending(&caller.identity.workspace, now).await?;
    let pending: Value =
        pending.iter().map(|approval| view::approval(approval, &caller.identity, now)).collect();
    Ok(Json(json!({"pending": pending})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShowQuery {
    wait: Option<f64>,
}

pub async fn show(
    caller: Caller,
    Id(id): Id,
    Query(query): Query<ShowQuery>,
) -> Result<Json<Value>, ApiError> {
    let mut approval = caller.approval(&id).await?;
    if approval.request.agent_id != caller.identity.name {
        caller.require(Scope::ApprovalRead)?;
    }
    if let Some(seconds) = query.wait {
        let wait = input::wait(seconds)?;
        let decided = caller.gate.approvals.decided(&approval.id);
        if let Ok(decided) = tokio::time::timeout(wait, decided).await {
            approval = decided?;
        }
    }
    Ok(Json(view::approval(&approval, &caller.identity, Timestamp::now())))
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApproveBody {
    approver: Option<String>,
    note: Option<String>,
    modified_sql: Option<String>,
    always: Option<bool>,
}

pub async fn approve(
    caller: Caller,
    Id(id): Id,
    Body(body): Body<ApproveBody>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    if body.modified_sql.is_some() {
        return Err(ApiError::bad_request(
            "modified_sql is not supported, so nothing was approved; \
             deny the request and give the statement you want as the reason",
        ));
    }
    if body.always == Some(true) {
        return Err(ApiError::bad_request(
            "always is not supported, so nothing was approved; \
             approve without it, or add a rule to the policy",
        ));
    }
    decide(&caller, &id, Verdict::Approve, body.approver, body.note).await
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DenyBody {
    approver: Option<String>,
    reason: Option<String>,
}

pub async fn deny(
    caller: Caller,
    Id(id): Id,
    Body(body): Body<DenyBody>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    decide(&caller, &id, Verdict::Deny, body.approver, body.reason).await
}

async fn decide(
    caller: &Caller,
    id: &str,
    verdict: Verdict,
    approver: Option<String>,
    note: Option<String>,
) -> Result<Json<Value>, ApiError> {
    let approval = caller.approval(id).await?;
    let name = &caller.identity.name;
    let operator = Operator { name, approver: approver.as_deref(), note: note.as_deref() };
    let now = Timestamp::now();
    let decided = caller.gate.approvals.decide(&approval, verdict, operator, now).await?;
    Ok(Json(view::approval(&decided, &caller.identity, now)))
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LiftBody {
    reason: Option<String>,
}

pub async fn lift(
    caller: Caller,
    Id(id): Id,
    Body(body): Body<LiftBody>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    let approval = caller.approval(&id).await?;
    let name = &caller.identity.name;
    let operator = Operator { name, approver: None, note: body.reason.as_deref() };
    let now = Timestamp::now();
    let lifted = caller.gate.approvals.lift(&approval, operator, now).await?;
    Ok(Json(view::approval(&lifted, &caller.identity, now)))
}
