//! Prepared statements and cursors: PREPARE, EXECUTE and DECLARE.

use super::{dispatch, query};
use crate::risk::assessment::RiskLevel;
use crate::risk::findings::{Findings, Timing};
use crate::risk::operation::Operation;
use crate::sql::{Control, Tokens};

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
    // The shape does not say which statement has this name, so the result cannot be cached by
    // shape.
    findings.assessment.depends_on_literal = true;
    // `take` stops the recursion if the prepared statement is itself an EXECUTE.
    match findings.prepared.take() {
        Some(prepared) => match prepared.control {
            Control::Prepare(_) => {
                // The types of its parameters.
                query::expressions(prepared.tokens().group(2).unwrap_or_default(), findings);
                query::statement(prepared.tokens().following("as").unwrap_or_default(), findings);
            }
            Control::None => dispatch::statement(prepared, findings),
            // The extended protocol can prepare a COMMIT or a SET. pghold would not track its
            // effect if EXECUTE ran it.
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

/// A cursor is assessed when it is declared, by everything that fetching from it will do.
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
