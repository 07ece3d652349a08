//! ALTER. It is HIGH, unless it drops or retypes a column or changes the server's configuration.

use super::clauses::{eat_relation, ends_in_cascade};
use super::{create, query};
use crate::risk::assessment::RiskLevel::{Critical, High};
use crate::risk::assessment::{Alteration, Atomicity, Effect, ObjectKind, Target};
use crate::risk::builtins;
use crate::risk::findings::{Findings, Timing};
use crate::risk::operation::{ObjectType, Operation};
use crate::sql::Tokens;

pub fn alter(mut rest: Tokens, findings: &mut Findings) {
    if rest.eat("system") {
        findings.atomicity(Atomicity::OutsideTransaction);
        return findings.note(
            Operation::AlterSystem,
            Critical,
            "it changes the server's configuration",
        );
    } else if rest.eat("default privileges") {
        return findings.note(
            Operation::AlterDefaultPrivileges,
            High,
            "it changes rights on future objects",
        );
    } else if rest.eat("large object") {
        return findings.note(Operation::AlterLargeObject, High, "it gives a large object away");
    }
    let Some(object) = ObjectType::eat(&mut rest) else { return findings.unknown_command() };
    rest.eat("if exists");
    if object.kind() == ObjectKind::Relation && !rest.is(0, "all") {
        return relation(object, rest, findings);
    }
    let name = create::eat_object_name(object, &mut rest);
    findings.note(
        Operation::Alter(object),
        High,
        create::describe("alters", object, name.as_ref()),
    );
    let Some(name) = name else { return };
    let target = Target { kind: object.kind(), ..Target::relation(name, Effect::Alter) };
    match object {
        ObjectType::Type => attributes(rest, &target, findings),
        ObjectType::Domain if rest.is(0, "add") => create::definition(rest, findings),
        ObjectType::Domain => {
            findings.at(Timing::Stored(Operation::Alter(object)), |f| create::definition(rest, f))
        }
        ObjectType::Database if rest.find("tablespace").is_some() => {
            findings.atomicity(Atomicity::OutsideTransaction);
        }
        ObjectType::Subscription if rest.is(0, "refresh") || rest.is(1, "publication") => {
            findings.atomicity(Atomicity::OutsideTransaction);
        }
        _ => {}
    }
    let on_table = object.belongs_to_table() && rest.eat("on");
    let table = on_table.then(|| eat_relation(&mut rest, Effect::Alter)).flatten();
    let renames =
        ["rename to", "rename value", "set schema"].iter().any(|p| rest.find(p).is_some());
    let alteration = match object {
        _ if renames => Alteration::Rename,
        ObjectType::Policy => Alteration::Plain,
        _ => Alteration::Other,
    };
    findings.target(Target { alteration, ..table.unwrap_or(target) });
}

/// A composite type's attributes hold data in every column of that type.
fn attributes(rest: Tokens, target: &Target, findings: &mut Findings) {
    for action in rest.split(",").filter(|action| action.is(1, "attribute")) {
        if matches!(action.bare(0), "drop" | "alter") {
            let reason = format!("it drops or retypes a part of every {} value", target.name);
            findings.note(Operation::Alter(ObjectType::Type), Critical, reason);
            findings.assessment.unknown_reach = true;
        }
    }
}

fn relation(object: ObjectType, mut rest: Tokens, findings: &mut Findings) {
    let operation = Operation::Alter(object);
    let Some(table) = eat_relation(&mut rest, Effect::Alter) else {
        return findings.unreadable(operation);
    };
    findings.change(operation, High, create::describe("alters", object, Some(&table.name)));
    if builtins::is_catalog(&table.name) {
        findings.catalog_write(&table.name);
    }
    // One target for each effect, and for drops one with CASCADE and one without.
    let mut targets: Vec<Target> = Vec::new();
    let mut others = Vec::new();
    for tokens in rest.split(",") {
        let (effect, column) = action(operation, tokens, &mut others, findings);
        let cascade = effect == Effect::DropColumn && ends_in_cascade(tokens);
        let name = &table.name;
        match (effect, column) {
            (Effect::DropColumn, Some(column)) => {
                let reason = format!("it drops the column {column} of {name}, with its values");
                findings.change(Operation::DropColumn, Critical, reason);
            }
            (Effect::RetypeColumn, Some(column)) => {
                let reason = format!("it rewrites every value in the column {column} of {name}");
                findings.change(Operation::AlterColumnType, Critical, reason);
            }
            _ => {}
        }
        let columns = column.map(str::to_owned).into_iter();
        match targets.iter_mut().find(|t| t.effect == effect && t.cascade == cascade) {
            Some(known) => {
                known.columns.extend(columns);
                known.alteration = known.alteration.max(alteration(tokens));
            }
            None => targets.push(Target {
                effect,
                cascade,
                columns: columns.collect(),
                alteration: alteration(tokens),
                ..table.clone()
            }),
        }
    }
    for target in targets.into_iter().chain(others) {
        findings.target(target);
    }
    if object == ObjectType::Sequence {
        create::owned_by(rest, findings);
    }
}

fn alteration(mut action: Tokens) -> Alteration {
    let any = |tokens: Tokens, phrases: &[&str]| phrases.iter().any(|p| tokens.has(0, p));
    let constraints = ["constraint", "check", "unique", "primary", "foreign", "exclude", "not"];
    if any(action, &["rename", "set schema"]) {
        Alteration::Rename
    } else if action.eat("add") {
        let constrains = any(action, &constraints) || action.find("primary key").is_some();
        if constrains { Alteration::Inheritable } else { Alteration::Plain }
    } else if action.eat("alter") {
        action.eat("column");
        match action.skip(1) {
            change if any(change, &["set default", "drop default"]) => Alteration::Plain,
            change if any(change, &["set not null", "drop not null"]) => Alteration::Inheritable,
            _ => Alteration::Other,
        }
    } else if action.has(0, "drop constraint")
        // ALL includes the triggers that enforce foreign keys.
        || any(action, &["enable", "disable", "force", "no force"]) && action.find("all").is_none()
    {
        Alteration::Inheritable
    } else {
        Alteration::Other
    }
}

/// Returns one ALTER TABLE action's effect and the column that it concerns. Adds any other table
/// that it changes to `others`.
fn action<'a>(
    operation: Operation,
    mut rest: Tokens<'a>,
    others: &mut Vec<Target>,
    findings: &mut Findings,
) -> (Effect, Option<&'a str>) {
    let verb = rest.bare(0);
    rest = rest.skip(1);
    match verb {
        "drop" | "alter" | "rename" if rest.is(0, "constraint") || rest.is(0, "to") => {}
        "drop" | "rename" => {
            rest.eat("column");
            rest.eat("if exists");
            let effect = if verb == "drop" { Effect::DropColumn } else { Effect::Alter };
            return (effect, Some(rest.value(0)));
        }
        "alter" => {
            rest.eat("column");
            let (column, mut change) = (Some(rest.value(0)), rest.skip(1));
            if change.eat("type") || change.eat("set data type") || change.eat("set expression") {
                create::definition(change, findings);
                return (Effect::RetypeColumn, column);
            } else if change.eat("set default") {
                findings.at(Timing::Stored(operation), |f| query::expressions(change, f));
            }
            return (Effect::Alter, column);
        }
        // A new default or check is evaluated at once for the existing rows.
        "add" => create::definition(rest, findings),
        "attach" | "detach" | "inherit" | "no" => {
            if verb == "inherit" || rest.eat("partition") || rest.eat("inherit") {
                let other = rest.eat_name().map(|name| Target::relation(name, Effect::Alter));
                others.extend(other.map(|other| Target { only: true, ..other }));
            }
            if rest.is(0, "concurrently") {
                findings.atomicity(Atomicity::OutsideTransaction);
            }
            create::partition_bounds(rest, findings);
        }
        "merge" | "split" => findings.unknown(operation, "it replaces partitions with new tables"),
        _ => {}
    }
    (Effect::Alter, None)
}

#[cfg(test)]
mod tests {
    #[test]
    fn altering_is_critical_when_values_are_lost() {
        crate::risk::tests::examples(
            "
            HIGH ALTER TABLE: ALTER TABLE t ADD type text DEFAULT 'drop', DROP CONSTRAINT c CASCADE
            HIGH ALTER TABLE: ALTER TABLE t ALTER type DROP DEFAULT, ALTER COLUMN a DROP NOT NULL
            HIGH ALTER TABLE: ALTER TABLE ALL IN TABLESPACE a SET TABLESPACE b
            HIGH ALTER TYPE: ALTER TYPE mood ADD VALUE 'ok'
            CRITICAL DROP COLUMN: ALTER TABLE IF EXISTS ONLY t ADD b int, DROP a
            CRITICAL ALTER COLUMN TYPE: ALTER TABLE t ALTER type TYPE int USING 0
            CRITICAL ALTER COLUMN TYPE: ALTER TABLE t ALTER COLUMN a SET DATA TYPE int
            CRITICAL ALTER TYPE: ALTER TYPE pair DROP ATTRIBUTE a
            CRITICAL ALTER SYSTEM: ALTER SYSTEM RESET ALL
            CRITICAL CATALOG WRITE: ALTER TABLE pg_class RENAME TO x
            CRITICAL SERVER FILE ACCESS: ALTER TABLE t ADD a text DEFAULT pg_read_file('f')
            ",
        );
    }
}
