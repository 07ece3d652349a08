//! The policy's settings and their defaults.

use std::sync::Arc;
use std::time::Duration;

use super::rule::{Action, Rule};
use crate::risk::{Limits, ObjectType, Operation, RiskLevel};
use crate::sql::ObjectName;

/// The most decisions that auto-tuning remembers for one agent and operation.
pub const TUNING_WINDOW: usize = 50;

/// The policy in force. A reload swaps it.
pub type SharedPolicy = Arc<arc_swap::ArcSwap<Policy>>;

#[derive(Clone, Debug)]
pub struct Policy {
    /// Record decisions and enforce none.
    pub observe: bool,
    pub require_approval_for_risks: Vec<RiskLevel>,
    pub block_operations: Vec<Operation>,
    pub block_unknown_or_parse_failure: bool,
    pub require_recovery_for_critical: bool,
    pub limits: Limits,
    /// Tables that are snapshotted together.
    pub recovery_groups: Vec<Vec<ObjectName>>,
    pub impact_analysis_enabled: bool,
    pub unknown_impact_action: Action,
    /// By what percentage a write may exceed its approved row count.
    pub impact_tolerance_percent: u64,
    /// If a required snapshot cannot be taken, refuse with PH005. When false, hold the statement
    /// and mark it unrecoverable.
    pub block_unrecoverable_operations: bool,
    pub max_blocked_attempts_per_window: u32,
    pub dangerous_retry_window: Duration,
    pub quarantine_duration: Duration,
    pub quarantine_blocks_safe_queries: bool,
    pub hold_mode: HoldMode,
    pub approval_timeout: Duration,
    /// Approve a request when it times out, if it needs no snapshot.
    pub allow_on_timeout: bool,
    pub max_pending_per_agent: u32,
    pub require_denial_reason: bool,
    pub require_two_approvers_for_risks: Vec<RiskLevel>,
    /// Run HIGH statements without asking once operators have approved enough similar ones.
    pub auto_tuning: bool,
    /// How many identical decisions in a row make a suggestion.
    pub auto_tuning_streak: usize,
    pub rules: Vec<Rule>,
    /// A value is secret if its column or key name contains one of these.
    pub redact_fields: Vec<String>,
    /// Notes to log about keys in the file that were accepted but have no effect.
    pub notes: Vec<String>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            observe: false,
            require_approval_for_risks: vec![
                RiskLevel::High,
                RiskLevel::ImpactCritical,
                RiskLevel::Critical,
            ],
            block_operations: vec![
                Operation::Drop(ObjectType::Database),
                Operation::Drop(ObjectType::Schema),
                Operation::DropOwned,
                Operation::AlterSystem,
                Operation::CopyProgram,
                Operation::ServerFileAccess,
                Operation::CatalogWrite,
            ],
            block_unknown_or_parse_failure: true,
            require_recovery_for_critical: true,
            limits: Limits { max_rows: 1000, max_percent: 50., ..Limits::default() },
            recovery_groups: Vec::new(),
            impact_analysis_enabled: true,
            unknown_impact_action: Action::Approve,
            block_unrecoverable_operations: true,
            max_blocked_attempts_per_window: 3,
            dangerous_retry_window: Duration::from_secs(600),
            quarantine_duration: Duration::from_secs(1800),
            quarantine_blocks_safe_queries: true,
            hold_mode: HoldMode::Error,
            approval_timeout: Duration::from_secs(300),
            allow_on_timeout: false,
            max_pending_per_agent: 20,
            require_denial_reason: false,
            require_two_approvers_for_risks: Vec::new(),
            auto_tuning: false,
            auto_tuning_streak: 10,
            impact_tolerance_percent: 10,
            rules: Vec::new(),
            redact_fields: ["password", "token", "secret", "authorization", "api_key"]
                .map(String::from)
                .into(),
            notes: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HoldMode {
    #[default]
    Error,
    Wait,
}
