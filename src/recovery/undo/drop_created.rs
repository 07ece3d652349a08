//! Drops what a statement created or altered, unless that would destroy later work.

use std::collections::HashMap;

use super::error::{Conflict, UndoError, unless_conflicts};
use super::find_tables::find_and_lock;
use super::merge_later_writes::RebuiltTable;
use super::overrides::apply_overrides;
use super::row_difference::RowDifference;
use super::transaction::UndoTransaction;
use crate::recovery::definitions::inventory::{Inventory, Roots};
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::name::Name;
use crate::recovery::format::objects::{AddedColumn, ObjectAfter, SchemaRight};
use crate::recovery::format::tables::{Fate, Sequence, Table};
use crate::recovery::session::query::query_texts;
use crate::recovery::tables::{locks, sequences};

/// Returns the values of the sequences that it dropped, so that recreated ones do not move back.
pub async fn remove(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<Vec<Sequence>, UndoError> {
    if step.dropped.left.is_empty() {
        return Ok(Vec::new());
    }
    let tables: Vec<_> = step.tables(Fate::Made).collect();
    if !tables.is_empty() {
        find_and_lock(undo, &tables).await?;
    }
    let relations = check_objects(undo, &step.dropped.left).await?;
    if !undo.options.force {
        check_rows(undo, step, &tables).await?;
    }
    let positions = sequences::sequences(undo.session, &relations, &[]).await?;
    for (identity, sql) in step.dropped.removals() {
        undo.execute(&undo.role, identity, sql).await?;
    }
    check_columns(undo, &step.dropped.added).await?;
    Ok(positions)
}

/// Checks that dropping the columns which a statement added would destroy no later work.
async fn check_columns(
    undo: &mut UndoTransaction<'_>,
    added: &[AddedColumn],
) -> Result<(), UndoError> {
    if added.is_empty() {
        return Ok(());
    }
    let tables: Vec<_> = added.iter().map(|added| added.table.clone()).collect();
    let lock = locks::lock_statement(&tables, "ACCESS EXCLUSIVE");
    undo.execute(&undo.role, &tables[0].to_string(), &lock).await?;
    let names: Vec<_> = tables.iter().map(Name::quoted).collect();
    let rights: Vec<_> = added.iter().map(|added| usage(&added.owner, &added.table)).collect();
    let overrides = apply_overrides(undo, &[], &names, &rights).await?;
    let mut conflicts = Vec::new();
    for added in added {
        let (AddedColumn { owner, column, .. }, table) = (added, added.table.to_string());
        let params = [&*added.table.quoted(), column];
        let newer = query_texts(undo.session, include_str!("dependents.sql"), &params).await?;
        conflicts.extend(newer.iter().map(|newer| {
            Conflict::new(
                &table,
                format!("{newer} is newer, and depends on column {column}; drop it first"),
            )
        }));
        let owner = undo.owner(owner, &added.table.schema).await?;
        if added.stored
            && !undo.options.force
            && undo.read(&owner, &table, &added.digest_query()).await? != added.digest
        {
            let message = format!("column {column}, which undo drops, has been written to since");
            conflicts.push(Conflict::of_write(&table, message));
        }
    }
    unless_conflicts(conflicts)?;
    overrides.reset(undo).await
}

fn usage(role: &str, table: &Name) -> SchemaRight {
    SchemaRight { role: role.to_owned(), schema: table.schema.clone(), privilege: "USAGE".into() }
}

/// Checks that CASCADE will drop what the statement left and nothing newer. Returns the
/// relations that it will drop.
async fn check_objects(
    undo: &mut UndoTransaction<'_>,
    left: &[ObjectAfter],
) -> Result<Vec<u32>, UndoError> {
    let identities: Vec<_> = left.iter().map(|object| object.identity.as_str()).collect();
    let live = Inventory::read(undo.session, Roots::Identities(&identities)).await?;
    let mut unexpected: HashMap<_, _> =
        live.0.iter().map(|(key, o)| (&o.identity, (key, o))).collect();
    let (mut to_drop, mut conflicts) = (Vec::new(), Vec::new());
    let mut conflict = |name: &str, message: &str| {
        conflicts.push(Conflict::new(name, message));
    };
    for ObjectAfter { identity, sha256, stays, .. } in left {
        match unexpected.remove(identity) {
            None => conflict(identity, "it has been dropped or renamed since"),
            Some((_, object)) if object.digest() != *sha256 => {
                conflict(identity, "it has been altered since")
            }
            Some((key, _)) => to_drop.extend((!stays).then(|| key.clone())),
        }
    }
    let mut relations = Vec::new();
    for object in live.with_dependents(to_drop).iter().filter_map(|key| live.0.get(key)) {
        if unexpected.contains_key(&object.identity) {
            conflict(
                &object.identity,
                "it is newer, and depends on what the undo drops; drop it first",
            );
        }
        relations.extend(object.relations.iter().map(|relation| relation.oid));
    }
    unless_conflicts(conflicts)?;
    Ok(relations)
}

async fn check_rows(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
    tables: &[&Table],
) -> Result<(), UndoError> {
    let names: Vec<_> = tables.iter().map(|table| table.layout.name.quoted()).collect();
    let rights: Vec<_> = tables.iter().map(|t| usage(&t.layout.owner, &t.layout.name)).collect();
    let overrides = apply_overrides(undo, &[], &names, &rights).await?;
    let mut conflicts = Vec::new();
    for &table in tables {
        if let Some(rebuilt) = RebuiltTable::of(step, table.layout.oid) {
            rebuilt.set_aside(undo).await?;
            continue;
        }
        let left = Table { before: table.after.clone(), after: None, ..table.clone() };
        let staged =
            RowDifference::stage(undo, 0, &left, &left.layout.owner, &step.encoding).await?;
        conflicts.extend(staged.later_writes(undo).await?);
        staged.discard(undo).await?;
    }
    unless_conflicts(conflicts)?;
    overrides.reset(undo).await
}
