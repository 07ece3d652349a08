//! Approvals from request to undo, grants, strikes and quarantines, and the audit trail.
//!
//! Callers pass the time in, except to methods that wait. When a method reports a change to an
//! approval, that change is already durable, and its audit event was stored in the same
//! transaction.
//!
//! ```text
//! pending ──► denied (until lifted)
//!    │
//!    ├──────► approved: unused ◄──► claimed ──► committed ──► undone
//!    ▼                    │
//! expired, cancelled ◄────┘
//! ```

mod alert;
mod approvals;
mod audit;
mod bypass_alerts;
mod decision;
mod grant;
mod history;
mod request;
mod retention;
mod suspension;
mod suspension_cache;
#[cfg(test)]
mod tests;
mod time;
mod token_use;
mod transition;
mod tuning;
pub mod view;

pub use approvals::Approvals;
pub use audit::{AuditLimits, Gauges, StatementRecord};
pub use bypass_alerts::Bypass;
pub use decision::{DecisionError, Operator, Terms, Verdict};
pub use grant::AutoApproval;
pub use request::Filed;
pub use token_use::Outcome;
pub use tuning::TuningSuggestion;

pub use crate::store::Agent;
