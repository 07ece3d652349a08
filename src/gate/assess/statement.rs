//! One statement of a message: its assessment, its decision, and how it will be run.

use std::collections::HashMap;

use crate::catalog;
use crate::gate::execute::measure;
use crate::gate::fast_path::moves_transaction;
use crate::policy::{Decision, Policy};
use crate::risk::{
    self, Assessment, Atomicity, CodeMap, Effect, Facts, Operation, Reached, RiskLevel, Via,
};
use crate::sql::Statement;
use crate::upstream::{Bound, Session, SessionError};

pub const PLAINLY: Decision = Decision::Allow { max_rows: None, snapshot: false };

pub struct AssessedStatement<'a> {
    pub statement: &'a Statement,
    /// From the text, taking the functions that it calls to be harmless.
    pub written: Assessment,
    /// With all that the catalog has added.
    pub assessment: Assessment,
    /// The text of the prepared statement or the cursor that it runs.
    pub source: Option<String>,
    /// The types of its parameters that lead to code.
    pub types: Vec<u32>,
    pub treatment: Treatment,
    pub observed: Observed,
    pub decision: Decision,
    /// By table and effect, the counts that an earlier statement of the message can change.
    pub counts: HashMap<(u32, Effect), Count>,
}

/// What is left of a count that was taken before the earlier statements had run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    AtMost,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// It is sent as it is.
    Plain,
    /// It can reach code, and runs under the read-only guard.
    Guarded,
    /// The catalog says how far it reaches, and what it does is measured.
    Inspected,
}

/// What an earlier run has shown of a statement, whatever its code seems to say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Observed {
    #[default]
    None,
    /// It tried to write under the guard.
    TriedToWrite,
    /// It changed a table that its code does not show.
    WroteElsewhere,
}

impl<'a> AssessedStatement<'a> {
    pub fn new(statement: &'a Statement, decide: impl Fn(&Assessment) -> Decision) -> Self {
        let mut step = Self::assessed(statement, risk::assess(statement), decide);
        // Only the server can say what the name stands for.
        if step.written.executes.is_some() {
            step.treatment = Treatment::Inspected;
        }
        step
    }

    pub fn assessed(
        statement: &'a Statement,
        written: Assessment,
        decide: impl Fn(&Assessment) -> Decision,
    ) -> Self {
        let inspected = written.level >= RiskLevel::High || written.changes_catalog();
        Self {
            statement,
            source: None,
            types: Vec::new(),
            treatment: if inspected { Treatment::Inspected } else { Treatment::Plain },
            observed: Observed::None,
            counts: HashMap::new(),
            decision: decide(&written),
            assessment: written.clone(),
            written,
        }
    }

    /// Allowed with no strings attached.
    pub fn is_plain(&self) -> bool {
        self.decision == PLAINLY
    }

    /// Lets it run as it is, unchecked.
    pub fn allow(&mut self) {
        (self.decision, self.treatment) = (PLAINLY, Treatment::Plain);
    }

    pub fn is_lock(&self) -> bool {
        self.statement.tokens().is(0, "lock")
    }

    /// False for the commands that Postgres runs without taking the transaction's MVCC snapshot.
    pub fn is_query(&self) -> bool {
        let command = self.statement.tokens().bare(0);
        !matches!(command, "lock" | "set" | "reset" | "show" | "listen" | "unlisten" | "notify")
            && !moves_transaction(&self.statement.control)
    }

    pub fn needs_block(&self) -> bool {
        let watched =
            || measure::is_worthwhile(&self.assessment) || self.assessment.changes_catalog();
        !self.is_plain()
            || self.treatment == Treatment::Guarded
            || (self.treatment == Treatment::Inspected && watched())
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

    /// Whether a snapshot of its message holds what it does.
    pub fn is_saved(&self) -> bool {
        let held = self.treatment == Treatment::Inspected && !self.is_plain() && !self.is_lock();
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

    /// The lasting relations that its own text names.
    pub fn own_tables(&self) -> impl Iterator<Item = &Reached> {
        let in_text = |table: &Reached| {
            self.written.targets.iter().any(|target| target.name.name == table.name)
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
        written: &Assessment,
        bound: Option<&Bound>,
    ) -> Result<(Assessment, Facts), SessionError> {
        let estimate = bound.map(|bound| (self.statement, bound));
        let (mut assessment, facts) =
            catalog::reach_through_code(session, code, written, &self.types, estimate).await?;
        if self.observed == Observed::WroteElsewhere
            || (self.observed == Observed::TriedToWrite && assessment.level == RiskLevel::Safe)
        {
            make_unknown(&mut assessment);
        }
        Ok((assessment, facts))
    }

    /// From now on its reach counts as unknown.
    pub fn distrust(&mut self) {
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
