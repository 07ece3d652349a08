//! Listing and acknowledging alerts.

use axum::Json;
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Id, Query};
use crate::api::types::alerts::{AlertView, Alerts, ListQuery, OneAlert};
use crate::approval::view::Time;
use crate::policy::Scope;
use crate::store::Alert;

impl From<Alert> for AlertView {
    fn from(alert: Alert) -> Self {
        let Alert { id, kind, agent_id, message, acknowledged_by, .. } = alert;
        let (created_at, acknowledged_at) =
            (Time(alert.created_at), alert.acknowledged_at.map(Time));
        Self { id, kind, agent_id, message, created_at, acknowledged_by, acknowledged_at }
    }
}

/// The newest 1,000 alerts
#[utoipa::path(get, path = "/api/v1/alerts", tag = "alerts", params(ListQuery),
    security(("token" = ["approval:read"])), responses((status = OK, body = Alerts)))]
pub async fn list(
    caller: Caller,
    Query(query): Query<ListQuery>,
) -> Result<Json<Alerts>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    let search = input::search(caller.workspace(), query.status, "open", query.agent_id)?;
    let alerts = caller.gate.approvals.alerts(search).await?;
    Ok(Json(Alerts { alerts: alerts.into_iter().map(Into::into).collect() }))
}

/// Close an alert
#[utoipa::path(post, path = "/api/v1/alerts/{id}/acknowledge", tag = "alerts",
    params(("id" = String, Path)), security(("token" = ["approval:write"])),
    responses((status = OK, body = OneAlert)))]
pub async fn acknowledge(caller: Caller, Id(id): Id) -> Result<Json<OneAlert>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    let (key, by) = (id.to_ascii_lowercase(), &caller.identity.name);
    let found = caller.gate.approvals.acknowledge(caller.workspace(), &key, by, Timestamp::now());
    let alert =
        found.await?.ok_or_else(|| ApiError::not_found(format!("there is no alert {id:?}")))?;
    Ok(Json(OneAlert { alert: alert.into() }))
}
