//! The checked arguments of `execute_query`.

use std::time::Duration;

use serde_json::value::RawValue;

use crate::sql::Bounds;
use crate::wire::ResultLimits;

/// A call that is ready to be sent.
pub struct Call {
    /// With the comment that presents its token, if it has one.
    pub sql: String,
    /// The characters of that comment.
    pub offset: usize,
    pub params: Vec<Box<RawValue>>,
    pub database: Option<String>,
    pub label: String,
    pub caps: ResultLimits,
    pub bounds: Bounds,
    pub timeout: Duration,
}
