//! What pghold concludes about one statement.

use serde::{Deserialize, Serialize};

use super::{Facts, Mentions, Operation, Reached};
use crate::sql::ObjectName;

/// A statement can have any number of findings; an operator reads a few.
pub(super) const MAX_REASONS: usize = 12;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum RiskLevel {
    Safe,
    Low,
    Medium,
    High,
    ImpactCritical,
    Critical,
}

impl RiskLevel {
    pub const ALL: [Self; 6] =
        [Self::Safe, Self::Low, Self::Medium, Self::High, Self::ImpactCritical, Self::Critical];

    pub fn name(self) -> &'static str {
        match self {
            Self::Safe => "SAFE",
            Self::Low => "LOW",
            Self::Medium => "MEDIUM",
            Self::High => "HIGH",
            Self::ImpactCritical => "IMPACT_CRITICAL",
            Self::Critical => "CRITICAL",
        }
    }

    pub fn tier(self) -> &'static str {
        match self {
            Self::Safe | Self::Low | Self::Medium => "safe",
            Self::High | Self::ImpactCritical => "dangerous",
            Self::Critical => "destructive",
        }
    }
}

impl std::fmt::Display for RiskLevel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug)]
pub struct Assessment {
    pub level: RiskLevel,
    /// The operation that set the level.
    pub operation: Operation,
    /// Everything the statement does, nested statements included, each with its own level.
    pub operations: Vec<(Operation, RiskLevel)>,
    /// Why, in words for the operator. Never empty.
    pub reasons: Vec<String>,
    /// The objects that it changes.
    pub targets: Vec<Target>,
    /// The relations that it only reads.
    pub reads: Vec<ObjectName>,
    /// The command is not one that pghold knows.
    pub unknown_command: bool,
    /// It runs code whose writes `targets` does not list.
    pub unknown_reach: bool,
    /// The functions and operators that it calls and that are not built in.
    pub unknown_calls: Vec<ObjectName>,
    /// Some of its risk is not a change to `targets`, and remains even if they are temporary.
    pub beyond_targets: bool,
    /// It is code with an exception handler that could swallow the guard's error.
    pub swallows_errors: bool,
    pub mentions: Mentions,
    pub atomicity: Atomicity,
    /// The prepared statement that it runs, which decides the real assessment.
    pub executes: Option<String>,
    /// A literal's value took part, so the assessment does not hold for the whole shape.
    pub depends_on_literal: bool,
    /// What the catalog said; `None` before `refine`.
    pub facts: Option<Facts>,
}

impl Assessment {
    /// Whether it, or code that it runs, has this operation.
    pub fn does(&self, operation: Operation) -> bool {
        self.operations.iter().any(|(known, _)| *known == operation)
    }

    /// Whether it may change what names mean.
    pub fn changes_catalog(&self) -> bool {
        self.unknown_reach
            || self.targets.iter().any(|target| target.effect == Effect::Create)
            || self.operations.iter().any(|(operation, _)| operation.changes_catalog())
    }

    /// Whether it can run a function, a trigger or a rule that is not known to be harmless.
    pub fn runs_code(&self) -> bool {
        let has_code = |facts: &Facts| {
            facts.unread_code || !facts.routines.is_empty() || !facts.unknown.is_empty()
        };
        self.unknown_reach || self.facts.as_ref().is_some_and(has_code)
    }

    pub fn moves_cursor(&self) -> bool {
        matches!(self.operation, Operation::Fetch | Operation::Move)
    }

    /// The relations that it changes, without the connection's temporary ones.
    pub fn permanent_tables(&self) -> impl Iterator<Item = &Reached> {
        self.facts.iter().flat_map(|facts| &facts.tables).filter(|table| !table.temporary)
    }

    /// The first operation at the highest level names the statement.
    pub(super) fn record(&mut self, operation: Operation, level: RiskLevel) {
        if level > self.level || self.operations.is_empty() {
            (self.operation, self.level) = (operation, level);
        }
        match self.operations.iter_mut().find(|known| known.0 == operation) {
            Some(known) => known.1 = known.1.max(level),
            None => self.operations.push((operation, level)),
        }
    }

    pub(super) fn relevel(&mut self, new: impl Fn(RiskLevel) -> RiskLevel) {
        let levels = self.operations.iter_mut().map(|(_, level)| {
            *level = new(*level);
            *level
        });
        self.level = levels.max().unwrap_or(self.level);
    }

    /// For when there is no catalog to say what the functions that it calls do.
    pub fn distrust_calls(&mut self) {
        if self.level == RiskLevel::Safe && !self.unknown_calls.is_empty() {
            self.reasons.clear();
        }
        for name in self.unknown_calls.clone().into_iter().take(MAX_REASONS) {
            self.record(Operation::FunctionCall, RiskLevel::High);
            (self.unknown_reach, self.beyond_targets) = (true, true);
            self.reasons.push(format!("it calls {name}, which is not built in and so might write"));
        }
    }

    /// Adds what some code that it runs does. `origin` names that code for the operator.
    pub fn add_code(&mut self, mut code: Assessment, origin: &str) {
        // A sequence value or a row lock on the way adds nothing to a write.
        let least = if self.level >= RiskLevel::High { RiskLevel::High } else { RiskLevel::Low };
        code.operations.retain(|(_, level)| *level >= least);
        if code.level >= least {
            if self.level == RiskLevel::Safe {
                self.reasons.clear();
            }
            let room = (2 * MAX_REASONS).saturating_sub(self.reasons.len());
            self.reasons.extend(code.reasons.iter().take(room).map(|r| format!("{origin}: {r}")));
        }
        self.absorb(code);
    }

    /// All but its reasons, the relations that it reads and its mentions.
    pub(super) fn absorb(&mut self, code: Assessment) {
        if !code.operations.is_empty() {
            self.record(code.operation, code.level);
        }
        code.operations.into_iter().for_each(|(operation, level)| self.record(operation, level));
        let targets = code.targets.into_iter();
        self.targets.extend(targets.map(|target| Target { rows: None, in_code: true, ..target }));
        self.unknown_calls.extend(code.unknown_calls);
        self.unknown_reach |= code.unknown_reach;
        self.beyond_targets |= code.beyond_targets;
        // Within code, what needs to run outside a transaction can only fail.
        self.atomicity = self.atomicity.max(code.atomicity.min(Atomicity::Irreversible));
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Atomicity {
    /// A rollback undoes it.
    Transactional,
    /// It runs in a transaction, but no rollback undoes it: `setval`, signalling a backend.
    Irreversible,
    /// Postgres refuses it in a transaction block: VACUUM, CREATE INDEX CONCURRENTLY.
    OutsideTransaction,
}

/// An object that a statement names and changes.
#[derive(Clone, Debug)]
pub struct Target {
    pub name: ObjectName,
    pub kind: ObjectKind,
    pub effect: Effect,
    /// ONLY: partitions and inheritance children are left alone.
    pub only: bool,
    pub cascade: bool,
    /// No filter is known to narrow the write.
    pub every_row: bool,
    /// The columns written, dropped or retyped; empty for whole rows.
    pub columns: Vec<String>,
    /// The most rows that it changes, where the text fixes that (`INSERT ... VALUES`).
    pub rows: Option<u64>,
    /// It is written by a function, a trigger or a rule, any number of times.
    pub in_code: bool,
    pub alteration: Alteration,
}

/// What an ALTER does to a target, as far as it matters for taking it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alteration {
    /// A new column, a default, or anything that is not an ALTER.
    Plain,
    /// A constraint or a switch, which partitions and children may also have of their own.
    Inheritable,
    /// A new name or schema.
    Rename,
    Other,
}

impl Target {
    pub fn relation(name: ObjectName, effect: Effect) -> Self {
        Self {
            name,
            kind: ObjectKind::Relation,
            effect,
            only: false,
            cascade: false,
            every_row: false,
            columns: Vec::new(),
            rows: None,
            in_code: false,
            alteration: Alteration::Plain,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    /// Anything in `pg_class`: a table, view, index or sequence.
    Relation,
    Schema,
    Type,
    Function,
    Other,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Create,
    /// A change of definition, rights or storage that loses no data.
    Alter,
    Insert,
    Update,
    Delete,
    Truncate,
    DropColumn,
    RetypeColumn,
    Drop,
}

impl Effect {
    /// Whether it changes some of a table's rows, and leaves the table itself.
    pub fn is_by_row(self) -> bool {
        matches!(self, Self::Insert | Self::Update | Self::Delete)
    }
}
