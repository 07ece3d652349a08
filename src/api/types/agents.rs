//! The JSON of agents and their quarantine.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::approval::view::Time;

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Agent)]
pub struct AgentView {
    pub id: String,
    pub workspace: String,
    /// False for a role that logs in with a password of its own.
    pub has_token: bool,
    pub strikes: u32,
    /// One more than this brings a quarantine.
    pub strike_limit: u32,
    pub pending: u32,
    pub grants: u32,
    pub quarantine: Option<Quarantine>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Quarantine {
    pub since: Time,
    /// Null until it is released.
    pub until: Option<Time>,
    /// Null if strikes brought it.
    pub by: Option<String>,
    pub reason: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Agents {
    pub agents: Vec<AgentView>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct QuarantineBody {
    /// The agent is told it.
    pub reason: Option<String>,
    /// Without it, until it is released.
    pub minutes: Option<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OneAgent {
    pub agent: AgentView,
}
