//! An approval as it is stored.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{ApprovalId, SnapshotId};
use crate::risk::{Effect, RiskLevel};

/// What an agent asked for. Fixed once it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub workspace: String,
    pub agent_id: String,
    /// `host:port` of the Postgres server.
    pub server: String,
    pub database: String,
    pub sql: String,
    /// The bound values, for people.
    pub parameters: Vec<Option<String>>,
    /// Hex digest of the statement's tokens and bound values.
    pub fingerprint: String,
    pub operation: String,
    pub risk_level: RiskLevel,
    pub reasons: Vec<String>,
    pub impact: Impact,
    pub snapshot_id: Option<SnapshotId>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Impact {
    pub tables: Vec<TableImpact>,
    pub recoverable: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableImpact {
    pub name: String,
    pub oid: u32,
    pub effect: Effect,
    pub rows: Option<u64>,
    pub exact: bool,
}

#[derive(Clone, Debug)]
pub struct Approval {
    pub id: ApprovalId,
    pub request: Request,
    pub status: Status,
    pub execution: Execution,
    pub created_at: Timestamp,
    /// While pending, the end of the wait; once approved, the end of the token.
    pub expires_at: Timestamp,
    /// The operator's note, or the reason for a denial.
    pub note: Option<String>,
}

impl Approval {
    /// What the agent presents: the snapshot ID if there is one, else the approval ID.
    pub fn token(&self) -> &str {
        self.request.snapshot_id.as_ref().map_or(self.id.as_str(), SnapshotId::as_str)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Pending,
    Approved,
    Denied,
    Expired,
    Cancelled,
}

/// How far an approved token has been used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Execution {
    Unused,
    /// Sent to Postgres with no known outcome yet. Counts as spent.
    Claimed,
    Committed,
    Undone,
}
