//! What an agent asked for, and where.
//!
//! Its JSON is part of the stored format: a new field needs a default, and none is renamed.

use serde::{Deserialize, Serialize};

use super::impact::Impact;
use crate::risk::RiskLevel;
use crate::store::ids::SnapshotId;
use crate::upstream::ServerIdentity;

/// Who sent a statement. The ID comes from a credential.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Agent {
    pub id: String,
    pub workspace: String,
}

/// What an agent asked for. Only an operator's edit changes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub workspace: String,
    pub agent_id: String,
    /// `host:port` of the Postgres server.
    pub server: String,
    /// Which server answered there; `None` in a request that an older pghold stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<ServerIdentity>,
    pub database: String,
    pub sql: String,
    /// The bound values, for people.
    pub parameters: Vec<Option<String>>,
    /// Hex digest of the statement's lexemes and bound values.
    pub fingerprint: String,
    pub operation: String,
    pub risk_level: RiskLevel,
    pub reasons: Vec<String>,
    pub impact: Impact,
    pub snapshot_id: Option<SnapshotId>,
    /// Its level needs no preview. A snapshot is made under `snapshot_id` when it runs.
    #[serde(default)]
    pub snapshot_later: bool,
    /// Hex digest of everything that must match for a grant on this statement to apply. Empty
    /// if no such grant can be made.
    #[serde(default)]
    pub shape: String,
    /// `None` if the statement cannot be edited.
    #[serde(default)]
    pub context: Option<Context>,
}

/// What is needed to assess an edit as the agent's connection would.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Context {
    pub role: String,
    /// The search path, resolved.
    pub schemas: Vec<String>,
    /// The parameters' type OIDs; `None` for a simple query, which may hold several statements.
    pub types: Option<Vec<u32>>,
}

impl Request {
    pub fn agent(&self) -> Agent {
        Agent { id: self.agent_id.clone(), workspace: self.workspace.clone() }
    }

    /// Whether both are for one database of one server.
    pub fn same_database(&self, other: &Self) -> bool {
        (&self.server, &self.database) == (&other.server, &other.database)
            && ServerIdentity::agree(self.identity.as_ref(), other.identity.as_ref())
    }

    /// The snapshot that was taken before approval.
    pub fn preview(&self) -> Option<&SnapshotId> {
        self.snapshot_id.as_ref().filter(|_| !self.snapshot_later)
    }
}
