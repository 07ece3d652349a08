//! Assesses a statement's text by the rules.

use super::assessment::{Assessment, Atomicity, RiskLevel};
use super::findings::Findings;
use super::operation::Operation;
use super::{builtins, rules};
use crate::sql::{Control, Kind, Script, Statement, parameter_index};

/// Assesses a statement from its text alone, leaving out the code that its names lead to.
pub fn assess(statement: &Statement) -> Assessment {
    let mut findings = Findings::new(None);
    rules::statement(statement, &mut findings);
    findings.finish()
}

/// Assesses a statement given the text bound to its parameters, which can name a setting.
pub fn assess_bound(statement: &Statement, bound: &[Option<&str>]) -> Assessment {
    // Another use could give a parameter a type that reads the text as something else,
    // so a value counts only if the statement uses it once.
    let tokens = statement.tokens();
    let mut uses = vec![0_usize; bound.len()];
    for at in (0..tokens.len()).filter(|&at| tokens.kind(at) == Kind::Parameter) {
        match parameter_index(tokens.value(at)).and_then(|index| uses.get_mut(index)) {
            Some(count) => *count += 1,
            None => return assess(statement),
        }
    }
    let bound: Vec<_> = bound.iter().zip(uses).map(|(text, n)| text.filter(|_| n == 1)).collect();
    let mut findings = Findings::new(None);
    findings.bound = &bound;
    rules::statement(statement, &mut findings);
    findings.finish()
}

/// Assesses what a rule adds to a statement, given its CREATE RULE.
pub fn assess_rule(definition: &str) -> Assessment {
    let mut findings = Findings::new(None);
    rules::rule(definition, &mut findings);
    findings.finish()
}

/// Assesses a call of a built-in function whose arguments are not known.
pub fn assess_call(name: &str) -> Assessment {
    let mut findings = Findings::new(None);
    match builtins::function(None, name) {
        // What these do shows in the check after the statement.
        Some(builtins::Function::SetConfig | builtins::Function::Indirect) => {
            findings.note(Operation::Execute, RiskLevel::Safe, format!("it calls {name}()"))
        }
        Some(class) => rules::builtin(class, name, Default::default(), &mut findings),
        None => {}
    }
    findings.finish()
}

/// Assesses what follows from an insert into this table, if an extension's worker acts on its rows.
pub fn assess_queued(schema: &str, table: &str) -> Option<Assessment> {
    builtins::extension_object(schema, table).filter(|c| *c == builtins::Function::SendsRequest)?;
    let mut findings = Findings::new(None);
    findings.note(
        Operation::FunctionCall,
        RiskLevel::High,
        format!("each new row {}", rules::SENDS_REQUEST),
    );
    findings.atomicity(Atomicity::Irreversible);
    Some(findings.finish())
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
        findings.unknown(Operation::Execute, reason);
    }
    (findings.finish(), prepared.text.clone())
}
