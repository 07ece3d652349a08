//! The JSON of approving, denying and cancelling.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::approval::view::ApprovalView;

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ApproveBody {
    pub approver: Option<String>,
    pub note: Option<String>,
    /// What runs in place of the agent's statement.
    pub modified_sql: Option<String>,
    /// Approve the number of rows shown, whichever rows they are by then.
    pub by_count: Option<bool>,
    /// Also grant statements of this shape, up to this level.
    pub always: Option<bool>,
    /// Also grant what follows on the connection that runs this.
    pub rest_of_connection: Option<bool>,
    /// Also grant what the agent sends to this database in this time.
    pub minutes: Option<u32>,
    /// The highest level for `rest_of_connection` or `minutes`; by default CRITICAL.
    pub up_to: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DenyBody {
    pub approver: Option<String>,
    /// The agent is told it.
    pub reason: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DecideBody {
    /// `approved` or `denied`.
    pub status: String,
    pub comment: Option<String>,
    pub approver: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DecideAllBody {
    /// `approved` or `denied`.
    pub status: String,
    pub comment: Option<String>,
    pub approver: Option<String>,
    /// Only these. Without it, a request that came after you looked is decided too.
    pub ids: Option<Vec<String>>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Decisions {
    pub decided: Vec<ApprovalView>,
    pub failed: Vec<Undecided>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Undecided {
    pub id: String,
    pub error: String,
    pub message: String,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ReasonBody {
    pub reason: Option<String>,
}
