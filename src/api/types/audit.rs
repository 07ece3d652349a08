//! The JSON of the audit trail.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::approval::view::Time;
use crate::risk::RiskLevel;

/// A statement or an event. What does not apply is null.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub at: Time,
    pub event: String,
    pub status: String,
    pub workspace: String,
    pub agent_id: String,
    pub database: Option<String>,
    pub sql: Option<String>,
    pub sql_truncated: bool,
    pub operation: Option<String>,
    #[schema(value_type = String)]
    pub risk_level: Option<RiskLevel>,
    /// What enforcement would have done, under a policy that only observes
    pub observed: Option<String>,
    pub duration_ms: Option<f64>,
    pub error: Option<String>,
    pub approval_id: Option<String>,
    /// The name of the operator's token
    pub actor: Option<String>,
    pub note: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditPage {
    pub entries: Vec<AuditEntry>,
    pub page: u32,
    pub limit: u32,
    /// The statements that were not recorded, since start-up
    pub dropped: u64,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct VerifyQuery {
    /// An earlier answer's `head`, which the chain must still contain
    pub head: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct AuditVerification {
    pub workspace: String,
    pub intact: bool,
    /// The first fault that was found
    pub problem: Option<String>,
    /// The last sound link, as `number:hash`
    pub head: String,
    /// The sound links that were checked
    pub events: i64,
    /// The events before them, which retention removed
    pub pruned: i64,
    pub pruned_at: Option<Time>,
}

/// The filters that a listing and an export have in common.
pub struct AuditFilters {
    pub agent_id: Option<String>,
    pub event: Option<String>,
    pub status: Option<String>,
    pub operation: Option<String>,
    pub approval_id: Option<String>,
    pub from: Option<String>,
    pub to: Option<String>,
}

/// Declares a query string with the fields of [`AuditFilters`] and some more. A macro, because
/// serde cannot flatten a struct and still refuse unknown names.
macro_rules! filters_and {
    ($name:ident { $($(#[$note:meta])* $field:ident: $kind:ty),* $(,)? }) => {
        #[derive(Serialize, Deserialize, IntoParams)]
        #[serde(deny_unknown_fields)]
        #[into_params(parameter_in = Query)]
        pub struct $name {
            agent_id: Option<String>,
            /// `statement`, or a name such as `approval.denied`
            event: Option<String>,
            status: Option<String>,
            operation: Option<String>,
            /// An approval's ID, snapshot ID or code
            approval_id: Option<String>,
            /// A time or a date, included
            from: Option<String>,
            /// A time or a date, not included
            to: Option<String>,
            $($(#[$note])* pub $field: Option<$kind>,)*
        }

        impl $name {
            pub fn new(filters: AuditFilters, $($field: $kind),*) -> Self {
                let AuditFilters { agent_id, event, status, operation, approval_id, from, to } = filters;
                Self { agent_id, event, status, operation, approval_id, from, to, $($field: Some($field)),* }
            }

            pub fn into_filters(self) -> AuditFilters {
                let Self { agent_id, event, status, operation, approval_id, from, to, .. } = self;
                AuditFilters { agent_id, event, status, operation, approval_id, from, to }
            }
        }
    };
}

filters_and!(PageQuery { page: u32, limit: u32 });
filters_and!(ExportQuery {
    /// `jsonl`, the default, or `csv`
    format: String,
});
