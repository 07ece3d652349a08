//! The gateway's health and status, the caller's identity, and pausing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::{Extension, Json};
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{Body, given};
use crate::api::types::admin::{GatewayStatus, Health, Pause, PauseBody, Whoami};
use crate::api::types::decisions::ReasonBody;
use crate::approval::view::Time;
use crate::gate::Gate;
use crate::policy::{SCOPES, Scope};
use crate::store::Suspension;

#[derive(Clone, Copy)]
pub struct Started(pub Instant);

/// Whether the gateway and its store are up
#[utoipa::path(get, path = "/health", tag = "gateway", responses((status = OK, body = Health)))]
pub async fn health(
    State(gate): State<Arc<Gate>>,
    Extension(Started(started)): Extension<Started>,
) -> Json<Health> {
    const STORE_TIMEOUT: Duration = Duration::from_secs(2);
    // Reads work without the store, so report `degraded` and not an error. An error would make a
    // load balancer drop every node that shares the store.
    let counted =
        tokio::time::timeout(STORE_TIMEOUT, gate.approvals.count_pending(Timestamp::now()));
    let pending = counted.await.ok().and_then(Result::ok);
    let status = if pending.is_some() { "ok" } else { "degraded" };
    Json(Health { status: status.into(), pending, uptime_seconds: started.elapsed().as_secs() })
}

/// The caller's token, and what a client needs to know of its workspace
#[utoipa::path(get, path = "/api/v1/whoami", tag = "gateway", security(("token" = [])),
    responses((status = OK, body = Whoami)))]
pub async fn whoami(caller: Caller) -> Json<Whoami> {
    let has = |(name, granted): &(&'static str, &[Scope])| {
        let single = !name.ends_with('*') || *granted == [Scope::Admin];
        (single && caller.identity.allows(granted[0])).then(|| name.to_string())
    };
    Json(Whoami {
        name: caller.identity.name.clone(),
        workspace: caller.workspace().to_owned(),
        scopes: SCOPES.iter().filter_map(has).collect(),
        paused: pause_of(&caller).is_some(),
        require_denial_reason: caller.gate.policy.load().require_denial_reason,
        now: Time(Timestamp::now()),
    })
}

fn pause_of(caller: &Caller) -> Option<Pause> {
    let suspensions = caller.gate.approvals.suspensions(caller.workspace(), Timestamp::now());
    let pause = suspensions.into_iter().find(|suspension| suspension.agent_id.is_none())?;
    let Suspension { since, by, reason, allow_reads, .. } = Arc::unwrap_or_clone(pause);
    Some(Pause { since: Time(since), by, reason, allow_reads })
}

/// The state of the caller's workspace
#[utoipa::path(get, path = "/admin/status", tag = "gateway", security(("token" = ["admin:*"])),
    responses((status = OK, body = GatewayStatus)))]
pub async fn status(
    caller: Caller,
    Extension(Started(started)): Extension<Started>,
) -> Result<Json<GatewayStatus>, ApiError> {
    caller.require(Scope::Admin)?;
    let (approvals, workspace, now) =
        (&caller.gate.approvals, caller.workspace(), Timestamp::now());
    let (pause, suspensions) = (pause_of(&caller), approvals.suspensions(workspace, now));
    Ok(Json(GatewayStatus {
        paused: pause.is_some(),
        pause,
        workspace: workspace.to_owned(),
        pending: approvals.count_pending_in(workspace, now).await?,
        quarantined: suspensions
            .iter()
            .filter_map(|suspension| suspension.agent_id.clone())
            .collect(),
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: started.elapsed().as_secs(),
    }))
}

/// Refuse every agent's statements in the caller's workspace
#[utoipa::path(post, path = "/admin/pause", tag = "gateway", request_body = Option<PauseBody>,
    security(("token" = ["admin:*"])), responses((status = OK, body = GatewayStatus)))]
pub async fn pause(
    caller: Caller,
    started: Extension<Started>,
    Body(body): Body<PauseBody>,
) -> Result<Json<GatewayStatus>, ApiError> {
    caller.require(Scope::Admin)?;
    let suspension = Suspension {
        workspace: caller.workspace().to_owned(),
        agent_id: None,
        since: Timestamp::now(),
        until: None,
        by: Some(caller.identity.name.clone()),
        reason: given(body.reason),
        allow_reads: body.allow_reads == Some(true),
    };
    caller.gate.approvals.suspend(&suspension).await.map_err(ApiError::unstored_suspension)?;
    status(caller, started).await
}

/// End the pause
#[utoipa::path(post, path = "/admin/resume", tag = "gateway", request_body = Option<ReasonBody>,
    security(("token" = ["admin:*"])), responses((status = OK, body = GatewayStatus)))]
pub async fn resume(
    caller: Caller,
    started: Extension<Started>,
    Body(body): Body<ReasonBody>,
) -> Result<Json<GatewayStatus>, ApiError> {
    caller.require(Scope::Admin)?;
    let (by, reason) = (&caller.identity.name, body.reason.as_deref());
    caller.gate.approvals.release(caller.workspace(), None, by, reason, Timestamp::now()).await?;
    status(caller, started).await
}
