//! Listing and revoking grants.

use axum::Json;
use jiff::Timestamp;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Id, Query};
use crate::api::types::grants::{GrantView, Grants, ListQuery, OneGrant};
use crate::approval::view::Time;
use crate::policy::Scope;
use crate::store::{Extent, Grant, Record};

impl From<Grant> for GrantView {
    fn from(grant: Grant) -> Self {
        Self {
            status: match grant.revoked_at {
                Some(_) => "revoked",
                None if grant.ends_at() <= Timestamp::now() => "ended",
                None => "active",
            }
            .into(),
            scope: match grant.extent {
                Extent::Statement => "statement",
                Extent::Connection { .. } => "connection",
                Extent::Time { .. } => "time",
            }
            .into(),
            up_to: grant.up_to(),
            id: grant.id,
            agent_id: grant.agent_id,
            database: grant.database,
            sql: grant.sql,
            operation: grant.operation,
            approval_id: grant.approval_id,
            created_by: grant.created_by.join(", "),
            created_at: Time(grant.created_at),
            expires_at: grant.expires_at.map(Time),
            revoked_by: grant.revoked_by,
            revoked_at: grant.revoked_at.map(Time),
        }
    }
}

/// The newest 1,000 grants
#[utoipa::path(get, path = "/api/v1/grants", tag = "grants", params(ListQuery),
    security(("token" = ["approval:read"])), responses((status = OK, body = Grants)))]
pub async fn list(
    caller: Caller,
    Query(query): Query<ListQuery>,
) -> Result<Json<Grants>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    let search = input::search(caller.workspace(), query.status, "active", query.agent_id)?;
    let grants = caller.gate.approvals.grants(search).await?;
    Ok(Json(Grants { grants: grants.into_iter().map(Into::into).collect() }))
}

/// End a grant
#[utoipa::path(post, path = "/api/v1/grants/{id}/revoke", tag = "grants",
    params(("id" = String, Path)), security(("token" = ["approval:write"])),
    responses((status = OK, body = OneGrant)))]
pub async fn revoke(caller: Caller, Id(id): Id) -> Result<Json<OneGrant>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    let (key, by) = (id.to_ascii_lowercase(), &caller.identity.name);
    let revoked =
        caller.gate.approvals.revoke(caller.workspace(), &key, by, Timestamp::now()).await?;
    let grant = revoked.ok_or_else(|| ApiError::not_found(format!("there is no grant {id:?}")))?;
    Ok(Json(OneGrant { grant: grant.into() }))
}
