//! The JSON of listing, verifying and restoring snapshots.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::approval::view::Time;
use crate::store::{ApprovalId, SnapshotId};

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Snapshot)]
pub struct SnapshotView {
    pub id: SnapshotId,
    pub approval_id: ApprovalId,
    pub code: String,
    pub agent_id: String,
    pub database: String,
    pub operation: String,
    /// `preview`, `recorded`, `rolled_back`, `undone` or `unreadable`.
    pub state: String,
    pub problem: Option<String>,
    pub bytes: Option<u64>,
    pub tables: Vec<Held>,
    pub taken_at: Time,
    pub age_seconds: i64,
    pub expires_at: Option<Time>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SnapshotPage {
    pub snapshots: Vec<SnapshotView>,
    pub page: u32,
    pub limit: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OneSnapshot {
    pub snapshot: SnapshotView,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Verified {
    pub status: String,
    pub trial: Option<Vec<Copied>>,
    pub snapshot: SnapshotView,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Copies {
    pub status: String,
    pub copies: Vec<Copied>,
    pub snapshot: SnapshotView,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListQuery {
    pub agent_id: Option<String>,
    pub page: Option<u32>,
    pub limit: Option<u32>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct VerifyBody {
    pub trial: Option<bool>,
    pub background: Option<bool>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RestoreBody {
    pub table: Option<String>,
    pub target_table: Option<String>,
    pub background: Option<bool>,
}

/// The earlier rows of one table.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Held {
    pub name: String,
    pub rows: u64,
    /// Only the rows that change.
    pub partial: bool,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Copied {
    /// The original.
    pub table: String,
    /// `None` in a trial.
    pub copy: Option<String>,
    pub rows: u64,
    /// It holds only the rows that changed.
    pub partial: bool,
    pub notes: Vec<String>,
}
