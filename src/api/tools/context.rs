//! What a tool needs from the server, and what it returns.

use std::sync::Arc;

use serde_json::Value;

use crate::api::error::ApiError;
use crate::api::http::limits::Limits;
use crate::api::routes::operations::Operations;
use crate::wire::RelayPool;

pub type Answer = Result<Value, ApiError>;

#[derive(Clone)]
pub struct Tools {
    pub relay_pool: RelayPool,
    /// The gateway's own addresses.
    pub listen: Arc<[String]>,
    pub operations: Operations,
    pub limits: Limits,
}
