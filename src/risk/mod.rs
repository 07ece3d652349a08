//! Statement and catalog facts to assessment. Pure.
//!
//! What the rules cannot follow is at least HIGH, with unknown reach. See docs/risk-levels.md.

mod assessment;
mod builtins;

mod facts;
mod findings;
mod operation;
mod refine;
mod rules;
#[cfg(test)]
mod tests;

pub use assessment::*;
pub use facts::*;
pub use operation::{Operation, operations};
pub use refine::{Limits, apply_limits, refine};

use crate::sql::{Control, Script, Statement};
use findings::Findings;

/// Assesses a statement from its text alone.
pub fn assess(statement: &Statement) -> Assessment {
    let mut findings = Findings::new(None);
    rules::statement(statement, &mut findings);
    findings.finish()
}

/// Assesses `statement`, whose `Assessment::executes` named a prepared
/// statement. `source` is that statement's text in `pg_prepared_statements`:
/// the statement itself, or a whole message that holds its PREPARE. Also gives
/// the text of what would run.
pub fn assess_execute(statement: &Statement, source: &Script) -> (Assessment, String) {
    let unresolved = assess(statement);
    let prepares = |candidate: &&Statement| match (&candidate.control, &source.statements[..]) {
        (Control::Prepare(name), _) => Some(name) == unresolved.executes.as_ref(),
        (_, statements) => statements.len() == 1,
    };
    // A message can prepare one name twice, and its text does not say which is in force.
    let mut candidates = source.statements.iter().filter(prepares);
    let (Some(prepared), None) = (candidates.next(), candidates.next()) else {
        let texts: Vec<&str> = source.statements.iter().map(|s| s.text.as_str()).collect();
        return (unresolved, texts.join("; "));
    };
    let mut findings = Findings::new(Some(prepared));
    rules::statement(statement, &mut findings);
    if source.statements.iter().any(Statement::has_ambiguous_quote) {
        let reason = "what was prepared depends on standard_conforming_strings at the time";
        findings.unknown("EXECUTE", reason);
    }
    (findings.finish(), prepared.text.clone())
}
