//! The API's requests and responses, shared by the handlers and the operator's commands.
//!
//! Outside programs depend on the field names, and the doc comments are the text of
//! /openapi.json. An approval's JSON is in `approval::view`, since notifiers send it too.

pub mod admin;
pub mod agents;
pub mod alerts;
pub mod approvals;
pub mod audit;
pub mod decisions;
pub mod events;
pub mod grants;
pub mod operations;
pub mod snapshots;
pub mod tuning;
pub mod undo;
