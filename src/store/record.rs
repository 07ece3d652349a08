//! An approval as it is stored.
//!
//! Its JSON is the stored format: a new field needs a default, and none is renamed.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{ApprovalId, SnapshotId, StoreError, random_code};
use crate::catalog::{Dependent, Lock, Sample};
use crate::risk::{Effect, RiskLevel, Via};

/// Who sent a statement. The ID comes from a credential.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Agent {
    pub id: String,
    pub workspace: String,
}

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
    /// Its level calls for no snapshot beforehand. One is made under that ID when it runs.
    #[serde(default)]
    pub snapshot_later: bool,
}

impl Request {
    pub fn agent(&self) -> Agent {
        Agent { id: self.agent_id.clone(), workspace: self.workspace.clone() }
    }

    /// The snapshot that was taken before approval.
    pub fn preview(&self) -> Option<&SnapshotId> {
        self.snapshot_id.as_ref().filter(|_| !self.snapshot_later)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Impact {
    pub tables: Vec<TableImpact>,
    pub recoverable: bool,
    /// It may change more than `tables`, and nothing is enforced.
    #[serde(default)]
    pub unbounded: bool,
    /// A digest of the functions and rules that it can run; empty for none.
    #[serde(default)]
    pub code_digest: String,
    /// The first of the objects that are dropped along with those named.
    #[serde(default)]
    pub dependents: Vec<Dependent>,
    #[serde(default)]
    pub dependent_count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableImpact {
    pub name: String,
    pub oid: u32,
    pub effect: Effect,
    pub rows: Option<u64>,
    pub exact: bool,
    /// No filter narrows the change.
    #[serde(default)]
    pub every_row: bool,
    /// A child's rows are in its parent's count too, and a view's in its base's.
    #[serde(default)]
    pub counted_elsewhere: bool,
    #[serde(default)]
    pub via: Option<Via>,
    /// Empty for whole rows.
    #[serde(default)]
    pub columns: Vec<String>,
    #[serde(default)]
    pub table_rows: Option<u64>,
    #[serde(default)]
    pub lock: Option<Lock>,
    /// `None` if pghold cannot tell.
    #[serde(default)]
    pub rewrite: Option<bool>,
    /// For operators only.
    #[serde(default)]
    pub sample: Option<Sample>,
}

impl TableImpact {
    /// The part of the table that changes. An insert changes none of it.
    pub fn percent(&self) -> Option<f64> {
        let (rows, of) = self.rows.zip(self.table_rows).filter(|_| self.effect > Effect::Insert)?;
        (of > 0).then(|| (rows as f64 * 100. / of as f64).min(100.))
    }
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
    /// Policy allowed it and no operator was asked.
    pub automatic: bool,
    pub created_at: Timestamp,
    /// While pending, the end of the wait; once approved, the end of the token.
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
    pub undone_at: Option<Timestamp>,
    pub snapshot_removed: bool,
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
            undone_at: None,
            snapshot_removed: false,
        })
    }

    /// What the agent presents: the snapshot ID if there is one, else the approval ID.
    pub fn token(&self) -> &str {
        self.request.preview().map_or(self.id.as_str(), SnapshotId::as_str)
    }

    /// When it expires, if it is still a pending request or an unused token.
    pub fn due_at(&self) -> Option<Timestamp> {
        let open = matches!(self.status, Status::Pending | Status::Approved);
        (open && self.execution == Execution::Unused).then_some(self.expires_at)
    }

    /// Until when it answers for its statement, should the agent send that again.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Pending,
    Approved,
    Denied,
    Expired,
    Cancelled,
}

impl Status {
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Execution {
    Unused,
    /// Sent to Postgres with no known outcome yet. Counts as spent.
    Claimed,
    Committed,
    Undone,
}
