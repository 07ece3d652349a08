//! INSERT, UPDATE, DELETE and MERGE: a target for each effect that they can have.

use super::clauses::eat_relation;
use super::filter::{self, Selects};
use crate::risk::assessment::{Effect, RiskLevel, Target};
use crate::risk::builtins::{self, Function};
use crate::risk::findings::Findings;
use crate::risk::operation::Operation;
use crate::sql::{Kind, Tokens};

/// Positions in a write, as token indexes from its start.
pub struct Head {
    /// Where the target's name ends. Expressions can follow directly, as subscripts in a column
    /// list.
    pub end: usize,
    /// Where the query that feeds an INSERT starts.
    pub source: usize,
}

/// Assesses a write. Returns `None` if it is not one, since the four verbs can also be column
/// names.
pub fn write(tokens: Tokens, findings: &mut Findings) -> Option<Head> {
    let mut rest = tokens;
    let verbs = ["insert into", "update", "delete from", "merge into"];
    let verb = verbs.into_iter().find(|verb| rest.eat(verb))?;
    let mut target = eat_relation(&mut rest, Effect::Update)?;
    let bare_alias = verb != "insert into" && rest.is_name(0) && !rest.is(0, "set");
    let mut alias = target.name.name.clone();
    if rest.eat("as") || bare_alias {
        alias = rest.value(0).to_owned();
        rest = rest.skip(1);
    }
    let end = tokens.len() - rest.len() + usize::from(verb == "update");
    match verb {
        "insert into" => insert(&mut rest, target, findings),
        "merge into" => merge(rest, &target, &alias, findings),
        _ => {
            let operation = if verb == "update" { Operation::Update } else { Operation::Delete };
            if verb == "update" {
                rest.eat("set").then_some(())?;
                target.columns = assigned_columns(rest);
            } else {
                target.effect = Effect::Delete;
            }
            match rest.before("returning").following("where") {
                Some(cursor) if cursor.has(0, "current of") => target.rows = Some(1),
                Some(filter) => {
                    target.every_row = filter::selects(filter, &alias, findings) == Selects::All
                }
                None => target.every_row = true,
            }
            record(operation, target, findings);
        }
    }
    Some(Head { end, source: tokens.len() - rest.len() })
}

fn record(operation: Operation, target: Target, findings: &mut Findings) {
    let name = &target.name;
    let (level, reason) = match (target.effect, target.every_row) {
        (Effect::Insert, _) => (RiskLevel::High, format!("it adds rows to {name}")),
        (Effect::Delete, false) => (RiskLevel::High, format!("it deletes rows from {name}")),
        (_, false) => (RiskLevel::High, format!("it updates rows in {name}")),
        (Effect::Delete, true) => {
            (RiskLevel::Critical, format!("no filter keeps it from deleting every row of {name}"))
        }
        (_, true) => {
            (RiskLevel::Critical, format!("no filter keeps it from updating every row of {name}"))
        }
    };
    findings.change(operation, level, reason);
    findings.target(target);
}

fn insert(rest: &mut Tokens, target: Target, findings: &mut Findings) {
    let is_query = |group: Tokens| {
        matches!(group.bare(0), "(" | "select" | "with" | "table") || group.has(0, "values (")
    };
    let lists_columns = rest.group(0).is_some_and(|group| !is_query(group));
    let columns = lists_columns.then(|| rest.eat_group()).flatten().map(column_list);
    if rest.eat("overriding") {
        *rest = rest.skip(2);
    }
    let rows = stated_rows(*rest);
    let columns = columns.unwrap_or_default();
    record(
        Operation::Insert,
        Target { effect: Effect::Insert, columns, rows, ..target.clone() },
        findings,
    );
    if let Some(assignments) = rest.following("do update set") {
        record(
            Operation::Update,
            Target { columns: assigned_columns(assignments), rows, ..target },
            findings,
        );
    } else if rest.find("do select for").is_some() {
        findings.change(
            Operation::RowLock,
            RiskLevel::Low,
            "it locks the rows that it conflicts with",
        );
    }
}

fn stated_rows(source: Tokens) -> Option<u64> {
    if source.has(0, "default values") {
        return Some(1);
    }
    let mut rest = source;
    rest.eat("values").then_some(())?;
    let (first, mut rows) = (rest.eat_group()?, 1);
    while rest.eat(",") {
        rest.eat_group()?;
        rows += 1;
    }
    // A single VALUES row may call a set-returning function, and so insert many rows.
    let may_be_set = |at: usize| {
        let name = matches!(first.kind(at), Kind::Word(None) | Kind::Name) && first.is(at + 1, "(");
        let class = || builtins::function(None, first.value(at));
        name && !matches!(class(), Some(Function::Harmless | Function::Nextval))
    };
    let is_whole = rest.is_empty() || rest.is(0, "returning") || rest.has(0, "on conflict");
    (is_whole && (rows > 1 || !(0..first.len()).any(may_be_set))).then_some(rows)
}

fn merge(rest: Tokens, target: &Target, alias: &str, findings: &mut Findings) {
    let mut clauses = rest.before("returning").split("when");
    let source = clauses.next().unwrap_or_default();
    // The source may be a join, with an ON of its own.
    let on = source.top().filter(|&at| source.is(at, "on")).last();
    let matched =
        on.map_or(Selects::All, |at| filter::selects(source.skip(at + 1), alias, findings));
    let mut effects: Vec<Target> = Vec::new();
    for mut clause in clauses {
        let unnarrowed = match clause.eat("not matched by source") {
            true => matched != Selects::Some,
            false => matched == Selects::All,
        };
        let mut parts = clause.split("then");
        let condition = parts.next().and_then(|head| head.following("and"));
        let mut action = parts.next().unwrap_or_default();
        let (effect, columns) = if action.eat("update set") {
            (Effect::Update, assigned_columns(action))
        } else if action.eat("insert") {
            (Effect::Insert, action.group(0).map(column_list).unwrap_or_default())
        } else if action.eat("delete") {
            (Effect::Delete, Vec::new())
        } else if action.eat("do nothing") {
            continue;
        } else {
            return findings.unreadable(Operation::Merge);
        };
        let every_row = effect != Effect::Insert
            && unnarrowed
            && condition.is_none_or(|c| filter::selects(c, alias, findings) == Selects::All);
        match effects.iter_mut().find(|known| known.effect == effect) {
            Some(known) => {
                known.every_row |= every_row;
                if columns.is_empty() || known.columns.is_empty() {
                    known.columns.clear();
                } else {
                    known.columns.extend(columns);
                }
            }
            None => effects.push(Target { effect, every_row, columns, ..target.clone() }),
        }
    }
    if effects.is_empty() {
        // Even if every action is DO NOTHING, MERGE counts as a write.
        findings.note(Operation::Merge, RiskLevel::High, format!("it merges into {}", target.name));
    }
    for mut effect in effects {
        effect.columns.sort_unstable();
        effect.columns.dedup();
        record(Operation::Merge, effect, findings);
    }
}

pub fn column_list(list: Tokens) -> Vec<String> {
    list.split(",").map(|column| column.value(0).to_owned()).collect()
}

/// The columns in what follows SET.
fn assigned_columns(rest: Tokens) -> Vec<String> {
    let ends = |&at: &usize| match rest.bare(at) {
        "from" => !is_distinct_from(rest, at),
        word => matches!(word, "where" | "returning"),
    };
    let list = rest.slice(0, rest.top().find(ends).unwrap_or(rest.len()));
    list.split(",").flat_map(|item| column_list(item.group(0).unwrap_or(item))).collect()
}

/// Whether the FROM at `at` belongs to `IS [NOT] DISTINCT FROM`.
pub fn is_distinct_from(tokens: Tokens, at: usize) -> bool {
    let from = at.wrapping_sub(2);
    tokens.has(from, "is distinct") || tokens.has(from, "not distinct")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_write_is_critical_when_it_can_reach_every_row() {
        crate::risk::tests::examples(
            "
            HIGH INSERT: INSERT INTO t AS x (a) VALUES (1) ON CONFLICT (a) DO UPDATE SET (b) = (2)
            HIGH UPDATE: UPDATE t SET a = 0 WHERE id = 7
            HIGH UPDATE: UPDATE t SET a = 0 WHERE CURRENT OF c
            HIGH MERGE: MERGE INTO t USING s ON t.id = s.id WHEN MATCHED THEN DELETE
            HIGH MERGE: MERGE INTO t USING s ON true WHEN MATCHED AND t.old THEN DELETE
            HIGH MERGE: MERGE INTO t USING s ON true WHEN NOT MATCHED THEN INSERT (a) VALUES (1)
            HIGH DELETE: DELETE FROM
            CRITICAL SERVER FILE ACCESS: INSERT INTO t (a[lo_import('f')]) VALUES (1)
            CRITICAL UPDATE: UPDATE t SET a = 0 -- where id = 7
            CRITICAL UPDATE: UPDATE t SET a = (SELECT 1 FROM u WHERE u.id = t.id)
            CRITICAL DELETE: DELETE FROM ONLY t
            CRITICAL MERGE: MERGE INTO t USING a JOIN b ON x = y ON true WHEN MATCHED THEN DELETE
            CRITICAL MERGE: MERGE INTO t USING s ON false WHEN NOT MATCHED BY SOURCE THEN DELETE
            CRITICAL CATALOG WRITE: UPDATE pg_class SET relname = 'x' WHERE oid = 1
            CRITICAL CATALOG WRITE: INSERT INTO pg_catalog.pg_enum VALUES (1)
            ",
        );
    }
}
