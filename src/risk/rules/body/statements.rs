//! Assesses each statement of a body, and merges the results into the findings for the whole.

use crate::risk::assessment::{Assessment, Effect, RiskLevel, Target};
use crate::risk::findings::Findings;
use crate::risk::mentions::Mentions;
use crate::risk::operation::Operation;
use crate::risk::rules::dispatch;
use crate::sql::{Bounds, Control, Kind, Script, Statement, Syntax, Tokens};

/// How deeply nested DO blocks and EXECUTEs of constant strings are followed.
const MAX_DEPTH: usize = 4;

/// Bounds memory: an assessment is hundreds of times the size of the shortest statement.
const MAX_STATEMENTS: usize = 100_000;

pub(super) struct Body<'f, 's> {
    pub(super) findings: &'f mut Findings<'s>,
    statements: Vec<Assessment>,
}

impl<'f, 's> Body<'f, 's> {
    pub(super) fn read(findings: &'f mut Findings<'s>, read: impl FnOnce(&mut Self)) {
        let mut body = Self { findings, statements: Vec::new() };
        read(&mut body);
        let Self { findings, statements } = body;
        let targets = statements.iter().flat_map(|statement| &statement.targets);
        let temporary: foldhash::HashSet<String> = targets
            .filter(|target| target.effect == Effect::Create && in_temporary_schema(target))
            .map(|target| target.name.name.clone())
            .collect();
        // Temporary tables that the body creates cannot be looked up yet, so match them by name. If
        // a name resolves to a permanent table instead, measuring the statement's effect will show
        // it.
        let is_temporary = |target: &Target| {
            temporary.contains(&target.name.name)
                && (target.name.schema.is_none() || in_temporary_schema(target))
        };
        for mut statement in statements {
            let Assessment { targets, beyond_targets, .. } = &statement;
            if !beyond_targets && !targets.is_empty() && targets.iter().all(is_temporary) {
                statement.relevel(|level| level.min(RiskLevel::Low));
                statement.targets.clear();
            }
            findings.include(statement);
        }
    }

    pub(super) fn split(&mut self, text: &str) -> Vec<Statement> {
        let statements = MAX_STATEMENTS.saturating_sub(self.statements.len());
        let bounds = Bounds { statements, ..Bounds::NONE };
        let script = Script::parse_within(text.as_bytes(), Syntax::default(), bounds);
        let Some(script) = script.ok().filter(|_| self.findings.depth < MAX_DEPTH) else {
            self.findings.unknown(Operation::DynamicSql, "pghold cannot read its code");
            return Vec::new();
        };
        if script.statements.iter().any(Statement::has_ambiguous_quote) {
            self.needs_guard("how its code reads depends on standard_conforming_strings");
        }
        script.statements
    }

    pub(super) fn sql(&mut self, text: &str) {
        for statement in self.split(text) {
            if statement.control == Control::SetConstraints {
                self.needs_guard("it can fire deferred triggers");
            }
            let mut inner = Findings::new(None);
            inner.depth = self.findings.depth + 1;
            dispatch::statement(&statement, &mut inner);
            self.statements.push(inner.finish());
        }
    }

    /// Assesses an expression as a SELECT, since in PL/pgSQL it may have its own FROM.
    pub(super) fn select(&mut self, expression: Tokens) {
        if !expression.is_empty() {
            self.sql(&format!("SELECT {}", expression.render()));
        }
    }

    /// Records something that looks harmless but may not be. The level stays SAFE, but the code no
    /// longer counts as a pure read, so it runs under the read-only guard.
    pub(super) fn needs_guard(&mut self, reason: &str) {
        self.findings.note(Operation::Execute, RiskLevel::Safe, reason);
    }

    /// Mentions every word in these tokens' strings, since dynamic SQL may run any of them.
    pub(super) fn mention_words_in_strings(&mut self, tokens: Tokens) {
        for at in (0..tokens.len()).filter(|&at| tokens.kind(at) == Kind::String) {
            self.findings.assessment.mentions.extend(&Mentions::spelled(tokens.value(at)));
        }
    }
}

fn in_temporary_schema(target: &Target) -> bool {
    target.name.schema.as_deref() == Some("pg_temp")
}
