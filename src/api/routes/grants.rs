//! Listing and revoking grants.

use axum::Json;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Id, Query};
use crate::approval::view::Time;
use crate::policy::Scope;
use crate::risk::RiskLevel;
use crate::store::{ApprovalId, Extent, Grant, GrantId, Record};

#[derive(Serialize, ToSchema)]
#[schema(as = Grant)]
struct GrantView {
    id: GrantId,
    /// `active`, `revoked` or `ended`.
    status: &'static str,
    /// `statement`, `connection` or `time`.
    scope: &'static str,
    agent_id: String,
    database: String,
    /// The start of the statement that it was made with.
    sql: String,
    operation: String,
    up_to: RiskLevel,
    approval_id: ApprovalId,
    /// The approver's token, or both approvers'.
    created_by: String,
    created_at: Time,
    expires_at: Option<Time>,
    revoked_by: Option<String>,
    revoked_at: Option<Time>,
}

impl From<Grant> for GrantView {
    fn from(grant: Grant) -> Self {
        Self {
            status: match grant.revoked_at {
                Some(_) => "revoked",
                None if grant.ends_at() <= Timestamp::now() => "ended",
                None => "active",
            },
            scope: match grant.extent {
                Extent::Statement => "statement",
                Extent::Connection { .. } => "connection",
                Extent::Time { .. } => "time",
            },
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

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    /// `active`, the default, or `all`.
    status: Option<String>,
    agent_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Grants {
    grants: Vec<GrantView>,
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

#[derive(Serialize, ToSchema)]
pub struct OneGrant {
    grant: GrantView,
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
