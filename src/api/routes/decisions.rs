//! Approving, denying and cancelling requests.

use axum::Json;
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Body, Id};
use crate::api::types::decisions::{
    ApproveBody, DecideAllBody, DecideBody, Decisions, DenyBody, ReasonBody, Undecided,
};
use crate::approval::view::ApprovalView;
use crate::approval::{DecisionError, Operator, Terms, Verdict};
use crate::policy::Scope;
use crate::risk::RiskLevel;
use crate::store::{Approval, Extent};

const MAX_GRANT_MINUTES: u32 = 24 * 60;

type Answer = Result<Json<ApprovalView>, ApiError>;

impl ApproveBody {
    fn grant(&self) -> Result<Option<Extent>, ApiError> {
        let named = self.up_to.as_deref().map(|text| input::level("up_to", text)).transpose()?;
        let up_to = named.unwrap_or(RiskLevel::Critical);
        let [always, connection] =
            [self.always, self.rest_of_connection].map(|on| on == Some(true));
        let problem = match (always, connection, self.minutes) {
            (_, false, None) if named.is_some() => {
                "up_to needs rest_of_connection or minutes".into()
            }
            (false, false, None) => return Ok(None),
            (true, false, None) if self.modified_sql.is_some() => {
                "always cannot go with modified_sql: it would grant the agent's own text".into()
            }
            (true, false, None) => return Ok(Some(Extent::Statement)),
            (false, true, None) => return Ok(Some(Extent::Connection { up_to })),
            (false, false, Some(minutes @ 1..=MAX_GRANT_MINUTES)) => {
                return Ok(Some(Extent::Time { up_to, minutes }));
            }
            (false, false, Some(_)) => format!("minutes must be from 1 to {MAX_GRANT_MINUTES}"),
            _ => "give only one of always, rest_of_connection and minutes".into(),
        };
        Err(ApiError::bad_request(format!("nothing was approved: {problem}")))
    }
}

/// Approve a request, perhaps with an edit or a grant
#[utoipa::path(post, path = "/approve/{id}", tag = "approvals", params(("id" = String, Path)),
    request_body = Option<ApproveBody>, security(("token" = ["approval:write"])),
    responses((status = OK, body = ApprovalView)))]
pub async fn approve(caller: Caller, Id(id): Id, Body(body): Body<ApproveBody>) -> Answer {
    caller.require(Scope::ApprovalWrite)?;
    let terms =
        Terms { grant: body.grant()?, by_count: body.by_count == Some(true), ..Terms::default() };
    let (gate, approval) = (&caller.gate, caller.approval(&id).await?);
    let operator = caller.operator(&body.approver, &body.note);
    let approved = match &body.modified_sql {
        Some(sql) => gate.approve_edited(&approval, sql, terms, operator).await?,
        None => gate.approvals.approve(&approval, terms, operator, Timestamp::now()).await?,
    };
    Ok(Json(caller.view(&approved)))
}

/// Deny a request, until the denial is lifted
#[utoipa::path(post, path = "/deny/{id}", tag = "approvals", params(("id" = String, Path)),
    request_body = Option<DenyBody>, security(("token" = ["approval:write"])),
    responses((status = OK, body = ApprovalView)))]
pub async fn deny(caller: Caller, Id(id): Id, Body(body): Body<DenyBody>) -> Answer {
    let operator = caller.operator(&body.approver, &body.reason);
    decide_one(&caller, &id, Verdict::Deny, operator).await.map(Json)
}

fn verdict(status: &str) -> Result<Verdict, ApiError> {
    let choices = [("approved".into(), Verdict::Approve), ("denied".into(), Verdict::Deny)];
    input::choice("status", status, choices)
}

/// Approve or deny a request
#[utoipa::path(post, path = "/api/v1/approvals/{id}/decide", tag = "approvals",
    params(("id" = String, Path)), request_body = DecideBody,
    security(("token" = ["approval:write"])), responses((status = OK, body = ApprovalView)))]
pub async fn decide(caller: Caller, Id(id): Id, Body(body): Body<DecideBody>) -> Answer {
    caller.require(Scope::ApprovalWrite)?;
    let operator = caller.operator(&body.approver, &body.comment);
    decide_one(&caller, &id, verdict(&body.status)?, operator).await.map(Json)
}

pub async fn decide_one(
    caller: &Caller,
    id: &str,
    verdict: Verdict,
    operator: Operator<'_>,
) -> Result<ApprovalView, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    let approval = caller.approval(id).await?;
    let decided = caller.gate.approvals.decide(&approval, verdict, operator, Timestamp::now());
    Ok(caller.view(&decided.await?))
}

/// Approve or deny all of one agent's pending requests, each on its own
#[utoipa::path(post, path = "/api/v1/agents/{id}/decide", tag = "approvals",
    params(("id" = String, Path)), request_body = DecideAllBody,
    security(("token" = ["approval:write"])), responses((status = OK, body = Decisions)))]
pub async fn decide_all(
    caller: Caller,
    Id(agent): Id,
    Body(body): Body<DecideAllBody>,
) -> Result<Json<Decisions>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    let (verdict, operator) =
        (verdict(&body.status)?, caller.operator(&body.approver, &body.comment));
    super::agents::find(&caller, &agent).await?;
    if agent == operator.name {
        return Err(DecisionError::OwnRequest.into());
    }
    let approvals = &caller.gate.approvals;
    let is_its = |approval: &Approval| approval.request.agent_id == agent;
    let ids = match &body.ids {
        Some(ids) => ids.clone(),
        None => {
            let pending = approvals.pending(caller.workspace(), Timestamp::now()).await?;
            pending.iter().filter(|a| is_its(a)).map(|approval| approval.id.to_string()).collect()
        }
    };
    let mut answer = Decisions::default();
    for id in ids {
        let decided = match caller.approval(&id).await {
            Ok(approval) if !is_its(&approval) => {
                Err(ApiError::not_found(format!("{id:?} is another agent's request")))
            }
            Ok(approval) => {
                let decided =
                    approvals.decide(&approval, verdict, operator, Timestamp::now()).await;
                match decided {
                    Err(error @ DecisionError::ReasonRequired) => return Err(error.into()),
                    decided => decided.map_err(ApiError::from),
                }
            }
            Err(error) => Err(error),
        };
        match decided {
            Ok(approval) => answer.decided.push(caller.view(&approval)),
            Err(ApiError { error, message, .. }) => {
                answer.failed.push(Undecided { id, error, message })
            }
        }
    }
    Ok(Json(answer))
}

/// Withdraw a pending request, or an unused token and the grant made with it; the agent that asked needs no scope
#[utoipa::path(post, path = "/api/v1/approvals/{id}/cancel", tag = "approvals",
    params(("id" = String, Path)), request_body = Option<ReasonBody>,
    security(("token" = ["approval:write"])), responses((status = OK, body = ApprovalView)))]
pub async fn cancel(caller: Caller, Id(id): Id, Body(body): Body<ReasonBody>) -> Answer {
    let id = caller.own_approval_or(&id, Scope::ApprovalWrite).await?.id;
    let (by, reason) = (&caller.identity.name, body.reason.as_deref());
    let cancelled = caller.gate.approvals.cancel(&id, by, reason, Timestamp::now()).await?;
    Ok(Json(caller.view(&cancelled)))
}

/// End a denial, so that the agent may ask again
#[utoipa::path(post, path = "/api/v1/approvals/{id}/lift", tag = "approvals",
    params(("id" = String, Path)), request_body = Option<ReasonBody>,
    security(("token" = ["approval:write"])), responses((status = OK, body = ApprovalView)))]
pub async fn lift(caller: Caller, Id(id): Id, Body(body): Body<ReasonBody>) -> Answer {
    caller.require(Scope::ApprovalWrite)?;
    let (approval, operator) = (caller.approval(&id).await?, caller.operator(&None, &body.reason));
    let lifted = caller.gate.approvals.lift(&approval, operator, Timestamp::now()).await?;
    Ok(Json(caller.view(&lifted)))
}
