//! The JSON of grants.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::approval::view::Time;
use crate::risk::RiskLevel;
use crate::store::{ApprovalId, GrantId};

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Grant)]
pub struct GrantView {
    pub id: GrantId,
    /// `active`, `revoked` or `ended`.
    pub status: String,
    /// `statement`, `connection` or `time`.
    pub scope: String,
    pub agent_id: String,
    pub database: String,
    /// The start of the statement that it was made with.
    pub sql: String,
    pub operation: String,
    pub up_to: RiskLevel,
    pub approval_id: ApprovalId,
    /// The approver's token, or both approvers'.
    pub created_by: String,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub revoked_by: Option<String>,
    pub revoked_at: Option<Time>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    /// `active`, the default, or `all`.
    pub status: Option<String>,
    pub agent_id: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Grants {
    pub grants: Vec<GrantView>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OneGrant {
    pub grant: GrantView,
}
