//! A message with its assessments and decisions: all that is known before it runs.

use super::statement::{AssessedStatement, RunMode};
use crate::gate::caller::Caller;
use crate::policy::{Decision, Policy};
use crate::risk::{self, Assessment, Atomicity, Operation, Reached, RiskLevel, Totals, Via};
use crate::sql::{Control, Script, Statement};
use crate::store::Context;

/// Objects that a summary names.
const NAMED_OBJECTS: usize = 3;

pub struct AssessedMessage<'a> {
    pub script: &'a Script,
    /// The statements still to run.
    pub statements: Vec<AssessedStatement<'a>>,
    /// The bound values, by type, as text.
    pub parameters: Vec<(u32, Option<Vec<u8>>)>,
    /// Known once an operator may be asked, unless the message cannot be edited.
    pub context: Option<Context>,
}

impl<'a> AssessedMessage<'a> {
    /// From the text alone.
    pub fn new(
        script: &'a Script,
        statements: &'a [Statement],
        caller: &Caller,
        policy: &Policy,
    ) -> Self {
        let statement = |statement| {
            AssessedStatement::new(statement, |assessment| caller.decide(policy, assessment))
        };
        let statements = statements.iter().map(statement).collect();
        Self { script, statements, parameters: Vec::new(), context: None }
    }

    /// Whether every statement is allowed, and none is to be inspected.
    pub fn is_harmless(&self) -> bool {
        self.statements.iter().all(|statement| {
            statement.is_allowed_outright() && statement.run_mode != RunMode::Inspected
        })
    }

    /// Whether a LOCK or a SET that needs a decision comes before its first query.
    pub fn is_decided_before_any_query(&self) -> bool {
        let mut leading = self.statements.iter().take_while(|statement| !statement.is_query());
        leading.any(|statement| statement.is_lock() || statement.run_mode == RunMode::Inspected)
    }

    /// Where a statement stands in the message as it was sent, counted from 0.
    pub fn position(&self, index: usize) -> usize {
        self.script.statements.len() - self.statements.len() + index
    }

    /// Decides the statements again, with the row limits applied to all of them together.
    pub fn count_together(&mut self, caller: &Caller, policy: &Policy) {
        let mut totals = Totals::default();
        totals.add(self.tables());
        for statement in
            self.statements.iter_mut().filter(|statement| statement.assessment.facts.is_some())
        {
            statement.assessment.count_with(&totals, &policy.limits);
            statement.decision = caller.decide(policy, &statement.assessment);
        }
    }

    /// The first of the statements at the highest level.
    pub fn top(&self) -> Option<&AssessedStatement<'a>> {
        self.statements.iter().rev().max_by_key(|statement| statement.assessment.level)
    }

    pub fn level(&self) -> RiskLevel {
        self.top().map_or(RiskLevel::Safe, |statement| statement.assessment.level)
    }

    pub fn operation(&self) -> risk::Operation {
        self.top().map_or(Operation::Empty, |statement| statement.assessment.operation)
    }

    pub fn block_reason(&self) -> Option<&str> {
        self.statements.iter().find_map(|statement| match &statement.decision {
            Decision::Block { reason } => Some(reason.as_str()),
            _ => None,
        })
    }

    pub fn needs_approval(&self) -> bool {
        self.statements
            .iter()
            .any(|statement| matches!(statement.decision, Decision::Approve { .. }))
    }

    pub fn needs_snapshot(&self) -> bool {
        self.statements.iter().any(AssessedStatement::needs_snapshot)
    }

    pub fn is_unbounded(&self) -> bool {
        self.statements.iter().any(AssessedStatement::is_unbounded)
    }

    /// Whether its snapshot holds every change that it makes.
    pub fn is_all_saved(&self) -> bool {
        let saved = |statement: &AssessedStatement<'_>| {
            statement.is_saved() && statement.assessment.atomicity == Atomicity::Transactional
        };
        self.statements.iter().all(|statement| {
            saved(statement) || statement.is_lock() || statement.assessment.level < RiskLevel::High
        })
    }

    /// The permanent relations that the message changes.
    pub fn tables(&self) -> impl Iterator<Item = &Reached> {
        self.statements.iter().flat_map(|statement| statement.assessment.permanent_tables())
    }

    /// The value that the message itself gives to a setting.
    pub fn setting(&self, wanted: &str) -> Option<&'a str> {
        self.script.statements.iter().rev().find_map(|statement| match &statement.control {
            Control::Set { name, value } if name == wanted => Some(value.as_deref().unwrap_or("")),
            _ => None,
        })
    }

    /// `DROP TABLE public.users`
    pub fn summary(&self) -> String {
        let Some(top) = self.top() else { return "the statement".into() };
        let mut names: Vec<String> = named(&top.assessment).collect();
        names.dedup();
        let more = names.len().saturating_sub(NAMED_OBJECTS);
        names.truncate(NAMED_OBJECTS);
        let mut summary =
            format!("{} {}", top.assessment.operation, names.join(", ")).trim_end().to_owned();
        if more > 0 {
            summary += &format!(" and {more} more");
        }
        if self.statements.len() > 1 {
            summary += &format!(" (one of {} statements)", self.statements.len());
        }
        summary
    }

    /// Why its statements are held or blocked, the highest level first.
    pub fn reasons(&self) -> Vec<String> {
        let mut reasons: Vec<String> = Vec::new();
        let mut by_level: Vec<&AssessedStatement> =
            self.statements.iter().filter(|statement| !statement.is_allowed_outright()).collect();
        by_level.sort_by_key(|statement| std::cmp::Reverse(statement.assessment.level));
        let mut seen = std::collections::HashSet::new();
        for reason in by_level.iter().flat_map(|statement| &statement.assessment.reasons) {
            if seen.insert(reason) {
                reasons.push(reason.clone());
            }
        }
        reasons
    }
}

/// The targets with the most destructive effect, qualified where the catalog knows them.
fn named(assessment: &Assessment) -> impl Iterator<Item = String> {
    let worst = assessment.targets.iter().map(|target| target.effect).max();
    assessment.targets.iter().filter(move |target| Some(target.effect) == worst).map(
        move |target| {
            let name = &target.name;
            let resolved = assessment.permanent_tables().find(|table| {
                table.via == Via::Named
                    && table.name == name.name
                    && name.schema.as_ref().is_none_or(|s| *s == table.schema)
            });
            match resolved.map(|table| &table.schema).or(name.schema.as_ref()) {
                Some(schema) => format!("{schema}.{}", name.name),
                None => name.name.clone(),
            }
        },
    )
}
