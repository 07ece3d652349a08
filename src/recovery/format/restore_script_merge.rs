//! The statement with which `restore.sql` merges saved rows back into their tables.
//!
//! It is one statement, so that foreign keys are checked after all tables are done. Rows are
//! compared as text, since not every type has an equality operator.

use super::tables::TableLayout;
use crate::sql::quote_ident;

/// A table, with the quoted names of the tables that hold its rows from before and after the
/// statement.
pub struct Sides<'a> {
    pub table: &'a TableLayout,
    pub before: String,
    pub after: String,
}

pub fn merge_statement(tables: &[Sides<'_>]) -> String {
    let changes = tables.iter().flat_map(|sides| {
        if sides.table.key.is_empty() { by_content(sides) } else { by_key(sides) }
    });
    let changes = changes.enumerate().map(|(n, change)| format!("change_{n} AS ({change})"));
    format!("WITH {}\nSELECT;", changes.collect::<Vec<_>>().join(",\n"))
}

/// Rows that remain are updated in place, so that no ON DELETE CASCADE fires.
fn by_key(Sides { table, before, after }: &Sides<'_>) -> Vec<String> {
    let (name, target) = (table.name.quoted(), table.target());
    let same = |x, y| format!("{} = {}", text(x, &table.key), text(y, &table.key));
    let (pair, live) = (same("a", "b"), same("t", "a"));
    let mut changes = vec![format!(
        "DELETE FROM ONLY {name} t USING {after} a WHERE {live}
    AND NOT EXISTS (SELECT FROM {before} b WHERE {pair})"
    )];
    let others = table.columns.iter().filter(|column| !table.key.contains(&column.name));
    let set: Vec<_> = others.map(|c| format!("{0} = b.{0}", quote_ident(&c.name))).collect();
    if !set.is_empty() {
        changes.push(format!(
            "UPDATE ONLY {name} t SET {} FROM {before} b, {after} a
    WHERE {live} AND {pair} AND ROW(a.*)::text <> ROW(b.*)::text",
            set.join(", ")
        ));
    }
    changes.push(format!(
        "INSERT INTO {target} OVERRIDING SYSTEM VALUE SELECT * FROM {before} b
    WHERE NOT EXISTS (SELECT FROM {after} a WHERE {pair})"
    ));
    changes
}

fn by_content(Sides { table, before, after }: &Sides<'_>) -> Vec<String> {
    let (name, target) = (table.name.quoted(), table.target());
    let columns: Vec<_> = table.columns.iter().map(|column| column.name.clone()).collect();
    let line = text("t", &columns);
    let only_in = |one, other| {
        format!("(SELECT {line} AS line FROM {one} t EXCEPT ALL SELECT {line} FROM {other} t) d")
    };
    vec![
        format!(
            "DELETE FROM ONLY {name} WHERE ctid IN (SELECT place FROM
    (SELECT ctid AS place, {line} AS line, row_number() OVER (PARTITION BY {line}) AS n FROM ONLY {name} t) live
    JOIN (SELECT line, count(*) FROM {} GROUP BY line) added USING (line) WHERE n <= count)",
            only_in(after, before)
        ),
        format!(
            "INSERT INTO {target} OVERRIDING SYSTEM VALUE SELECT (line::{before}).* FROM {}",
            only_in(before, after)
        ),
    ]
}

fn text(alias: &str, columns: &[String]) -> String {
    let fields: Vec<_> = columns.iter().map(|c| format!("{alias}.{}", quote_ident(c))).collect();
    format!("ROW({})::text", fields.join(", "))
}
