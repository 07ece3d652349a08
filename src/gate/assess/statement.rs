//! One statement of a message: its assessment, its decision, and how it will be run.

use std::collections::HashMap;

use crate::catalog;
use crate::gate::caller::ALLOWED_OUTRIGHT;
use crate::gate::session_statements::is_transaction_control;
use crate::gate::shared::earlier_runs::Observed;
use crate::policy::{Decision, Policy};
use crate::risk::{
    self, Assessment, Atomicity, CodeMap, Effect, Facts, Operation, Reached, RiskLevel, Via,
};
use crate::sql::Statement;
use crate::upstream::{Bound, Session, SessionError};

pub struct AssessedStatement<'a> {
    pub parsed: &'a Statement,
    /// The assessment of its text alone, which assumes that the functions it calls are harmless.
    pub from_text: Assessment,
    /// The same, with what the catalog has added.
    pub assessment: Assessment,
    /// The text of the prepared statement or the cursor that it runs.
    pub source: Option<String>,
    /// The types of its parameters that lead to code.
    pub types: Vec<u32>,
    pub run_mode: RunMode,
    pub observed: Observed,
    pub decision: Decision,
    /// By table and effect, the counts that an earlier statement of the message can change.
    pub counts: HashMap<(u32, Effect), Count>,
}

/// What a count means if an earlier statement of the message can change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    AtMost,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunMode {
    /// It is sent as it is.
    Direct,
    /// It can reach code, and runs under the read-only guard.
    Guarded,
    /// The catalog says how far it reaches, and what it does is measured.
    Inspected,
}

impl<'a> AssessedStatement<'a> {
    pub fn new(statement: &'a Statement, decide: impl Fn(&Assessment) -> Decision) -> Self {
        let mut statement = Self::assessed(statement, risk::assess(statement), decide);
        // Only the server can say what the name stands for.
        if statement.from_text.executes.is_some() {
            statement.run_mode = RunMode::Inspected;
        }
        statement
    }

    pub fn assessed(
        statement: &'a Statement,
        from_text: Assessment,
        decide: impl Fn(&Assessment) -> Decision,
    ) -> Self {
        let inspected = from_text.level >= RiskLevel::High || from_text.changes_catalog();
        Self {
            parsed: statement,
            source: None,
            types: Vec::new(),
            run_mode: if inspected { RunMode::Inspected } else { RunMode::Direct },
            observed: Observed::Nothing,
            counts: HashMap::new(),
            decision: decide(&from_text),
            assessment: from_text.clone(),
            from_text,
        }
    }

    pub fn is_allowed_outright(&self) -> bool {
        self.decision == ALLOWED_OUTRIGHT
    }

    /// Lets it run as it is, unchecked.
    pub fn allow(&mut self) {
        (self.decision, self.run_mode) = (ALLOWED_OUTRIGHT, RunMode::Direct);
    }

    pub fn is_lock(&self) -> bool {
        self.parsed.tokens().is(0, "lock")
    }

    /// False for the commands that Postgres runs without taking the transaction's MVCC snapshot.
    pub fn is_query(&self) -> bool {
        let command = self.parsed.tokens().bare(0);
        !matches!(command, "lock" | "set" | "reset" | "show" | "listen" | "unlisten" | "notify")
            && !is_transaction_control(&self.parsed.control)
    }

    pub fn needs_block(&self) -> bool {
        let watched = || needs_measuring(&self.assessment) || self.assessment.changes_catalog();
        !self.is_allowed_outright()
            || self.run_mode == RunMode::Guarded
            || (self.run_mode == RunMode::Inspected && watched())
    }

    pub fn needs_snapshot(&self) -> bool {
        let wanted = matches!(
            self.decision,
            Decision::Allow { snapshot: true, .. } | Decision::Approve { snapshot: true }
        );
        wanted
            && !self.is_lock()
            && (self.assessment.atomicity != Atomicity::OutsideTransaction || self.destroys())
    }

    /// Whether its changes go into the message's snapshot, if that has one.
    pub fn is_saved(&self) -> bool {
        let held =
            self.run_mode == RunMode::Inspected && !self.is_allowed_outright() && !self.is_lock();
        self.needs_snapshot()
            || (held && self.assessment.atomicity != Atomicity::OutsideTransaction)
    }

    /// Whether it may change more than pghold can list.
    pub fn is_unbounded(&self) -> bool {
        let Assessment { unknown_reach, facts, .. } = &self.assessment;
        *unknown_reach || facts.as_ref().is_some_and(|facts| !facts.unknown.is_empty())
    }

    /// Whether it changes or removes something that is there now.
    pub fn destroys(&self) -> bool {
        self.assessment.level == RiskLevel::Critical
            || self.assessment.unknown_reach
            || self.assessment.permanent_tables().any(|table| table.effect > Effect::Insert)
    }

    /// The permanent relations that its own text names.
    pub fn own_tables(&self) -> impl Iterator<Item = &Reached> {
        let in_text = |table: &Reached| {
            self.from_text.targets.iter().any(|target| target.name.name == table.name)
        };
        self.assessment
            .permanent_tables()
            .filter(move |table| table.via == Via::Named && in_text(table))
    }

    /// `None` if the table's count stands, or has been measured since.
    pub fn count_of(&self, table: &Reached) -> Option<Count> {
        self.counts.get(&(table.oid, table.effect)).copied().filter(|_| !table.exact)
    }

    /// Asks the catalog how far it reaches now. Rows are counted only given the bound values.
    pub async fn reach(
        &self,
        session: &mut dyn Session,
        code: &CodeMap,
        from_text: &Assessment,
        bound: Option<&Bound>,
    ) -> Result<(Assessment, Facts), SessionError> {
        let estimate = bound.map(|bound| (self.parsed, bound));
        let (mut assessment, facts) =
            catalog::reach_through_code(session, code, from_text, &self.types, estimate).await?;
        if self.observed == Observed::WroteElsewhere
            || (self.observed == Observed::TriedToWrite && assessment.level == RiskLevel::Safe)
        {
            make_unknown(&mut assessment);
        }
        Ok((assessment, facts))
    }

    /// Treats it from now on as a statement that may change any table.
    pub fn mark_unbounded(&mut self) {
        self.observed = Observed::WroteElsewhere;
        make_unknown(&mut self.assessment);
    }

    /// The assessment with measured changes in place of the estimates.
    pub fn measured(&self, changes: &[Reached], policy: &Policy) -> Assessment {
        let mut assessment = self.assessment.clone();
        let mut facts = assessment.facts.take().unwrap_or_default();
        let tables = &mut facts.tables;
        for table in tables.iter_mut().filter(|table| table.effect.is_by_row()) {
            if table.has_own_count() && !table.temporary {
                (table.rows, table.exact) = (Some(0), true);
            }
        }
        for change in changes {
            match tables.iter_mut().find(|t| (t.oid, t.effect) == (change.oid, change.effect)) {
                Some(table) if change.effect.is_by_row() => table.rows = change.rows,
                Some(_) => {}
                None => tables.push(change.clone()),
            }
        }
        risk::refine(&mut assessment, facts, &policy.limits);
        assessment
    }
}

/// Whether it could change a permanent table.
pub fn needs_measuring(statement: &Assessment) -> bool {
    statement.runs_code()
        || statement.permanent_tables().next().is_some()
        || (statement.level >= RiskLevel::High && statement.changes_catalog())
        // Even on a temporary table, this can run casts, checks and index expressions.
        || statement.targets.iter().any(|t| matches!(t.effect, Effect::Alter | Effect::RetypeColumn))
}

fn make_unknown(assessment: &mut Assessment) {
    if std::mem::replace(&mut assessment.unknown_reach, true) {
        return;
    }
    if assessment.level < RiskLevel::High {
        (assessment.operation, assessment.level) = (Operation::FunctionCall, RiskLevel::High);
        assessment.reasons.clear();
    }
    assessment.operations.push((Operation::FunctionCall, RiskLevel::High));
    assessment.reasons.push("it was seen to write in a way that pghold cannot trace".into());
}
