//! DROP and TRUNCATE. CRITICAL where data is lost, or might be through CASCADE.

use super::clauses::{eat_relation, ends_in_cascade};
use super::create;
use crate::risk::assessment::RiskLevel::{Critical, High};
use crate::risk::assessment::{Atomicity, Effect, ObjectKind, Target};
use crate::risk::findings::Findings;
use crate::risk::operation::{ObjectType, Operation};
use crate::sql::Tokens;

pub fn drop(mut rest: Tokens, findings: &mut Findings) {
    if rest.eat("owned") {
        findings.assessment.unknown_reach = true;
        return findings.note(
            Operation::DropOwned,
            Critical,
            "it drops everything that a role owns",
        );
    }
    let Some(object) = ObjectType::eat(&mut rest) else { return findings.unknown_command() };
    if rest.eat("concurrently")
        || matches!(
            object,
            ObjectType::Database | ObjectType::Tablespace | ObjectType::Subscription
        )
    {
        findings.atomicity(Atomicity::OutsideTransaction);
    }
    rest.eat("if exists");
    let cascade = cascades(rest);
    for mut item in rest.split(",") {
        let name = create::eat_object_name(object, &mut item);
        let mut reason = create::describe("drops", object, name.as_ref());
        let spreads = cascade && cascade_can_lose_data(object);
        if holds_data(object) {
            reason.push_str(", with the data in it");
        } else if spreads {
            reason.push_str(" and what depends on it, which may hold data");
        }
        findings.change(
            Operation::Drop(object),
            if holds_data(object) || spreads { Critical } else { High },
            reason,
        );
        // pghold does not look up the dependents of these kinds of object.
        findings.assessment.unknown_reach |=
            object.kind() == ObjectKind::Other && (holds_data(object) || spreads);
        let target = match name {
            Some(_) if object.belongs_to_table() && item.eat("on") => {
                eat_relation(&mut item, Effect::Alter)
            }
            Some(name) => Some(Target {
                kind: object.kind(),
                cascade,
                ..Target::relation(name, Effect::Drop)
            }),
            None if object.kind() == ObjectKind::Other => continue,
            None => None,
        };
        match target {
            Some(target) => findings.target(target),
            None => findings.unreadable(Operation::Drop(object)),
        }
    }
}

/// Whether a list of names ends in the keyword CASCADE, and not in an object named `cascade`.
fn cascades(list: Tokens) -> bool {
    ends_in_cascade(list) && !matches!(list.bare(list.len() - 2), "," | "only")
}

fn holds_data(object: ObjectType) -> bool {
    matches!(
        object,
        ObjectType::Table
            | ObjectType::MaterializedView
            | ObjectType::Schema
            | ObjectType::Database
            | ObjectType::Extension
    )
}

/// False for the kinds of object that no table or column can depend on.
fn cascade_can_lose_data(object: ObjectType) -> bool {
    !object.belongs_to_table()
        && !matches!(
            object,
            ObjectType::EventTrigger
                | ObjectType::Publication
                | ObjectType::Subscription
                | ObjectType::Statistics
                | ObjectType::Index
        )
}

pub fn truncate(mut rest: Tokens, findings: &mut Findings) {
    rest.eat("table");
    let cascade = cascades(rest);
    for mut item in rest.split(",") {
        let Some(table) = eat_relation(&mut item, Effect::Truncate) else {
            return findings.unreadable(Operation::Truncate);
        };
        let others = if cascade { " and of every table that refers to it" } else { "" };
        findings.change(
            Operation::Truncate,
            Critical,
            format!("it removes every row of {}{others}", table.name),
        );
        findings.target(Target { cascade, every_row: true, ..table });
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn dropping_is_critical_when_data_may_go() {
        crate::risk::tests::examples(
            r#"
            HIGH DROP VIEW: DROP VIEW v, cascade
            HIGH DROP TYPE: DROP TYPE IF EXISTS cascade
            HIGH DROP INDEX: DROP INDEX i CASCADE
            HIGH DROP TRIGGER: DROP TRIGGER g ON t CASCADE
            CRITICAL DROP TABLE: drop table a, b, c cascade
            CRITICAL DROP MATERIALIZED VIEW: DROP MATERIALIZED VIEW m
            CRITICAL DROP TYPE: DROP TYPE mood CASCADE
            CRITICAL DROP FUNCTION: DROP FUNCTION f(int, text) CASCADE
            CRITICAL DROP SCHEMA: DROP SCHEMA "public" CASCADE
            CRITICAL DROP DATABASE: DROP DATABASE d WITH (FORCE)
            CRITICAL DROP OWNED: DROP OWNED BY r
            CRITICAL TRUNCATE: truncate table "t" cascade
            "#,
        );
    }
}
