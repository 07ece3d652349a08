//! The JSON of the gateway's health, the caller's identity and the pause.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::approval::view::Time;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Health {
    /// `ok`, or `degraded` while the store does not answer.
    pub status: String,
    /// In all workspaces; null while degraded.
    pub pending: Option<u32>,
    pub uptime_seconds: u64,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Whoami {
    pub name: String,
    pub workspace: String,
    /// Every single scope that the token has, with prefixes spelled out.
    pub scopes: Vec<String>,
    pub paused: bool,
    pub require_denial_reason: bool,
    pub now: Time,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GatewayStatus {
    pub paused: bool,
    pub pause: Option<Pause>,
    pub workspace: String,
    pub pending: u32,
    /// Agent IDs.
    pub quarantined: Vec<String>,
    pub version: String,
    pub uptime_seconds: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Pause {
    pub since: Time,
    pub by: Option<String>,
    pub reason: Option<String>,
    pub allow_reads: bool,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PauseBody {
    /// Agents are told it.
    pub reason: Option<String>,
    /// Let statements of the safe tier through.
    pub allow_reads: Option<bool>,
}
