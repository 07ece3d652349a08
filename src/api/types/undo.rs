//! The JSON of undo and rewind.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::error::ApiError;
use crate::approval::view::{ApprovalView, Time};
use crate::store::ApprovalId;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Report {
    /// `undone` or `dry_run`.
    pub status: String,
    /// Newest first.
    pub statements: Vec<Executed>,
    pub tables: Vec<Restored>,
    pub notes: Vec<String>,
    /// Those of the notes that say what did not come back as it was.
    pub warnings: Vec<String>,
    /// After `force`, the approval whose undo takes this one back.
    pub undo_id: Option<ApprovalId>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Executed {
    pub id: ApprovalId,
    pub code: String,
    pub agent_id: String,
    pub database: String,
    pub sql: String,
    pub executed_at: Option<Time>,
    /// Of one that is undone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changes: Option<Vec<Undoing>>,
    /// Why one stays.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct UndoAnswer {
    #[serde(flatten)]
    pub report: Report,
    pub not_covered: Vec<Executed>,
    pub approval: ApprovalView,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RewindAnswer {
    pub status: String,
    pub agent_id: String,
    pub since: Time,
    pub databases: Vec<RewoundDatabase>,
    pub not_covered: Vec<Executed>,
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RewoundDatabase {
    #[serde(flatten)]
    pub outcome: DatabaseOutcome,
    pub database: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum DatabaseOutcome {
    Undone(Report),
    Failed(ApiError),
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UndoBody {
    pub dry_run: Option<bool>,
    pub force: Option<bool>,
    pub background: Option<bool>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RewindBody {
    pub since: Option<String>,
    pub dry_run: Option<bool>,
    pub force: Option<bool>,
    pub background: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Restored {
    pub name: String,
    /// `recreated`, `refilled`, `reverted`, `restored` or `removed`.
    pub action: String,
    pub rows: u64,
}

/// What became of one table or other object.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Undoing {
    pub kind: String,
    pub name: String,
    pub action: String,
    /// Only for a table whose rows were written.
    pub rows: Option<u64>,
}

/// The fields that the error of a refused undo or restore may have beside its message.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct UndoErrorDetails {
    pub conflicts: Vec<Conflict>,
    pub force_helps: bool,
}

#[derive(Deserialize)]
pub struct Conflict {
    pub table: String,
    pub message: String,
}
