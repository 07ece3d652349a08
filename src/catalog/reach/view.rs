//! Where a write to a view lands.
//!
//! `pg_depend` lists all that a view reads without telling its base from the
//! tables of its subqueries, and has no map of columns. The stored query tree
//! has both. Postgres escapes the spaces in the tree's names and prints
//! constants as numbers, so no name or value can pose as a field.

use super::relation::Relation;

/// The first relation in the view's FROM list: the only one, if the view is updatable.
pub fn base(view: &Relation) -> Option<u32> {
    let tree = view.view_tree.as_deref()?;
    // Before Postgres 16 the range table opens with two entries for the view itself.
    tree.split(" :rtekind 0 :relid ").skip(1).filter_map(number).find(|&oid| oid != view.oid)
}

/// The columns of `base` behind these columns of `view`; empty if any is in doubt.
/// Subqueries on the same table can add columns to the answer.
pub fn base_columns(view: &Relation, base: &Relation, columns: &[String]) -> Vec<String> {
    let tree = view.view_tree.as_deref().unwrap_or_default();
    let origins: Vec<(i16, i16)> = tree
        .split(" :resno ")
        .skip(1)
        .filter_map(|entry| {
            let (_, origin) = entry.split_once(" :resorigtbl ")?;
            let (_, column) = origin.split_once(" :resorigcol ")?;
            (number(origin) == Some(base.oid)).then_some((number(entry)?, number(column)?))
        })
        .collect();
    let mut found = Vec::new();
    for name in columns {
        let shown = view.columns.iter().find(|column| column.name == *name);
        let before = found.len();
        let behind = base.columns.iter().filter(|column| {
            shown.is_some_and(|shown| origins.contains(&(shown.number, column.number)))
        });
        found.extend(behind.map(|column| column.name.clone()));
        if found.len() == before {
            return Vec::new();
        }
    }
    found
}

fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.split(' ').next()?.parse().ok()
}
