//! CREATE. A temporary table, view or sequence is LOW, unless it stores a function call that a
//! later read would run unnoticed.

use super::clauses::eat_relation;
use super::new_relation::{eat_persistence, relation};
use super::{prepared, query};
use crate::risk::assessment::{Atomicity, Effect, ObjectKind, RiskLevel, Target};
use crate::risk::findings::{Findings, Timing};
use crate::risk::mentions::Usage;
use crate::risk::operation::{ObjectType, Operation};
use crate::sql::{ObjectName, Tokens};

pub fn create(mut rest: Tokens, findings: &mut Findings) {
    let replaces = rest.eat("or replace");
    let temporary = eat_persistence(&mut rest);
    while ["unique", "recursive", "constraint", "default", "trusted"].iter().any(|w| rest.eat(w)) {}
    let Some(object) = ObjectType::eat(&mut rest) else { return findings.unknown_command() };
    let operation = Operation::Create(object);
    if object == ObjectType::Index {
        return index(rest, findings);
    }
    rest.eat("if not exists");
    if object.belongs_to_table() {
        // HIGH even on a temporary table, because it is code that later statements run.
        let attached = rest.following(if object == ObjectType::Rule { "to" } else { "on" });
        let Some(table) = attached.and_then(|mut t| eat_relation(&mut t, Effect::Alter)) else {
            return findings.unreadable(operation);
        };
        let reason = format!("it changes what statements on {} do", table.name);
        findings.note(operation, RiskLevel::High, reason);
        return findings.target(table);
    }
    let name = eat_object_name(object, &mut rest);
    if object.kind() != ObjectKind::Relation {
        let verb = if replaces { "creates or replaces" } else { "creates" };
        findings.note(operation, RiskLevel::High, describe(verb, object, name.as_ref()));
        if let Some(name) = name {
            findings
                .target(Target { kind: object.kind(), ..Target::relation(name, Effect::Create) });
        }
        match object {
            ObjectType::Database | ObjectType::Tablespace | ObjectType::Subscription => {
                findings.atomicity(Atomicity::OutsideTransaction);
            }
            ObjectType::Domain => findings.at(Timing::Stored(operation), |f| definition(rest, f)),
            _ => {}
        }
        return;
    }
    let Some(name) = name else { return findings.unreadable(operation) };
    relation(operation, name, temporary, replaces, findings);
    match (object, rest.following("as")) {
        (ObjectType::Sequence, _) => owned_by(rest, findings),
        (ObjectType::View, Some(body)) => {
            findings.at(Timing::Stored(operation), |f| query::statement(body, f))
        }
        (_, Some(mut body)) => match body.eat("execute") {
            true => prepared::execute(body, findings),
            false => query::statement(body, findings),
        },
        (_, None) => findings.at(Timing::Stored(operation), |f| table(operation, rest, f)),
    }
}

/// Casts, operators and a few others have no name of the usual kind.
pub fn eat_object_name(object: ObjectType, rest: &mut Tokens) -> Option<ObjectName> {
    let unnamed = object == ObjectType::Operator || rest.is(0, "authorization");
    if unnamed { None } else { rest.eat_name() }
}

pub fn describe(verb: &str, object: ObjectType, name: Option<&ObjectName>) -> String {
    let kind = object.words().to_ascii_lowercase();
    match name {
        Some(name) => format!("it {verb} the {kind} {name}"),
        None => format!("it {verb} the {kind}"),
    }
}

fn table(operation: Operation, mut rest: Tokens, findings: &mut Findings) {
    let mut parents = Vec::new();
    if rest.eat("partition of") {
        parents.extend(rest.eat_name());
    } else if rest.eat("of") {
        rest.eat_name();
    }
    for element in rest.eat_group().unwrap_or_default().split(",") {
        definition(element, findings);
    }
    if rest.eat("inherits") {
        parents.extend(
            rest.eat_group().unwrap_or_default().split(",").filter_map(|mut p| p.eat_name()),
        );
    }
    for parent in parents {
        findings.change(
            operation,
            RiskLevel::High,
            format!("its rows will count as rows of {parent}"),
        );
        findings.target(Target { only: true, ..Target::relation(parent, Effect::Alter) });
    }
    partition_bounds(rest, findings);
    groups(rest.following("partition by").unwrap_or_default(), findings);
}

/// Partition bounds are evaluated immediately, unlike the rest of a table's definition.
pub fn partition_bounds(rest: Tokens, findings: &mut Findings) {
    let bounds = rest.following("for values").unwrap_or_default().before("partition by");
    findings.at(Timing::Now, |findings| groups(bounds, findings));
}

fn groups(tokens: Tokens, findings: &mut Findings) {
    for group in tokens.top().filter_map(|at| tokens.group(at)) {
        query::expressions(group, findings);
    }
}

/// Assesses the expressions in the definition of a column, a constraint or a domain.
pub fn definition(tokens: Tokens, findings: &mut Findings) {
    let starts = |&at: &usize| matches!(tokens.bare(at), "default" | "check" | "as" | "using");
    // Its type may be a domain with a check, and LIKE brings another table's expressions.
    let usage = if tokens.is(0, "like") { Usage::Spelled } else { Usage::Word };
    for at in tokens.top().take_while(|at| !starts(at)).filter(|&at| tokens.is_name(at)) {
        findings.mention(usage, None, tokens.value(at));
    }
    let constraint = tokens.skip(if tokens.is(0, "constraint") { 2 } else { 0 });
    if constraint.has(0, "exclude using") || constraint.has(0, "exclude (") {
        groups(constraint, findings);
    } else if let Some(at) = tokens.top().find(starts) {
        query::expressions(tokens.skip(at), findings);
    }
}

/// OWNED BY makes the table a target, since the sequence will be dropped with it.
pub fn owned_by(rest: Tokens, findings: &mut Findings) {
    let column = rest.following("owned by").unwrap_or_default();
    if let Some(table) = column.slice(0, column.name_end(0).saturating_sub(2)).eat_name() {
        findings.target(Target { only: true, ..Target::relation(table, Effect::Alter) });
    }
}

fn index(rest: Tokens, findings: &mut Findings) {
    if rest.is(0, "concurrently") {
        findings.atomicity(Atomicity::OutsideTransaction);
    }
    let mut rest = rest.following("on").unwrap_or_default();
    let Some(table) = eat_relation(&mut rest, Effect::Alter) else {
        return findings.unreadable(Operation::Create(ObjectType::Index));
    };
    findings.change(
        Operation::Create(ObjectType::Index),
        RiskLevel::High,
        format!("it indexes {}", table.name),
    );
    findings.target(table);
    groups(rest.before("where"), findings);
    query::expressions(rest.following("where").unwrap_or_default(), findings);
}

#[cfg(test)]
mod tests {
    #[test]
    fn creating_is_high_unless_it_is_temporary_and_inert() {
        crate::risk::tests::examples(
            "
            LOW CREATE TABLE: CREATE TEMP TABLE t (id serial, name vector(3) DEFAULT lower('A') REFERENCES u(id))
            LOW CREATE TABLE: CREATE TABLE pg_temp.t AS SELECT * FROM u WITH NO DATA
            LOW CREATE VIEW: CREATE OR REPLACE TEMP RECURSIVE VIEW v(a) AS SELECT 1
            HIGH CREATE VIEW: CREATE TEMP VIEW v AS SELECT wipe()
            HIGH CREATE TABLE: CREATE TEMP TABLE t (a int CHECK (wipe()))
            HIGH CREATE TABLE: CREATE TEMP TABLE t (a int DEFAULT wipe() REFERENCES exclude (a))
            HIGH CREATE TABLE: CREATE TEMP TABLE t () INHERITS (u)
            HIGH CREATE TABLE: CREATE UNLOGGED TABLE IF NOT EXISTS t ()
            HIGH FUNCTION CALL: CREATE TEMP TABLE t AS SELECT wipe()
            HIGH CREATE INDEX: CREATE UNIQUE INDEX CONCURRENTLY ON t USING btree (lower(a))
            HIGH CREATE FUNCTION: CREATE FUNCTION pg_temp.f() RETURNS void BEGIN ATOMIC DELETE FROM t; END
            HIGH CREATE RULE: CREATE RULE r AS ON INSERT TO t DO (DELETE FROM u; DELETE FROM v)
            HIGH CREATE ROLE: CREATE USER mapping
            CRITICAL DELETE: CREATE TEMP TABLE u AS WITH d AS (DELETE FROM t RETURNING *) TABLE d
            CRITICAL SERVER FILE ACCESS: CREATE TEMP VIEW v AS SELECT pg_read_file('f')
            ",
        );
    }
}
