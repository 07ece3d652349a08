//! A message with its assessments and decisions: all that is known before it runs.

use super::statement::{AssessedStatement, Observed, Treatment};
use crate::gate::caller::Caller;
use crate::gate::transaction::state::CatalogView;
use crate::policy::{Decision, Policy};
use crate::risk::{
    self, Assessment, Atomicity, CodeMap, FIRST_USER_OID, Mentions, Operation, Reached, RiskLevel,
    Totals, Via,
};
use crate::sql::{Control, Script, Statement};
use crate::store::Context;
use crate::upstream::Bound;

/// Objects that a summary names.
const NAMED_OBJECTS: usize = 3;

pub struct AssessedMessage<'a> {
    pub script: &'a Script,
    /// The statements still to run.
    pub steps: Vec<AssessedStatement<'a>>,
    /// The bound values, by type, as text.
    pub parameters: Vec<(u32, Option<Vec<u8>>)>,
    /// Known once an operator may be asked, unless the message cannot be edited.
    pub context: Option<Context>,
}

/// What decides whether a step that only seems to read can be sent as it is.
pub struct ConnectionFacts<'a> {
    pub known: &'a CatalogView,
    pub bound: &'a Bound,
    pub cursors_run_code: bool,
    /// `None` while the guard may be tried.
    pub observed: Option<Observed>,
}

impl<'a> AssessedMessage<'a> {
    /// From the text alone.
    pub fn new(
        script: &'a Script,
        statements: &'a [Statement],
        caller: &Caller,
        policy: &Policy,
    ) -> Self {
        let step = |statement| {
            AssessedStatement::new(statement, |assessment| caller.decide(policy, assessment))
        };
        let steps = statements.iter().map(step).collect();
        Self { script, steps, parameters: Vec::new(), context: None }
    }

    /// Whether every step is allowed, and none is to be inspected.
    pub fn is_harmless(&self) -> bool {
        self.steps.iter().all(|step| step.is_plain() && step.treatment != Treatment::Inspected)
    }

    /// Whether a LOCK or a SET that needs a decision comes before its first query.
    pub fn is_decided_before_any_query(&self) -> bool {
        let mut leading = self.steps.iter().take_while(|step| !step.is_query());
        leading.any(|step| step.is_lock() || step.treatment == Treatment::Inspected)
    }

    /// Guards the reads that can reach code, or has them inspected where a guard would not do.
    pub fn expose(&mut self, facts_known: &ConnectionFacts<'_>) {
        let code = &facts_known.known.survey.code;
        let types = facts_known.bound.parameters.iter().map(|parameter| parameter.type_oid);
        let types: Vec<u32> =
            types.filter(|oid| *oid >= FIRST_USER_OID && code.type_exposure(*oid).code).collect();
        let (mut after_ddl, mut cursors_run_code) = (false, facts_known.cursors_run_code);
        for step in &mut self.steps {
            let mentions = &step.written.mentions;
            let by_type = types.iter().map(|oid| code.type_exposure(*oid));
            let exposure = by_type.fold(code.exposure(mentions), |all, one| all | one);
            step.types.clone_from(&types);
            let unsure = !mentions.is_empty() && (after_ddl || facts_known.known.doubtful);
            if exposure.code || unsure || (cursors_run_code && step.written.moves_cursor()) {
                let spelled = exposure.dynamic && spells_hazard(code, step, facts_known.bound);
                step.observed = if spelled { Observed::WroteElsewhere } else { step.observed };
                let hazard = exposure.hazard || spelled;
                // Read-only would stop a row lock or a nextval of the statement's own.
                let guardable = step.treatment == Treatment::Plain
                    && step.written.level == RiskLevel::Safe
                    && !hazard;
                step.treatment = if guardable { Treatment::Guarded } else { Treatment::Inspected };
                cursors_run_code = true;
            }
            after_ddl |= step.written.changes_catalog();
        }
        // A message is judged whole, so no step may be left to show itself as it runs.
        if facts_known.observed.is_some() || !self.is_harmless() {
            let guarded = self.steps.iter_mut().filter(|step| step.treatment == Treatment::Guarded);
            guarded.for_each(|step| step.treatment = Treatment::Inspected);
        }
        let inspected = self.steps.iter_mut().filter(|step| step.treatment == Treatment::Inspected);
        inspected.for_each(|step| {
            step.observed = step.observed.max(facts_known.observed.unwrap_or_default())
        });
    }

    /// Where a step stands in the message as it was sent, counted from 0.
    pub fn position(&self, index: usize) -> usize {
        self.script.statements.len() - self.steps.len() + index
    }

    /// Decides the steps again, with the row limits applied to all of them together.
    pub fn count_together(&mut self, caller: &Caller, policy: &Policy) {
        let mut totals = Totals::default();
        totals.add(self.tables());
        for step in self.steps.iter_mut().filter(|step| step.assessment.facts.is_some()) {
            step.assessment.count_with(&totals, &policy.limits);
            step.decision = caller.decide(policy, &step.assessment);
        }
    }

    /// The first of the steps at the highest level.
    pub fn top(&self) -> Option<&AssessedStatement<'a>> {
        self.steps.iter().rev().max_by_key(|step| step.assessment.level)
    }

    pub fn level(&self) -> RiskLevel {
        self.top().map_or(RiskLevel::Safe, |step| step.assessment.level)
    }

    pub fn operation(&self) -> risk::Operation {
        self.top().map_or(Operation::Empty, |step| step.assessment.operation)
    }

    pub fn block_reason(&self) -> Option<&str> {
        self.steps.iter().find_map(|step| match &step.decision {
            Decision::Block { reason } => Some(reason.as_str()),
            _ => None,
        })
    }

    pub fn needs_approval(&self) -> bool {
        self.steps.iter().any(|step| matches!(step.decision, Decision::Approve { .. }))
    }

    pub fn needs_snapshot(&self) -> bool {
        self.steps.iter().any(AssessedStatement::needs_snapshot)
    }

    pub fn is_unbounded(&self) -> bool {
        self.steps.iter().any(AssessedStatement::is_unbounded)
    }

    /// Whether it does nothing that its snapshot leaves out and a rollback would not undo.
    pub fn is_all_saved(&self) -> bool {
        let saved = |step: &AssessedStatement<'_>| {
            step.is_saved() && step.assessment.atomicity == Atomicity::Transactional
        };
        self.steps
            .iter()
            .all(|step| saved(step) || step.is_lock() || step.assessment.level < RiskLevel::High)
    }

    /// The lasting relations that the message changes.
    pub fn tables(&self) -> impl Iterator<Item = &Reached> {
        self.steps.iter().flat_map(|step| step.assessment.permanent_tables())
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
        if self.steps.len() > 1 {
            summary += &format!(" (one of {} statements)", self.steps.len());
        }
        summary
    }

    /// Of the steps that do not simply run, the gravest first.
    pub fn reasons(&self) -> Vec<String> {
        let mut reasons: Vec<String> = Vec::new();
        let mut by_level: Vec<&AssessedStatement> =
            self.steps.iter().filter(|step| !step.is_plain()).collect();
        by_level.sort_by_key(|step| std::cmp::Reverse(step.assessment.level));
        let mut seen = std::collections::HashSet::new();
        for reason in by_level.iter().flat_map(|step| &step.assessment.reasons) {
            if seen.insert(reason) {
                reasons.push(reason.clone());
            }
        }
        reasons
    }
}

/// Whether the text that a statement hands to dynamic SQL may name something that the guard cannot contain.
fn spells_hazard(code: &CodeMap, step: &AssessedStatement<'_>, bound: &Bound) -> bool {
    let values = bound.parameters.iter().filter_map(|parameter| parameter.value.as_deref());
    let texts = step.source.iter().chain([&step.statement.text]).map(String::as_bytes);
    texts
        .chain(values)
        .any(|text| code.exposure(&Mentions::spelled(&String::from_utf8_lossy(text))).hazard)
}

/// The targets that come off worst, qualified where the catalog knows them.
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
