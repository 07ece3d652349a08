//! An approval as it is stored.
//!
//! Its JSON is the stored format: a new field needs a default, and none is renamed.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::grant::Extent;
use super::request::Request;
use crate::risk::RiskLevel;
use crate::store::error::StoreError;
use crate::store::ids::{ApprovalId, GrantId, SnapshotId, random_code};

/// What the agent sent, where an operator has edited it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Original {
    pub sql: String,
    pub operation: String,
    pub risk_level: RiskLevel,
    /// The agent may still present it as its token.
    pub snapshot_id: Option<SnapshotId>,
}

/// One approver's approval of the request in its current form.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Endorsement {
    pub name: String,
    pub approver: Option<String>,
    pub at: Timestamp,
    pub note: Option<String>,
    pub grant: Option<Extent>,
    /// It is for the number of rows shown, whichever rows those are.
    #[serde(default)]
    pub by_count: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Approval {
    pub id: ApprovalId,
    pub code: String,
    /// Goes up by one with each change.
    pub revision: u32,
    pub request: Request,
    pub status: Status,
    pub execution: Execution,
    /// Policy or a grant allowed it, and no operator was asked.
    pub automatic: bool,
    pub created_at: Timestamp,
    /// While pending, when the request expires. Once approved, when the token does.
    pub expires_at: Timestamp,
    /// The name of the token that decided.
    pub decided_by: Option<String>,
    /// The name that the operator typed.
    pub approver: Option<String>,
    pub decided_at: Option<Timestamp>,
    /// The operator's note, or the reason for a denial.
    pub note: Option<String>,
    pub lifted_at: Option<Timestamp>,
    /// When the claim that holds or spent the token was made.
    pub executed_at: Option<Timestamp>,
    /// The transaction of that claim.
    pub xid: Option<u64>,
    /// The node that made that claim.
    #[serde(default)]
    pub claimed_on: String,
    pub undone_at: Option<Timestamp>,
    pub snapshot_removed: bool,
    /// `request` is then the edit, under the original's fingerprint.
    #[serde(default)]
    pub original: Option<Original>,
    #[serde(default)]
    pub endorsements: Vec<Endorsement>,
    /// Policy called for a second approver when it was last asked.
    #[serde(default)]
    pub two_approvers: bool,
    /// The grant that covered it, or that was made with it.
    #[serde(default)]
    pub grant_id: Option<GrantId>,
    /// For an automatic approval: the highest level that the statement may turn out to have,
    /// even though policy would hold that level.
    #[serde(default)]
    pub ceiling: Option<RiskLevel>,
}

impl Approval {
    /// A pending request.
    pub fn new(
        request: Request,
        created_at: Timestamp,
        expires_at: Timestamp,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            id: ApprovalId::random()?,
            code: random_code()?,
            revision: 0,
            request,
            status: Status::Pending,
            execution: Execution::Unused,
            automatic: false,
            created_at,
            expires_at,
            decided_by: None,
            approver: None,
            decided_at: None,
            note: None,
            lifted_at: None,
            executed_at: None,
            xid: None,
            claimed_on: String::new(),
            undone_at: None,
            snapshot_removed: false,
            original: None,
            endorsements: Vec::new(),
            two_approvers: false,
            grant_id: None,
            ceiling: None,
        })
    }

    /// Whether it was approved for a number of rows, and not for particular rows. Every
    /// approver must have said so.
    pub fn is_by_count(&self) -> bool {
        self.endorsements.len() > usize::from(self.two_approvers)
            && self.endorsements.iter().all(|by| by.by_count)
    }

    /// The level of what the agent sent.
    pub fn asked_level(&self) -> RiskLevel {
        self.original.as_ref().map_or(self.request.risk_level, |original| original.risk_level)
    }

    /// What the agent presents: the snapshot ID if there is one, else the approval ID.
    pub fn token(&self) -> &str {
        self.token_snapshot().map_or(self.id.as_str(), SnapshotId::as_str)
    }

    /// The snapshot ID that the agent was given, which an edit does not change.
    pub fn token_snapshot(&self) -> Option<&SnapshotId> {
        self.original.as_ref().map_or(self.request.preview(), |o| o.snapshot_id.as_ref())
    }

    /// When it expires, if it is still a pending request or an unused token.
    pub fn due_at(&self) -> Option<Timestamp> {
        let open = matches!(self.status, Status::Pending | Status::Approved);
        (open && self.execution == Execution::Unused).then_some(self.expires_at)
    }

    /// Until when this approval applies to its statement, if the agent sends that again.
    pub fn stands_until(&self) -> Option<Timestamp> {
        match self.status {
            Status::Denied if self.lifted_at.is_none() => Some(Timestamp::MAX),
            _ if self.automatic => None,
            _ => self.due_at(),
        }
    }

    /// The snapshot, while it is in storage.
    pub fn snapshot(&self) -> Option<&SnapshotId> {
        self.request.snapshot_id.as_ref().filter(|_| !self.snapshot_removed)
    }

    /// The snapshot of a statement that never ran and now never will.
    pub fn unneeded_snapshot(&self) -> Option<&SnapshotId> {
        let ended = matches!(self.status, Status::Denied | Status::Expired | Status::Cancelled);
        self.snapshot().filter(|_| ended)
    }

    /// The time from which its age counts, once nothing depends on it: no
    /// request, token or denial is in force, and there is no snapshot to undo from.
    pub fn closed_at(&self) -> Option<Timestamp> {
        let closed =
            self.due_at().is_none() && self.stands_until().is_none() && self.snapshot().is_none();
        closed.then_some(self.lifted_at.unwrap_or(self.expires_at))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Pending,
    Approved,
    Denied,
    Expired,
    Cancelled,
}

impl Status {
    pub const ALL: [Self; 5] =
        [Self::Pending, Self::Approved, Self::Denied, Self::Expired, Self::Cancelled];

    pub fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Approved => "approved",
            Self::Denied => "denied",
            Self::Expired => "expired",
            Self::Cancelled => "cancelled",
        }
    }
}

/// How far an approved token has been used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Execution {
    Unused,
    /// Sent to Postgres with no known outcome yet. Counts as spent.
    Claimed,
    Committed,
    Undone,
}

impl Execution {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unused => "unused",
            Self::Claimed => "claimed",
            Self::Committed => "committed",
            Self::Undone => "undone",
        }
    }
}
