//! The statements within a function, a procedure, a DO block or a rule.
//!
//! Every one of them counts, whichever branch it is in.

mod plpgsql;

use crate::risk::findings::Findings;
use crate::risk::{Assessment, Effect, Mentions, Operation, RiskLevel, Target};
use crate::sql::{Bounds, Control, Kind, Script, Statement, Syntax, Tokens};

/// How deep DO blocks and EXECUTEs of constants are followed into one another.
const MAX_DEPTH: usize = 4;
/// An assessment takes hundreds of times the memory of the shortest statement.
const MAX_STATEMENTS: usize = 100_000;

/// What follows DO.
pub fn block(mut rest: Tokens, findings: &mut Findings) {
    findings.assessment.depends_on_literal = true;
    findings.note(Operation::Do, RiskLevel::High, "it runs a block of code");
    let (mut language, mut code) = ("plpgsql", "");
    while !rest.is_empty() {
        let part = if rest.eat("language") { &mut language } else { &mut code };
        *part = rest.value(0);
        rest = rest.skip(1);
    }
    match language {
        "plpgsql" => plpgsql(code, findings),
        _ => findings.unknown(Operation::Do, format!("pghold cannot read {language}")),
    }
}

pub fn sql(text: &str, findings: &mut Findings) {
    Body::read(findings, |body| body.sql(text));
}

/// Also reads a `BEGIN ATOMIC` or `RETURN` body.
pub fn plpgsql(text: &str, findings: &mut Findings) {
    Body::read(findings, |body| plpgsql::read(text, body));
}

/// `definition` is a CREATE RULE.
pub fn rule(definition: &str, findings: &mut Findings) {
    Body::read(findings, |body| {
        for statement in body.split(definition) {
            let tokens = statement.tokens();
            body.select(tokens.before("do").following("where").unwrap_or_default());
            let mut actions = tokens.following("do").unwrap_or_default();
            actions.eat("instead");
            if actions.after(0) == actions.len() {
                actions = actions.group(0).unwrap_or_default();
            }
            body.sql(&actions.render());
        }
    });
}

struct Body<'f, 's> {
    findings: &'f mut Findings<'s>,
    statements: Vec<Assessment>,
}

impl<'f, 's> Body<'f, 's> {
    fn read(findings: &'f mut Findings<'s>, read: impl FnOnce(&mut Self)) {
        let mut body = Self { findings, statements: Vec::new() };
        read(&mut body);
        let Self { findings, statements } = body;
        let targets = statements.iter().flat_map(|statement| &statement.targets);
        let scratch: foldhash::HashSet<String> = targets
            .filter(|target| target.effect == Effect::Create && in_temporary_schema(target))
            .map(|target| target.name.name.clone())
            .collect();
        // These tables are not there to be looked up. Should the name turn out to
        // mean a lasting one, measuring the statement shows it.
        let is_scratch = |target: &Target| {
            scratch.contains(&target.name.name)
                && (target.name.schema.is_none() || in_temporary_schema(target))
        };
        for mut statement in statements {
            let Assessment { targets, beyond_targets, .. } = &statement;
            if !beyond_targets && !targets.is_empty() && targets.iter().all(is_scratch) {
                statement.relevel(|level| level.min(RiskLevel::Low));
                statement.targets.clear();
            }
            findings.include(statement);
        }
    }

    fn split(&mut self, text: &str) -> Vec<Statement> {
        let statements = MAX_STATEMENTS.saturating_sub(self.statements.len());
        let bounds = Bounds { statements, ..Bounds::NONE };
        let script = Script::parse_within(text.as_bytes(), Syntax::default(), bounds);
        let Some(script) = script.ok().filter(|_| self.findings.depth < MAX_DEPTH) else {
            self.findings.unknown(Operation::DynamicSql, "pghold cannot read its code");
            return Vec::new();
        };
        if script.statements.iter().any(Statement::has_ambiguous_quote) {
            self.unsure("how its code reads depends on standard_conforming_strings");
        }
        script.statements
    }

    fn sql(&mut self, text: &str) {
        for statement in self.split(text) {
            if statement.control == Control::SetConstraints {
                self.unsure("it can fire deferred triggers");
            }
            let mut inner = Findings::new(None);
            inner.depth = self.findings.depth + 1;
            super::statement(&statement, &mut inner);
            self.statements.push(inner.finish());
        }
    }

    /// An expression, which in PL/pgSQL may have a FROM of its own.
    fn select(&mut self, expression: Tokens) {
        if !expression.is_empty() {
            self.sql(&format!("SELECT {}", expression.render()));
        }
    }

    /// Something that seems harmless, but must not keep the code from being guarded.
    fn unsure(&mut self, reason: &str) {
        self.findings.note(Operation::Execute, RiskLevel::Safe, reason);
    }

    /// Every word in these strings may name something that is run.
    fn spelled(&mut self, tokens: Tokens) {
        for at in (0..tokens.len()).filter(|&at| tokens.kind(at) == Kind::String) {
            self.findings.assessment.mentions.extend(&Mentions::spelled(tokens.value(at)));
        }
    }
}

fn in_temporary_schema(target: &Target) -> bool {
    target.name.schema.as_deref() == Some("pg_temp")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_is_judged_by_every_statement_in_it() {
        crate::risk::tests::examples(
            "
            HIGH DO: DO $$ BEGIN END $$
            HIGH DO: DO LANGUAGE plperl 'DELETE FROM t'
            HIGH DO: DO $$ BEGIN CREATE TEMP TABLE u (a int); DELETE FROM u; DROP TABLE u; END $$
            CRITICAL DELETE: DO $$ BEGIN CREATE TEMP TABLE u (a int); DELETE FROM public.u; END $$
            CRITICAL DELETE: DO 'BEGIN DELETE FROM t; END' LANGUAGE plpgsql
            CRITICAL DELETE: DO $$ <<a>> DECLARE n int := 1; BEGIN IF n > 0 THEN NULL; ELSIF n < 0 THEN DELETE FROM t; END IF; END $$
            CRITICAL DELETE: DO $$ BEGIN CASE 1 WHEN 2, 3 THEN NULL; ELSE LOOP DELETE FROM t; EXIT; END LOOP; END CASE; END $$
            CRITICAL DELETE: DO $$ BEGIN FOR n IN REVERSE 9..1 LOOP WHILE true LOOP DELETE FROM t; END LOOP; END LOOP; END $$
            CRITICAL DELETE: DO $$ BEGIN NULL; EXCEPTION WHEN SQLSTATE '22012' OR others THEN DELETE FROM t; END $$
            CRITICAL DELETE: DO $$ DECLARE r record; BEGIN FOR r IN DELETE FROM t RETURNING * LOOP END LOOP; END $$
            CRITICAL DELETE: DO $$ BEGIN WITH d AS (DELETE FROM t RETURNING a) SELECT a INTO STRICT x.y, z FROM d; END $$
            CRITICAL DELETE: DO $$ DECLARE c NO SCROLL CURSOR (n int) IS DELETE FROM t RETURNING 1; BEGIN END $$
            CRITICAL DELETE: DO $$ BEGIN OPEN c FOR EXECUTE 'DELETE FROM t RETURNING 1'; END $$
            CRITICAL TRUNCATE: DO $$ BEGIN EXECUTE 'DO ''BEGIN TRUNCATE t; END''' USING 1; END $$
            CRITICAL DROP SCHEMA: DO $$ #variable_conflict use_column BEGIN DROP SCHEMA s; END $$
            CRITICAL SERVER FILE ACCESS: DO $$ BEGIN RAISE NOTICE '%', 1 USING HINT = pg_read_file('f'); END $$
            CRITICAL SERVER FILE ACCESS: DO $$ BEGIN FOREACH n IN ARRAY a LOOP n[1].b = lo_export(1, 'f'); END LOOP; END $$
            ",
        );
    }
}
