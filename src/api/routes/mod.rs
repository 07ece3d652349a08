//! The handlers, a file for each resource. Their doc comments are the text of /openapi.json.

pub mod admin;
pub mod agents;
pub mod alerts;
pub mod approvals;
pub mod audit;
pub mod classify;
pub mod decisions;
pub mod grants;
pub mod metrics;
pub mod operations;
pub mod snapshots;
pub mod tuning;
pub mod undo;
