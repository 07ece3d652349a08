//! The JSON of the event stream.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::approval::view::{ApprovalView, Time};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Event {
    /// As in the audit, such as `approval.requested`.
    pub event: String,
    pub at: Time,
    pub workspace: String,
    pub agent_id: Option<String>,
    pub actor: Option<String>,
    pub note: Option<String>,
    pub approval: Option<ApprovalView>,
}
