//! Assessment and agent to decision, and who is who. Pure, apart from `load`.

pub mod document;
mod file;
mod names;
mod rule;
#[cfg(test)]
mod tests;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

pub use file::built_in;
pub use names::level;
pub use tokens::*;

use crate::risk::{Assessment, Limits, ObjectType, Operation, RiskLevel};
use crate::sql::ObjectName;
use rule::{Action, Rule};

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
    /// How many more rows than were approved a write may change.
    pub impact_tolerance_percent: u64,
    /// Refuse with PH005 when a needed snapshot cannot be had; otherwise hold, marked unrecoverable.
    pub block_unrecoverable_operations: bool,
    pub max_blocked_attempts_per_window: u32,
    pub dangerous_retry_window: Duration,
    pub quarantine_duration: Duration,
    pub quarantine_blocks_safe_queries: bool,
    pub hold_mode: HoldMode,
    pub approval_timeout: Duration,
    /// A request that needs no snapshot is approved when its time is up.
    pub allow_on_timeout: bool,
    pub max_pending_per_agent: u32,
    pub require_denial_reason: bool,
    pub require_two_approvers_for_risks: Vec<RiskLevel>,
    /// HIGH statements that operators keep approving run unasked.
    pub auto_tuning: bool,
    /// The like decisions in a row that make a suggestion.
    pub auto_tuning_streak: usize,
    pub rules: Vec<Rule>,
    /// Parts of the names of columns and keys whose values are secret.
    pub redact_fields: Vec<String>,
    /// For the log: the keys of the file that were accepted and change nothing.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Runs without an operator. A rule may cap the rows that it changes.
    Allow {
        max_rows: Option<u64>,
        snapshot: bool,
    },
    Approve {
        snapshot: bool,
    },
    Block {
        reason: String,
    },
}

impl Policy {
    /// Decides one statement, whatever `observe` says. On the hot path: an
    /// `Allow` allocates nothing.
    ///
    /// Without `Assessment::facts` a write is given no benefit of the doubt, so
    /// its decision can be stricter than the one that the facts will bring.
    pub fn decide(&self, agent: &str, database: &str, assessment: &Assessment) -> Decision {
        let block = |reason| Decision::Block { reason };
        if let Some(operation) = operations(assessment).find(|o| self.block_operations.contains(o))
        {
            return block(format!("{operation} is in the policy's block_operations"));
        }
        if assessment.unknown_command && self.block_unknown_or_parse_failure {
            return block("pghold does not know this command".into());
        }
        let unknown_reach = self.unknown_impact_action != Action::Allow
            && (assessment.unknown_reach
                || assessment.facts.as_ref().is_some_and(|facts| !facts.unknown.is_empty()));
        if unknown_reach && self.unknown_impact_action == Action::Block {
            let reason =
                "pghold cannot tell all that it changes, and unknown_impact_action is block";
            return block(reason.into());
        }

        let snapshot =
            self.require_recovery_for_critical && assessment.level >= RiskLevel::ImpactCritical;
        let applies = |rule: &Rule| {
            !(unknown_reach && rule.action == Action::Allow)
                && rule.matches(agent, database, assessment)
        };
        match self.rules.iter().zip(1..).find(|(rule, _)| applies(rule)) {
            Some((rule, number)) => match (rule.action, &rule.reason) {
                (Action::Allow, _) => {
                    let snapshot =
                        snapshot || (rule.snapshot && assessment.level >= RiskLevel::High);
                    Decision::Allow { max_rows: rule.max_rows, snapshot }
                }
                (Action::Approve, _) => Decision::Approve { snapshot },
                (Action::Block, Some(reason)) => block(reason.clone()),
                (Action::Block, None) => block(format!("rule {number} of the policy forbids it")),
            },
            None if unknown_reach
                || self.require_approval_for_risks.contains(&assessment.level) =>
            {
                Decision::Approve { snapshot }
            }
            None => Decision::Allow { max_rows: None, snapshot },
        }
    }

    /// Whether a rule asks for an operator, and not the statement's level alone.
    pub fn insists(&self, agent: &str, database: &str, assessment: &Assessment) -> bool {
        let mut approving = self.rules.iter().filter(|rule| rule.action == Action::Approve);
        approving.any(|rule| rule.matches(agent, database, assessment))
    }

    /// Above a listed level too, or the graver statement would be the easier to get.
    pub fn needs_two_approvers(&self, level: RiskLevel) -> bool {
        self.require_two_approvers_for_risks.iter().any(|listed| *listed <= level)
    }
}

fn operations(assessment: &Assessment) -> impl Iterator<Item = Operation> {
    let nested = assessment.operations.iter().map(|&(operation, _)| operation);
    std::iter::once(assessment.operation).chain(nested)
}
