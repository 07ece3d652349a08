//! COPY, by its direction and by what is at the other end.

use super::clauses::eat_relation;
use super::{query, writes};
use crate::risk::assessment::{Atomicity, Effect, RiskLevel};
use crate::risk::findings::Findings;
use crate::risk::operation::Operation;
use crate::sql::Tokens;

pub fn copy(mut rest: Tokens, findings: &mut Findings) {
    rest.eat("binary");
    if let Some(source) = rest.eat_group() {
        findings.note(Operation::CopyTo, RiskLevel::Safe, "it only reads");
        query::statement(source, findings);
    } else if let Some(mut target) = eat_relation(&mut rest, Effect::Insert) {
        target.columns = rest.eat_group().map(writes::column_list).unwrap_or_default();
        if rest.is(0, "to") {
            findings.note(Operation::CopyTo, RiskLevel::Safe, "it only reads");
            findings.read(target.name);
        } else {
            findings.change(
                Operation::CopyFrom,
                RiskLevel::High,
                format!("it adds rows to {}", target.name),
            );
            findings.target(target);
        }
    }
    if let Some(filter) = rest.following("where") {
        query::expressions(filter, findings);
    }
    if !rest.eat("to") && !rest.eat("from") {
        findings.unreadable(Operation::CopyFrom);
    } else if rest.is(0, "program") {
        findings.note(
            Operation::CopyProgram,
            RiskLevel::Critical,
            "it runs a program on the server",
        );
        findings.assessment.unknown_reach = true;
        findings.atomicity(Atomicity::Irreversible);
    } else if !matches!(rest.bare(0), "stdin" | "stdout") {
        findings.note(
            Operation::ServerFileAccess,
            RiskLevel::Critical,
            "it opens a file on the server",
        );
        findings.atomicity(Atomicity::Irreversible);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn copy_is_judged_by_direction_and_endpoint() {
        crate::risk::tests::examples(
            "
            SAFE COPY TO: COPY t (a, b) TO STDOUT WITH (FORMAT csv)
            SAFE COPY TO: COPY (SELECT * FROM t) TO STDOUT
            HIGH COPY FROM: COPY BINARY t FROM STDIN
            HIGH FUNCTION CALL: COPY (SELECT wipe()) TO STDOUT
            CRITICAL DELETE: COPY (DELETE FROM t RETURNING *) TO STDOUT
            CRITICAL SERVER FILE ACCESS: COPY t TO 'stdout'
            CRITICAL SERVER FILE ACCESS: COPY t FROM 'f'
            CRITICAL COPY PROGRAM: COPY (SELECT 1) TO PROGRAM 'true'
            ",
        );
    }
}
