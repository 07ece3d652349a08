//! Collects what the rules find in one statement into an assessment. A finding can only raise the
//! risk level.

use super::assessment::{Assessment, Atomicity, Effect, MAX_REASONS, RiskLevel, Target};
use super::builtins;
use super::mentions::{Mention, Mentions, Usage};
use super::operation::Operation;
use crate::sql::{ObjectName, Statement};

/// When the code being assessed will run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Timing {
    Now,
    /// It is only planned, which can still call a function that is labelled stable or immutable.
    Planned,
    /// This operation stores it to run later, as with a view or a column default.
    Stored(Operation),
}

pub(super) struct Findings<'a> {
    pub assessment: Assessment,
    pub timing: Timing,
    /// The statement that an EXECUTE runs, where it is known.
    pub prepared: Option<&'a Statement>,
    /// The text bound to `$1`, `$2`..., where it is known.
    pub bound: &'a [Option<&'a str>],
    /// How many enclosing code bodies, such as DO blocks, the statement has.
    pub depth: usize,
    reasons: Vec<(RiskLevel, String)>,
}

impl<'a> Findings<'a> {
    pub fn new(prepared: Option<&'a Statement>) -> Self {
        let assessment = Assessment {
            level: RiskLevel::Safe,
            operation: Operation::Unknown,
            operations: Vec::new(),
            reasons: Vec::new(),
            targets: Vec::new(),
            reads: Vec::new(),
            unknown_command: false,
            unknown_reach: false,
            unknown_calls: Vec::new(),
            beyond_targets: false,
            swallows_errors: false,
            mentions: Mentions::default(),
            atomicity: Atomicity::Transactional,
            executes: None,
            depends_on_literal: false,
            facts: None,
        };
        Self {
            assessment,
            timing: Timing::Now,
            prepared,
            bound: &[],
            depth: 0,
            reasons: Vec::new(),
        }
    }

    /// Records an operation whose only risk is the change to its targets.
    pub fn change(&mut self, operation: Operation, level: RiskLevel, reason: impl Into<String>) {
        if self.timing == Timing::Planned {
            return;
        }
        self.assessment.record(operation, level);
        self.reason(level, reason.into());
    }

    fn reason(&mut self, level: RiskLevel, reason: String) {
        let reason = (level, reason);
        let peers = self.reasons.iter().filter(|known| known.0 == level).count();
        if peers < MAX_REASONS && !self.reasons.contains(&reason) {
            self.reasons.push(reason);
        }
    }

    /// Records an operation whose risk is not limited to its targets.
    pub fn note(&mut self, operation: Operation, level: RiskLevel, reason: impl Into<String>) {
        self.assessment.beyond_targets |= level >= RiskLevel::High;
        self.change(operation, level, reason);
    }

    /// Records an operation whose writes cannot be determined. It is at least HIGH.
    pub fn unknown(&mut self, operation: Operation, reason: impl Into<String>) {
        self.assessment.unknown_reach = true;
        self.at(Timing::Now, |findings| findings.note(operation, RiskLevel::High, reason));
    }

    /// Records a known command in a form that the rules cannot parse.
    pub fn unreadable(&mut self, operation: Operation) {
        self.unknown(operation, format!("pghold cannot tell what this {operation} would change"));
    }

    pub fn unknown_command(&mut self) {
        self.assessment.unknown_command = true;
        self.unknown(Operation::Unknown, "it is not a command that pghold knows");
    }

    pub fn atomicity(&mut self, atomicity: Atomicity) {
        if self.timing == Timing::Now {
            self.assessment.atomicity = self.assessment.atomicity.max(atomicity);
        }
    }

    /// Merges in the assessment of a statement that this one runs.
    pub fn include(&mut self, mut statement: Assessment) {
        for reason in std::mem::take(&mut statement.reasons) {
            self.reason(statement.level, reason);
        }
        self.assessment.mentions.extend(&statement.mentions);
        self.assessment.reads.append(&mut statement.reads);
        self.assessment.absorb(statement);
    }

    pub fn mention(&mut self, usage: Usage, schema: Option<&str>, name: &str) {
        let stored = matches!(self.timing, Timing::Stored(_));
        self.assessment.mentions.push(Mention { usage, schema, name, stored });
    }

    pub fn read(&mut self, name: ObjectName) {
        self.mention(Usage::Read, name.schema.as_deref(), &name.name);
        self.assessment.reads.push(name);
    }

    pub fn target(&mut self, target: Target) {
        if target.effect.is_by_row() {
            self.mention(Usage::Written, target.name.schema.as_deref(), &target.name.name);
        }
        if self.timing == Timing::Planned {
            return self.assessment.reads.push(target.name);
        }
        if target.name.to_string().contains(char::REPLACEMENT_CHARACTER) {
            self.unknown(
                Operation::Unknown,
                "it changes an object whose name pghold cannot decode",
            );
        }
        if target.effect > Effect::Alter && builtins::is_catalog(&target.name) {
            self.catalog_write(&target.name);
        }
        self.assessment.targets.push(target);
    }

    pub fn catalog_write(&mut self, name: &ObjectName) {
        self.note(
            Operation::CatalogWrite,
            RiskLevel::Critical,
            format!("it changes the system's {name}"),
        );
    }

    /// Runs `rule` under a different timing, then restores the current one.
    pub fn at<T>(&mut self, timing: Timing, rule: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.timing, timing);
        let result = rule(self);
        self.timing = outer;
        result
    }

    pub fn finish(self) -> Assessment {
        let Self { mut assessment, mut reasons, .. } = self;
        for names in [&mut assessment.reads, &mut assessment.unknown_calls] {
            names.sort_unstable();
            names.dedup();
        }
        // Drop reasons such as "it only reads" when something riskier was found.
        reasons.retain(|reason| reason.0 > RiskLevel::Safe || assessment.level == RiskLevel::Safe);
        reasons.sort_by_key(|reason| std::cmp::Reverse(reason.0));
        assessment.reasons = reasons.into_iter().take(MAX_REASONS).map(|r| r.1).collect();
        assessment
    }
}
