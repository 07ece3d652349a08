//! A grant as it is stored: an operator's approval of statements still to come.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::risk::RiskLevel;
use crate::store::document::Record;
use crate::store::ids::{ApprovalId, ConnectionId, GrantId};
use crate::upstream::ServerIdentity;

/// What an approver grants along with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case", tag = "scope")]
pub enum Extent {
    /// Statements of the request's shape, up to its level.
    Statement,
    /// Whatever follows on the connection that runs the request.
    Connection {
        up_to: RiskLevel,
    },
    Time {
        up_to: RiskLevel,
        minutes: u32,
    },
}

impl Extent {
    /// What both allow, if they are of one scope.
    pub fn common(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Statement, Self::Statement) => Some(self),
            (Self::Connection { up_to: a }, Self::Connection { up_to: b }) => {
                Some(Self::Connection { up_to: a.min(b) })
            }
            (Self::Time { up_to: a, minutes: m }, Self::Time { up_to: b, minutes: n }) => {
                Some(Self::Time { up_to: a.min(b), minutes: m.min(n) })
            }
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub id: GrantId,
    pub extent: Extent,
    pub workspace: String,
    pub agent_id: String,
    pub server: String,
    /// As in its request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<ServerIdentity>,
    pub database: String,
    /// The request that it was made with, and what was true of that.
    pub approval_id: ApprovalId,
    pub sql: String,
    pub operation: String,
    pub shape: String,
    pub risk_level: RiskLevel,
    pub recoverable: bool,
    /// The connection that it is tied to, once the request has run.
    pub connection: Option<ConnectionId>,
    /// The names of the approvers.
    pub created_by: Vec<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_by: Option<String>,
    pub revoked_at: Option<Timestamp>,
}

impl Grant {
    /// The highest level that it covers.
    pub fn up_to(&self) -> RiskLevel {
        match self.extent {
            Extent::Statement => self.risk_level,
            Extent::Connection { up_to } | Extent::Time { up_to, .. } => up_to,
        }
    }
}

impl Record for Grant {
    const KIND: &'static str = "grant";

    fn primary_key(&self) -> [&str; 3] {
        [&self.workspace, &self.agent_id, self.id.as_str()]
    }

    fn made_at(&self) -> Timestamp {
        self.created_at
    }

    fn ends_at(&self) -> Timestamp {
        self.revoked_at.or(self.expires_at).unwrap_or(Timestamp::MAX)
    }
}
