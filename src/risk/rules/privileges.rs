//! Commands that change rights, owners, comments and labels.

use super::clauses::eat_relation;
use crate::risk::assessment::{Effect, ObjectKind, RiskLevel, Target};
use crate::risk::findings::Findings;
use crate::risk::operation::{ObjectType, Operation};
use crate::sql::Tokens;

pub fn command(tokens: Tokens, findings: &mut Findings) {
    let (operation, reason) = match (tokens.bare(0), tokens.bare(1)) {
        ("grant", _) => (Operation::Grant, "it gives rights"),
        ("revoke", _) => (Operation::Revoke, "it takes rights away"),
        ("reassign", "owned") => (Operation::ReassignOwned, "it gives away all that a role owns"),
        ("comment", "on") => (Operation::Comment, "it changes a comment"),
        ("security", "label") => (Operation::SecurityLabel, "it changes a security label"),
        _ => return findings.unknown_command(),
    };
    let targets = tokens.following("on").map(targets).unwrap_or_default();
    findings.change(operation, RiskLevel::High, reason);
    for target in targets {
        findings.target(target);
    }
}

/// The objects named after ON.
fn targets(mut rest: Tokens) -> Vec<Target> {
    let ends = |t: Tokens, at| matches!(t.bare(at), "to" | "from" | "is" | ",");
    if rest.eat("column") {
        let column = rest.name_end(0) - 1;
        let Some(name) = rest.slice(0, column.saturating_sub(1)).eat_name() else {
            return Vec::new();
        };
        let columns = vec![rest.value(column).to_owned()];
        return vec![Target { columns, ..Target::relation(name, Effect::Alter) }];
    }
    if let Some(table) = rest.following("on").filter(|table| !table.is(0, "domain")) {
        rest = table;
    }
    // GRANT takes a table with no word before it, and the table may be called `schema`.
    let kind = if ends(rest, rest.name_end(0)) {
        ObjectKind::Relation
    } else if let Some(object) = ObjectType::eat(&mut rest) {
        object.kind()
    } else if let Some(schemas) = rest.following("in schema") {
        rest = schemas;
        ObjectKind::Schema
    } else {
        return Vec::new();
    };
    let list = rest.before("to").before("from").before("is");
    let named = list.split(",").filter_map(|mut item| eat_relation(&mut item, Effect::Alter));
    named.map(|target| Target { kind, ..target }).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn rights_and_labels_are_high() {
        crate::risk::tests::examples(
            "
            HIGH GRANT: GRANT SELECT ON ALL TABLES IN SCHEMA s TO r
            HIGH GRANT: GRANT admin TO r
            HIGH REVOKE: REVOKE EXECUTE ON FUNCTION pg_read_file(text) FROM r CASCADE
            HIGH COMMENT: COMMENT ON COLUMN t.a IS 'drop table t'
            HIGH REASSIGN OWNED: REASSIGN OWNED BY a TO b
            ",
        );
    }
}
