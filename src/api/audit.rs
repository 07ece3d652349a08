//! Reading the audit trail.

use axum::Json;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::caller::Caller;
use super::error::ApiError;
use super::input::Query;
use super::view;
use crate::policy::Scope;
use crate::store::Filter;

const DEFAULT_LIMIT: u32 = 100;
const MAX_LIMIT: u32 = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuditQuery {
    agent_id: Option<String>,
    status: Option<String>,
    operation: Option<String>,
    from: Option<String>,
    to: Option<String>,
    page: Option<u32>,
    limit: Option<u32>,
}

pub async fn entries(
    caller: Caller,
    Query(query): Query<AuditQuery>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::MetadataRead)?;
    let (page, limit) = (query.page.unwrap_or(1), query.limit.unwrap_or(DEFAULT_LIMIT));
    if page == 0 {
        return Err(ApiError::bad_request("page starts at 1"));
    }
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(ApiError::bad_request(format!("limit must be from 1 to {MAX_LIMIT}")));
    }
    let given = |value: Option<String>| value.filter(|value| !value.is_empty());
    let filter = Filter {
        workspace: caller.identity.workspace.clone(),
        agent_id: given(query.agent_id),
        status: given(query.status).map(|status| status.to_ascii_lowercase()),
        operation: given(query.operation).map(|operation| operation.to_ascii_uppercase()),
        from: given(query.from).map(|text| time("from", &text)).transpose()?,
        to: given(query.to).map(|text| time("to", &text)).transpose()?,
        offset: u64::from(page - 1) * u64::from(limit),
        limit: limit as usize,
    };
    let audit = caller.gate.approvals.audit();
    let entries: Value = audit.entries(filter).await?.iter().map(view::entry).collect();
    Ok(Json(json!({"entries": entries, "page": page, "limit": limit, "dropped": audit.dropped()})))
}

/// An RFC 3339 time, or a date, which stands for its start in UTC.
fn time(parameter: &str, text: &str) -> Result<Timestamp, ApiError> {
    let midnight = || format!("{text}T00:00:00Z").parse().ok();
    // The `+` of an offset arrives as a space unless the client escaped it.
    let with_plus = || text.rsplit_once(' ').and_then(|(a, b)| format!("{a}+{b}").parse().ok());
    text.parse().ok().or_else(midnight).or_else(with_plus).ok_or_else(|| {
        ApiError::bad_request(format!(
            "{parameter}: {text:?} is not a time; write 2030-01-31T09:00:00Z or 2030-01-31"
        ))
    })
}
