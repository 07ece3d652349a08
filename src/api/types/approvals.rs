//! The JSON of listing approvals.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::approval::view::ApprovalView;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Pending {
    pub pending: Vec<ApprovalView>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    /// A status, or `all`; by default `pending`.
    pub status: Option<String>,
    pub agent_id: Option<String>,
    pub operation: Option<String>,
    pub risk_level: Option<String>,
    pub page: Option<u32>,
    pub limit: Option<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ApprovalPage {
    pub approvals: Vec<ApprovalView>,
    /// On all pages together.
    pub total: u32,
    pub page: u32,
    pub limit: u32,
}
