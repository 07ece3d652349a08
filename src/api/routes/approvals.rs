//! Reading approvals.

use axum::Json;
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Id, Query, Wait, given};
use crate::api::types::approvals::{ApprovalPage, ListQuery, Pending};
use crate::approval::view::ApprovalView;
use crate::drain::Stage;
use crate::policy::Scope;
use crate::store::{Listing, Status};

/// The requests that wait for a decision, oldest first
#[utoipa::path(get, path = "/pending", tag = "approvals", security(("token" = ["approval:read"])),
    responses((status = OK, body = Pending)))]
pub async fn pending(caller: Caller) -> Result<Json<Pending>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    let pending = caller.gate.approvals.pending(caller.workspace(), Timestamp::now()).await?;
    Ok(Json(Pending { pending: pending.iter().map(|approval| caller.view(approval)).collect() }))
}

/// A page of approvals, newest first
#[utoipa::path(get, path = "/api/v1/approvals", tag = "approvals", params(ListQuery),
    security(("token" = ["approval:read"])), responses((status = OK, body = ApprovalPage)))]
pub async fn list(
    caller: Caller,
    Query(query): Query<ListQuery>,
) -> Result<Json<ApprovalPage>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    let (page, limit) = input::page(query.page, query.limit)?;
    let statuses = Status::ALL.map(|status| (status.name().to_owned(), Some(status)));
    let statuses = statuses.into_iter().chain([("all".to_owned(), None)]);
    let status = given(query.status);
    let listing = Listing {
        workspace: caller.workspace().to_owned(),
        status: input::choice("status", status.as_deref().unwrap_or("pending"), statuses)?,
        agent_id: given(query.agent_id),
        operation: given(query.operation).map(|operation| operation.to_ascii_uppercase()),
        risk_level: given(query.risk_level).map(|l| input::level("risk_level", &l)).transpose()?,
    };
    let offset = (page - 1).saturating_mul(limit);
    let (found, total) =
        caller.gate.approvals.list(listing, offset, limit, Timestamp::now()).await?;
    let approvals = found.iter().map(|approval| caller.view(approval)).collect();
    Ok(Json(ApprovalPage { approvals, total, page, limit }))
}

/// One approval; the agent that asked needs no scope
#[utoipa::path(get, path = "/api/v1/approvals/{id}", tag = "approvals",
    params(("id" = String, Path), Wait), security(("token" = ["approval:read"])),
    responses((status = OK, body = ApprovalView)))]
pub async fn show(
    mut caller: Caller,
    Id(id): Id,
    Query(wait): Query<Wait>,
) -> Result<Json<ApprovalView>, ApiError> {
    let mut approval = caller.own_approval_or(&id, Scope::ApprovalRead).await?;
    let wait = wait.duration()?;
    if !wait.is_zero() && approval.status == Status::Pending {
        let decided = tokio::time::timeout(wait, caller.gate.approvals.decided(&approval));
        caller.gate.drain.before(Stage::Draining, decided).await;
        caller.renew()?;
        approval = caller.own_approval_or(&id, Scope::ApprovalRead).await?;
    }
    Ok(Json(caller.view(&approval)))
}
