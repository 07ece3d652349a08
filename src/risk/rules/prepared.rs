//! Commands that run another statement: EXPLAIN, EXECUTE and DECLARE.

use super::{create, maintenance, option_is_on, query};
use crate::risk::findings::{Findings, Timing};
use crate::risk::{Operation, RiskLevel};
use crate::sql::{Control, Tokens};

pub fn explain(mut rest: Tokens, findings: &mut Findings) {
    let starts_query = matches!(rest.bare(1), "(" | "select" | "values" | "table" | "with");
    let options = if starts_query { None } else { rest.eat_group() };
    let analyzes = match options {
        Some(options) => option_is_on(options, &["analyze", "analyse"], findings),
        None => rest.eat("analyze") || rest.eat("analyse"),
    };
    rest.eat("verbose");
    let reason =
        if analyzes { "it times a statement" } else { "it plans a statement without running it" };
    findings.note(Operation::Explain, RiskLevel::Safe, reason);
    // A prepared statement may itself be an EXPLAIN.
    let timing = if analyzes { findings.timing } else { Timing::Planned };
    findings.at(timing, |findings| match rest.bare(0) {
        "execute" => execute(rest.skip(1), findings),
        "declare" => declare(rest.skip(1), findings),
        "create" => create::create(rest.skip(1), findings),
        "refresh" => maintenance::command(rest, findings),
        _ => query::statement(rest, findings),
    });
}

/// Preparing a statement parses it, which can run a domain's check.
pub fn prepare(tokens: Tokens, findings: &mut Findings) {
    let mut parsed = Findings::new(None);
    parsed.timing = Timing::Stored(Operation::Prepare);
    query::statement(tokens.following("as").unwrap_or_default(), &mut parsed);
    findings.assessment.mentions.extend(&parsed.assessment.mentions);
}

pub fn execute(rest: Tokens, findings: &mut Findings) {
    let name = rest.value(0);
    findings.note(
        Operation::Execute,
        RiskLevel::Safe,
        format!("it runs the prepared statement {name}"),
    );
    findings.assessment.executes.get_or_insert_with(|| name.to_owned());
    // Which statement has that name is no part of the shape.
    findings.assessment.depends_on_literal = true;
    // Taking it ends the chain if what was prepared is another EXECUTE.
    match findings.prepared.take() {
        Some(prepared) => match prepared.control {
            Control::Prepare(_) => {
                // The types of its parameters.
                query::expressions(prepared.tokens().group(2).unwrap_or_default(), findings);
                query::statement(prepared.tokens().following("as").unwrap_or_default(), findings);
            }
            Control::None => super::statement(prepared, findings),
            // The protocol can prepare a COMMIT or a SET. Run this way, pghold would not follow it.
            _ => findings
                .unknown(Operation::Execute, format!("{name} changes the state of the connection")),
        },
        None if findings.timing == Timing::Planned => {}
        None => findings
            .unknown(Operation::Execute, format!("pghold cannot tell what {name} was prepared as")),
    }
    // Even a plain EXPLAIN computes the arguments.
    findings.at(Timing::Now, |findings| {
        query::expressions(rest.group(1).unwrap_or_default(), findings);
    });
}

/// A cursor is judged here by all that fetching from it will do.
pub fn declare(rest: Tokens, findings: &mut Findings) {
    findings.note(Operation::Declare, RiskLevel::Safe, "it opens a cursor");
    query::statement(rest.following("for").unwrap_or_default(), findings);
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_statement_inside_another_counts_when_it_runs() {
        crate::risk::tests::examples(
            r#"
            SAFE EXPLAIN: EXPLAIN DELETE FROM t
            SAFE EXPLAIN: EXPLAIN (ANALYZE false, COSTS) DELETE FROM t
            SAFE EXPLAIN: EXPLAIN (SELECT setval('s', 1))
            SAFE EXPLAIN: EXPLAIN VERBOSE CREATE TABLE u AS TABLE t
            SAFE EXPLAIN: EXPLAIN ANALYZE SELECT 1
            SAFE EXPLAIN: EXPLAIN EXECUTE p
            SAFE PREPARE: PREPARE p AS DELETE FROM t
            SAFE DECLARE: DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT 1
            LOW ROW LOCK: DECLARE c CURSOR FOR SELECT * FROM t FOR UPDATE
            HIGH EXECUTE: EXECUTE p
            HIGH EXECUTE: EXPLAIN ANALYZE EXECUTE p
            HIGH EXECUTE: CREATE TEMP TABLE u AS EXECUTE p
            HIGH SETVAL: EXPLAIN EXECUTE p(setval('s', 1))
            HIGH FUNCTION CALL: EXPLAIN SELECT wipe()
            HIGH FUNCTION CALL: DECLARE c CURSOR FOR SELECT wipe()
            CRITICAL DELETE: EXPLAIN (ANALYZE) DELETE FROM t
            CRITICAL DELETE: EXPLAIN (ANALYZE off, "analyze" 'ON') DELETE FROM t
            CRITICAL DELETE: EXPLAIN ANALYSE VERBOSE DELETE FROM t
            "#,
        );
    }
}
