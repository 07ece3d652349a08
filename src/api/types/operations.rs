//! The JSON of long-running operations.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::approval::view::Time;
use crate::recovery::Position;
use crate::store::OperationId;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Operation)]
pub struct OperationView {
    pub id: OperationId,
    pub kind: String,
    pub by: String,
    pub started_at: Time,
    /// `running`, `done` or `failed`.
    pub state: String,
    pub progress: Position,
    /// The answer or the error that its route would have given.
    #[schema(value_type = Option<Object>)]
    pub result: Value,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OperationList {
    #[schema(value_type = Vec<OperationView>)]
    pub operations: Vec<Value>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct OneOperation {
    #[schema(value_type = OperationView)]
    pub operation: Value,
}
