//! The JSON of suggestions from past decisions.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Suggestions {
    /// Whether policy acts on them.
    pub auto_tuning: bool,
    pub suggestions: Vec<Suggestion>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Suggestion {
    pub agent_id: String,
    pub operation: String,
    pub approved: usize,
    /// Denied or edited.
    pub denied: usize,
    /// `allow_rule`, `block_rule` or `grant`; null if the decisions suggest nothing.
    pub kind: Option<String>,
    pub message: String,
    /// To add to the policy's `rules`.
    #[schema(value_type = Option<Object>)]
    pub rule: Option<Value>,
    /// Auto-tuning lets such statements through now.
    pub applied: bool,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ResetBody {
    /// An operation, such as `INSERT`.
    pub tool: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Reset {
    pub tool: String,
    /// The decisions forgotten.
    pub rows_deleted: usize,
}
