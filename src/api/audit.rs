//! Reading the audit trail.

use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};

use super::caller::Caller;
use super::error::ApiError;
use super::input::{Query, page, time};
use super::view;
use crate::policy::Scope;
use crate::store::Filter;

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
    let (page, limit) = page(query.page, query.limit)?;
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
