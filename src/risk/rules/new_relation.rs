//! What CREATE and SELECT INTO share: recording a new relation, temporary or not.

use crate::risk::assessment::{Effect, RiskLevel, Target};
use crate::risk::findings::Findings;
use crate::risk::operation::{ObjectType, Operation};
use crate::sql::{ObjectName, Tokens};

pub fn relation(
    operation: Operation,
    mut name: ObjectName,
    temporary: bool,
    replaces: bool,
    findings: &mut Findings,
) {
    if temporary || name.schema.as_deref() == Some("pg_temp") {
        let reason = format!("it creates {}, which is temporary", name.name);
        findings.change(operation, RiskLevel::Low, reason);
        name.schema = Some("pg_temp".to_owned());
    } else {
        let verb = if replaces { "creates or replaces" } else { "creates" };
        findings.note(operation, RiskLevel::High, format!("it {verb} {name}"));
    }
    findings.target(Target::relation(name, Effect::Create));
}

/// Assesses SELECT INTO. `rest` is what follows INTO.
pub fn select_into(mut rest: Tokens, findings: &mut Findings) {
    // The table may itself be called `temp`.
    let mut after = rest;
    let mut temporary = eat_persistence(&mut after);
    if after.eat("table") || after.is_name(0) {
        rest = after;
    } else {
        temporary = false;
    }
    match rest.eat_name() {
        Some(name) => {
            relation(Operation::Create(ObjectType::Table), name, temporary, false, findings)
        }
        None => findings.unreadable(Operation::Create(ObjectType::Table)),
    }
}

/// Moves past TEMPORARY, UNLOGGED and the like. Returns whether the object is temporary.
pub fn eat_persistence(rest: &mut Tokens) -> bool {
    let _ = rest.eat("local") || rest.eat("global");
    let temporary = rest.eat("temp") || rest.eat("temporary");
    if !temporary {
        rest.eat("unlogged");
    }
    temporary
}
