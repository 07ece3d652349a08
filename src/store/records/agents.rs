//! What is stored about agents: suspensions, alerts, and how their requests were decided.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::risk::RiskLevel;
use crate::store::document::Record;
use crate::store::ids::AlertId;

/// The quarantine of an agent, or the pause of a whole workspace.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspension {
    pub workspace: String,
    /// `None` for a pause.
    pub agent_id: Option<String>,
    pub since: Timestamp,
    /// `None` until an operator ends it.
    pub until: Option<Timestamp>,
    /// The name of the operator's token, or `None` if strikes caused it.
    pub by: Option<String>,
    pub reason: Option<String>,
    #[serde(default)]
    pub allow_reads: bool,
}

impl Record for Suspension {
    const KIND: &'static str = "restraint";

    fn primary_key(&self) -> [&str; 3] {
        [&self.workspace, self.agent_id.as_deref().unwrap_or_default(), ""]
    }

    fn made_at(&self) -> Timestamp {
        self.since
    }

    fn ends_at(&self) -> Timestamp {
        self.until.unwrap_or(Timestamp::MAX)
    }
}

/// Something that an operator should look at. It stays until one acknowledges it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Alert {
    pub id: AlertId,
    pub kind: String,
    pub workspace: String,
    pub agent_id: String,
    pub message: String,
    pub created_at: Timestamp,
    pub acknowledged_by: Option<String>,
    pub acknowledged_at: Option<Timestamp>,
}

impl Record for Alert {
    const KIND: &'static str = "alert";

    fn primary_key(&self) -> [&str; 3] {
        [&self.workspace, &self.agent_id, self.id.as_str()]
    }

    fn made_at(&self) -> Timestamp {
        self.created_at
    }

    fn ends_at(&self) -> Timestamp {
        self.acknowledged_at.unwrap_or(Timestamp::MAX)
    }
}

/// Operators' latest decisions on one agent's requests for one operation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DecisionHistory {
    pub workspace: String,
    pub agent_id: String,
    pub operation: String,
    /// Oldest first.
    pub marks: Vec<PastDecision>,
    pub ends_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PastDecision {
    pub at: Timestamp,
    /// It was approved as the agent sent it. An edit counts as a denial.
    pub approved: bool,
    pub risk_level: RiskLevel,
    pub shape: String,
    pub database: String,
    pub tables: Vec<String>,
}

impl Record for DecisionHistory {
    const KIND: &'static str = "tally";

    fn primary_key(&self) -> [&str; 3] {
        [&self.workspace, &self.agent_id, &self.operation]
    }

    fn made_at(&self) -> Timestamp {
        self.marks.last().map_or(self.ends_at, |mark| mark.at)
    }

    fn ends_at(&self) -> Timestamp {
        self.ends_at
    }
}
