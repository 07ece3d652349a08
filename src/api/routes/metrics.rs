//! What Prometheus scrapes.

use std::time::Duration;

use axum::http::header;
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use tokio::time::timeout;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::approval::Gauges;
use crate::policy::Scope;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
/// How long to wait for the store: half of Prometheus's default scrape timeout.
const STORE_TIMEOUT: Duration = Duration::from_secs(5);

/// The metrics of the token's workspace, for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "metrics",
    security(("token" = ["metrics:read"])),
    responses((status = OK, description = "OpenMetrics text", body = String,
        content_type = "application/openmetrics-text")))]
pub async fn scrape(caller: Caller) -> Result<Response, ApiError> {
    caller.require(Scope::MetricsRead)?;
    let (approvals, workspace) = (&caller.gate.approvals, &caller.identity.workspace);
    let now = Timestamp::now();
    let stored = async {
        approvals.audit().flush().await;
        let pending = approvals.count_pending_in(workspace, now).await.ok()?;
        let snapshots = approvals.snapshots(workspace).await.ok()?;
        Some((pending.into(), caller.gate.recovery.bytes_of(&snapshots)))
    };
    let (pending, snapshot_bytes) = timeout(STORE_TIMEOUT, stored).await.ok().flatten().unzip();
    let suspensions = approvals.suspensions(workspace, now);
    let quarantined = suspensions.iter().filter(|held| held.agent_id.is_some()).count() as u64;
    let levels = Gauges { pending, quarantined, snapshot_bytes };
    let text = approvals.audit().metrics(workspace).encode(workspace, &levels);
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], text).into_response())
}
