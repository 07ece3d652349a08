//! Listing agents, and quarantining or releasing one by hand.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{Body, Id, given};
use crate::api::types::agents::{AgentView, Agents, OneAgent, Quarantine, QuarantineBody};
use crate::api::types::decisions::ReasonBody;
use crate::approval::view::Time;
use crate::policy::{self, DEFAULT_WORKSPACE, Scope};
use crate::store::{Listing, Search, Suspension};

/// The workspace's agents: its tokens, and the roles that pghold has some record of.
struct AgentList<'a> {
    caller: &'a Caller,
    agents: BTreeMap<String, AgentView>,
}

impl<'a> AgentList<'a> {
    async fn of(caller: &'a Caller) -> Result<Self, ApiError> {
        let (approvals, workspace, now) =
            (&caller.gate.approvals, caller.workspace(), Timestamp::now());
        let mut list = Self { caller, agents: BTreeMap::new() };
        for token in caller.gate.tokens.load_full().identities() {
            let is_agent = token.allows(Scope::QueryExecute) && !token.allows(Scope::Admin);
            if is_agent && token.workspace == workspace {
                list.agent(&token.name);
            }
        }
        for tally in approvals.decision_histories(Search::within(workspace), now).await? {
            list.agent(&tally.agent_id);
        }
        for (id, strikes) in approvals.strikes(workspace, now).await? {
            list.agent(&id).strikes = strikes;
        }
        for approval in approvals.pending(workspace, now).await? {
            list.agent(&approval.request.agent_id).pending += 1;
        }
        for grant in approvals.grants(Search::within(workspace).at(now)).await? {
            list.agent(&grant.agent_id).grants += 1;
        }
        for suspension in approvals.suspensions(workspace, now) {
            let Suspension { agent_id: Some(id), since, until, by, reason, .. } =
                (*suspension).clone()
            else {
                continue;
            };
            let (since, until) = (Time(since), until.map(Time));
            list.agent(&id).quarantine = Some(Quarantine { since, until, by, reason });
        }
        Ok(list)
    }

    fn agent(&mut self, id: &str) -> &mut AgentView {
        let (gate, workspace) = (&self.caller.gate, self.caller.workspace());
        self.agents.entry(id.to_owned()).or_insert_with(|| AgentView {
            id: id.to_owned(),
            workspace: workspace.to_owned(),
            has_token: gate.tokens.load().by_name(id).is_some_and(|t| t.workspace == workspace),
            strike_limit: gate.policy.load().max_blocked_attempts_per_window,
            ..AgentView::default()
        })
    }
}

/// Whether `id` could log in to the caller's workspace: as one of its tokens or, in the default
/// workspace, as a Postgres role whose name no other workspace's token has.
fn could_log_in(caller: &Caller, id: &str) -> bool {
    let token = caller.gate.tokens.load().by_name(id);
    let workspace = token.as_ref().map_or(DEFAULT_WORKSPACE, |token| &token.workspace);
    workspace == caller.workspace() && policy::check_name(id).is_ok()
}

pub async fn find(caller: &Caller, id: &str) -> Result<AgentView, ApiError> {
    let mut list = AgentList::of(caller).await?;
    // An agent whose token has been revoked may still have work to rewind.
    let asked = Listing {
        workspace: caller.workspace().to_owned(),
        agent_id: Some(id.to_owned()),
        ..Listing::default()
    };
    if could_log_in(caller, id)
        || caller.gate.approvals.list(asked, 0, 0, Timestamp::now()).await?.1 > 0
    {
        list.agent(id);
    }
    let found = list.agents.remove(id);
    found.ok_or_else(|| ApiError::not_found(format!("this workspace has no agent {id:?}")))
}

/// The agents, by ID
#[utoipa::path(get, path = "/api/v1/agents", tag = "agents",
    security(("token" = ["approval:read"])), responses((status = OK, body = Agents)))]
pub async fn list(caller: Caller) -> Result<Json<Agents>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    Ok(Json(Agents { agents: AgentList::of(&caller).await?.agents.into_values().collect() }))
}

/// Refuse an agent's statements, on its open connections too
#[utoipa::path(post, path = "/api/v1/agents/{id}/quarantine", tag = "agents",
    params(("id" = String, Path)), request_body = Option<QuarantineBody>,
    security(("token" = ["approval:write"])), responses((status = OK, body = OneAgent)))]
pub async fn quarantine(
    caller: Caller,
    Id(id): Id,
    Body(body): Body<QuarantineBody>,
) -> Result<Json<OneAgent>, ApiError> {
    check(&caller, &id)?;
    // Avoid the store where possible, so that a quarantine works while it is down.
    if !could_log_in(&caller, &id) {
        find(&caller, &id).await?;
    }
    let since = Timestamp::now();
    let end = |minutes: u32| {
        let end = since.checked_add(Duration::from_secs(60 * u64::from(minutes))).ok();
        end.filter(|_| minutes > 0).ok_or_else(|| ApiError::bad_request("minutes is out of range"))
    };
    let suspension = Suspension {
        workspace: caller.workspace().to_owned(),
        agent_id: Some(id.clone()),
        since,
        until: body.minutes.map(end).transpose()?,
        by: Some(caller.identity.name.clone()),
        reason: given(body.reason),
        allow_reads: false,
    };
    caller.gate.approvals.suspend(&suspension).await.map_err(ApiError::unstored_suspension)?;
    Ok(Json(OneAgent { agent: find(&caller, &id).await? }))
}

/// End an agent's quarantine, and clear its strikes
#[utoipa::path(post, path = "/api/v1/agents/{id}/release", tag = "agents",
    params(("id" = String, Path)), request_body = Option<ReasonBody>,
    security(("token" = ["approval:write"])), responses((status = OK, body = OneAgent)))]
pub async fn release(
    caller: Caller,
    Id(id): Id,
    Body(body): Body<ReasonBody>,
) -> Result<Json<OneAgent>, ApiError> {
    check(&caller, &id)?;
    let agent = AgentView { strikes: 0, quarantine: None, ..find(&caller, &id).await? };
    let (by, reason) = (&caller.identity.name, body.reason.as_deref());
    caller
        .gate
        .approvals
        .release(caller.workspace(), Some(&id), by, reason, Timestamp::now())
        .await?;
    Ok(Json(OneAgent { agent }))
}

/// An agent may neither release nor quarantine itself: replacing a long quarantine with a short one
/// would amount to a release.
fn check(caller: &Caller, id: &str) -> Result<(), ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    if caller.identity.name == id {
        return Err(ApiError::forbidden(
            "an agent cannot change its own quarantine; use another token",
        ));
    }
    Ok(())
}
