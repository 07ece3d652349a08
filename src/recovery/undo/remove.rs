//! Dropping what a statement created or altered, unless later work would go with it.

use std::collections::HashMap;

use super::carry::Rebuilt;
use super::difference::Difference;
use super::revert::find_and_lock;
use super::suspend::suspend;
use super::work::{Work, unless_conflicts};
use crate::recovery::definitions::{Inventory, Roots};
use crate::recovery::manifest::{
    AddedColumn, Fate, Left, Name, SchemaRight, Sequence, Step, Table,
};
use crate::recovery::pinned::texts;
use crate::recovery::{Conflict, UndoError, lock, plan};

/// Gives the positions of the sequences that it dropped, which must not move back.
pub async fn remove(work: &mut Work<'_>, step: &Step) -> Result<Vec<Sequence>, UndoError> {
    if step.dropped.left.is_empty() {
        return Ok(Vec::new());
    }
    let tables: Vec<_> = step.tables(Fate::Made).collect();
    if !tables.is_empty() {
        find_and_lock(work, &tables).await?;
    }
    let relations = check_objects(work, &step.dropped.left).await?;
    if !work.options.force {
        check_rows(work, step, &tables).await?;
    }
    let positions = plan::sequences(work.session, &relations, &[]).await?;
    for (identity, sql) in step.dropped.removals() {
        work.execute(&work.role, identity, sql).await?;
    }
    check_columns(work, &step.dropped.added).await?;
    Ok(positions)
}

/// Checks that the columns which a statement added will take no later work with them.
async fn check_columns(work: &mut Work<'_>, added: &[AddedColumn]) -> Result<(), UndoError> {
    if added.is_empty() {
        return Ok(());
    }
    let tables: Vec<_> = added.iter().map(|added| added.table.clone()).collect();
    let lock = lock::statement(&tables, "ACCESS EXCLUSIVE");
    work.execute(&work.role, &tables[0].to_string(), &lock).await?;
    let names: Vec<_> = tables.iter().map(Name::quoted).collect();
    let rights: Vec<_> = added.iter().map(|added| usage(&added.owner, &added.table)).collect();
    let suspended = suspend(work, &[], &names, &rights).await?;
    let mut conflicts = Vec::new();
    for added in added {
        let (AddedColumn { owner, column, .. }, table) = (added, added.table.to_string());
        let params = [&*added.table.quoted(), column];
        let newer = texts(work.session, include_str!("dependents.sql"), &params).await?;
        conflicts.extend(newer.iter().map(|newer| {
            Conflict::new(
                &table,
                format!("{newer} is newer, and depends on column {column}; drop it first"),
            )
        }));
        let owner = work.owner(owner, &added.table.schema).await?;
        if added.stored
            && !work.options.force
            && work.read(&owner, &table, &added.digest_query()).await? != added.digest
        {
            let message = format!("column {column}, which undo drops, has been written to since");
            conflicts.push(Conflict::of_write(&table, message));
        }
    }
    unless_conflicts(conflicts)?;
    suspended.resume(work).await
}

fn usage(role: &str, table: &Name) -> SchemaRight {
    SchemaRight { role: role.to_owned(), schema: table.schema.clone(), privilege: "USAGE".into() }
}

/// Checks that CASCADE will take what the statement left and no more. Gives the relations in that.
async fn check_objects(work: &mut Work<'_>, left: &[Left]) -> Result<Vec<u32>, UndoError> {
    let identities: Vec<_> = left.iter().map(|object| object.identity.as_str()).collect();
    let live = Inventory::read(work.session, Roots::Identities(&identities)).await?;
    let mut unexpected: HashMap<_, _> =
        live.0.iter().map(|(key, o)| (&o.identity, (key, o))).collect();
    let (mut doomed, mut conflicts) = (Vec::new(), Vec::new());
    let mut conflict = |name: &str, message: &str| {
        conflicts.push(Conflict::new(name, message));
    };
    for Left { identity, sha256, stays, .. } in left {
        match unexpected.remove(identity) {
            None => conflict(identity, "it has been dropped or renamed since"),
            Some((_, object)) if object.digest() != *sha256 => {
                conflict(identity, "it has been altered since")
            }
            Some((key, _)) => doomed.extend((!stays).then(|| key.clone())),
        }
    }
    let mut relations = Vec::new();
    for object in live.with_dependents(doomed).iter().filter_map(|key| live.0.get(key)) {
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

async fn check_rows(work: &mut Work<'_>, step: &Step, tables: &[&Table]) -> Result<(), UndoError> {
    let names: Vec<_> = tables.iter().map(|table| table.shape.name.quoted()).collect();
    let rights: Vec<_> = tables.iter().map(|t| usage(&t.shape.owner, &t.shape.name)).collect();
    let suspended = suspend(work, &[], &names, &rights).await?;
    let mut conflicts = Vec::new();
    for &table in tables {
        if let Some(rebuilt) = Rebuilt::of(step, table.shape.oid) {
            rebuilt.set_aside(work).await?;
            continue;
        }
        let left = Table { before: table.after.clone(), after: None, ..table.clone() };
        let staged = Difference::stage(work, 0, &left, &left.shape.owner, &step.encoding).await?;
        conflicts.extend(staged.departures(work).await?);
        staged.discard(work).await?;
    }
    unless_conflicts(conflicts)?;
    suspended.resume(work).await
}
