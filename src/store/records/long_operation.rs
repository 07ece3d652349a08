//! A long operation, such as an undo, stored so that other nodes can report on it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::store::document::Record;
use crate::store::ids::OperationId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OperationRecord {
    pub id: OperationId,
    pub workspace: String,
    pub node: String,
    /// Viewing it needs the scope `restore:write`, not `restore:prepare`.
    pub writes: bool,
    pub started_at: Timestamp,
    /// As the API shows it.
    pub view: serde_json::Value,
}

impl Record for OperationRecord {
    const KIND: &'static str = "operation";

    fn primary_key(&self) -> [&str; 3] {
        [&self.workspace, "", self.id.as_str()]
    }

    fn made_at(&self) -> Timestamp {
        self.started_at
    }

    fn ends_at(&self) -> Timestamp {
        self.started_at
    }
}
