//! Checks what a write was measured to change against its approval, its grant or the policy. Pure.

use std::collections::{BTreeMap, HashMap};

use crate::catalog::RowKeys;
use crate::gate::allowed_tables::{AllowedTables, Excess};
use crate::gate::assess::impact::impact;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::{AssessedStatement, Count};
use crate::gate::authorize::row_limits::RowLimits;
use crate::gate::caller::Caller;
use crate::policy::{Decision, Policy};
use crate::risk::{Assessment, Effect, Facts, Reached, RiskLevel, Totals};
use crate::store::{Approval, TableImpact};

/// By the index of the statement, the changes that Postgres counted.
pub type Measured = BTreeMap<usize, Vec<Reached>>;

pub struct ChangeCheck<'a> {
    caller: &'a Caller,
    policy: &'a Policy,
    assessed: &'a AssessedMessage<'a>,
    approval: Option<&'a Approval>,
    /// The tables that the operator was shown, or `assessed_tables` if nobody was asked.
    pub allowed: AllowedTables,
    /// The tables that the message was found to reach just now.
    pub assessed_tables: AllowedTables,
    /// Set if an operator approved the message.
    limits: Option<RowLimits<'a>>,
    /// The rows that its statements have changed so far.
    pub totals: Totals,
    pub measured: Measured,
}

impl<'a> ChangeCheck<'a> {
    pub fn new(
        caller: &'a Caller,
        policy: &'a Policy,
        assessed: &'a AssessedMessage<'a>,
        approval: Option<&'a Approval>,
    ) -> Self {
        let assessed_tables = AllowedTables::of(&impact(assessed));
        let by_operator = approval.filter(|approval| !approval.automatic);
        let shown = by_operator.map(|approval| AllowedTables::of(&approval.request.impact));
        Self {
            caller,
            policy,
            assessed,
            approval,
            allowed: shown.unwrap_or_else(|| assessed_tables.clone()),
            assessed_tables,
            limits: by_operator.map(|approval| RowLimits::of(approval, policy)),
            totals: Totals::default(),
            measured: Measured::new(),
        }
    }

    /// The keys of the rows that the operator approved for this statement.
    pub fn shown_keys(&self, index: usize) -> RowKeys {
        let position = self.assessed.position(index);
        self.limits.as_ref().map(|limits| limits.keys(position)).unwrap_or_default()
    }

    /// Takes in one statement's changes. `among_shown` counts those of the `shown_keys` that it changed.
    pub fn check(
        &mut self,
        index: usize,
        current: &Assessment,
        changes: Vec<Reached>,
        among_shown: &HashMap<(u32, Effect), u64>,
    ) -> Result<(), Excess> {
        let statement = &self.assessed.statements[index];
        self.totals.add(changes.iter().filter(|change| self.allowed.lists(change)));
        let fits = (self.allowed.check(&changes))
            .and_then(|()| check_writes_nothing(statement, &changes))
            .and_then(|()| match &self.limits {
                Some(limits) => self.check_approval(limits, index, current, &changes, among_shown),
                None => self.check_policy(statement, &changes),
            });
        self.measured.insert(index, changes);
        fits
    }

    fn check_approval(
        &self,
        limits: &RowLimits<'_>,
        index: usize,
        current: &Assessment,
        changes: &[Reached],
        among_shown: &HashMap<(u32, Effect), u64>,
    ) -> Result<(), Excess> {
        let (position, none) = (self.assessed.position(index), Facts::default());
        let facts = current.facts.as_ref().unwrap_or(&none);
        limits.check_counts(position, facts, changes, &self.totals)?;
        limits.check_rows(position, |&TableImpact { oid, effect, .. }| {
            let id = (facts.root(oid, effect), effect);
            let changed = changes.iter().find(|change| (change.oid, change.effect) == id);
            let changed = changed.and_then(|change| change.rows).unwrap_or(0);
            changed.saturating_sub(among_shown.get(&(oid, effect)).copied().unwrap_or(0))
        })?;
        // An unknown count has no limit of its own, but HIGH told the operator that the write is small.
        let was_unknown =
            self.assessed.statements[index].counts.values().any(|c| *c == Count::Unknown);
        let as_high = self.approval.is_some_and(|a| a.request.risk_level <= RiskLevel::High);
        let (rows, most) = (self.totals.rows(Effect::is_by_row), self.policy.limits.max_rows);
        if was_unknown && as_high && rows > most {
            return Err(Excess::Rows(format!(
                "its statements write {rows} rows, and HIGH covers {most} at most"
            )));
        }
        Ok(())
    }

    /// A rule or a grant allowed the statement on an estimate. It must allow the real counts too.
    fn check_policy(
        &self,
        statement: &AssessedStatement<'_>,
        changes: &[Reached],
    ) -> Result<(), Excess> {
        let listed: Vec<Reached> =
            changes.iter().filter(|change| self.allowed.lists(change)).cloned().collect();
        // The real counts may call for a snapshot that was not taken. An insert destroys nothing, so it passes.
        let saved = statement.needs_snapshot()
            || listed.iter().all(|change| change.effect == Effect::Insert);
        let mut measured = statement.measured(&listed, self.policy);
        measured.count_with(&self.totals, &self.policy.limits);
        let ceiling = self.approval.and_then(|approval| approval.ceiling);
        let within_grant = ceiling.is_some_and(|ceiling| {
            measured.level <= ceiling
                && (measured.level <= self.assessed.level()
                    || !self.policy.needs_two_approvers(measured.level))
        });
        let recoverable = self.approval.is_some_and(|approval| approval.request.impact.recoverable);
        match self.caller.decide(self.policy, &measured) {
            Decision::Allow { snapshot, .. } if !snapshot || saved => Ok(()),
            Decision::Allow { snapshot, .. } | Decision::Approve { snapshot }
                if within_grant && (!snapshot || saved || recoverable) =>
            {
                Ok(())
            }
            _ => {
                let rows = self.totals.rows(Effect::is_by_row);
                let limit = match ceiling {
                    Some(_) => "its grant covers",
                    None => "policy allows without an approval",
                };
                Err(Excess::Rows(format!("it changes {rows} rows, more than {limit}")))
            }
        }
    }
}

/// A statement below HIGH must change no permanent table.
fn check_writes_nothing(
    statement: &AssessedStatement<'_>,
    changes: &[Reached],
) -> Result<(), Excess> {
    match changes.first().filter(|_| statement.assessment.level < RiskLevel::High) {
        Some(change) => Err(Excess::Unlisted(format!(
            "it writes to {}, which was not foreseen",
            change.display_name()
        ))),
        None => Ok(()),
    }
}
