//! EXPLAIN. The statement counts as run with ANALYZE, and as only planned without it.

use super::clauses::option_is_on;
use super::prepared::{declare, execute};
use super::{create, maintenance, query};
use crate::risk::assessment::RiskLevel;
use crate::risk::findings::{Findings, Timing};
use crate::risk::operation::Operation;
use crate::sql::Tokens;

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
