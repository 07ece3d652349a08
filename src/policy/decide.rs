//! Decides whether an assessed statement is allowed, held for approval or blocked.

use super::operations::operations;
use super::rule::{Action, Rule};
use super::settings::Policy;
use crate::risk::{Assessment, RiskLevel};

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
    /// Decides one statement, ignoring `observe`. This is on the hot path: `Allow` allocates
    /// nothing.
    ///
    /// Without `Assessment::facts` a write is assumed to be as bad as it could be, so the decision
    /// may be stricter than it will be once the catalog has been read.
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

    /// Whether a rule explicitly requires approval, as opposed to the risk level alone.
    pub fn rule_requires_approval(
        &self,
        agent: &str,
        database: &str,
        assessment: &Assessment,
    ) -> bool {
        let mut approving = self.rules.iter().filter(|rule| rule.action == Action::Approve);
        approving.any(|rule| rule.matches(agent, database, assessment))
    }

    /// Also true above a listed level; otherwise a riskier statement would be easier to approve.
    pub fn needs_two_approvers(&self, level: RiskLevel) -> bool {
        self.require_two_approvers_for_risks.iter().any(|listed| *listed <= level)
    }
}
