//! Making dropped objects again, with their rows.
//!
//! The rows of standing tables go back at the same point, since the constraints
//! and indexes that follow may hold only for those.

use std::collections::HashMap;

use super::carry::Rebuilt;
use super::difference::Difference;
use super::lift::Lifted;
use super::revert::revert;
use super::suspend::suspend;
use super::work::{Work, unless_conflicts};
use crate::recovery::manifest::{Definition, Fate, Objects, Phase, Sequence, Step, Table};
use crate::recovery::pinned::{text_array, texts, unexpected};
use crate::recovery::{Conflict, Restored, UndoError};
use crate::sql::quote_literal;

const TAKEN: &str = "SELECT name FROM unnest($1::text[]) name WHERE to_regclass(name) IS NOT NULL";

pub async fn recreate(work: &mut Work<'_>, step: &Step) -> Result<Vec<Restored>, UndoError> {
    let objects = &step.dropped;
    if objects.is_empty() {
        return revert(work, step).await;
    }
    let names = text_array(objects.created.iter().map(|relation| relation.name.quoted()));
    let taken = texts(work.session, TAKEN, &[&names]).await?;
    let in_the_way =
        objects.created.iter().filter(|relation| taken.contains(&relation.name.quoted()));
    let message = "something else now has this name; rename or drop it";
    unless_conflicts(in_the_way.map(|r| Conflict::new(&r.name, message)).collect())?;

    work.define(objects, ..=Phase::Schema).await?;
    reset_grants(work, objects, true).await?;
    work.define(objects, Phase::SchemaGrant..Phase::Extension).await?;
    let lent = suspend(work, &[], &[], &objects.schema_rights).await?;
    work.define(objects, Phase::Extension..=Phase::Column).await?;
    place_sequences(work, step).await?;
    let merged = fill_all(work, step).await?;
    let reverted = revert(work, step).await?;
    let unforced = suspend(work, &[], &objects.linked, &[]).await?;
    work.define(objects, Phase::Check..Phase::Grant).await?;
    reset_grants(work, objects, false).await?;
    work.define(objects, Phase::Grant..Phase::Rejoin).await?;
    rejoin(work, objects).await?;
    work.define(objects, Phase::ForeignKey..Phase::Trigger).await?;
    unforced.resume(work).await?;
    work.define(objects, Phase::Trigger..Phase::Refresh).await?;
    // Before a materialized view is filled by a query that is not the one it had.
    if let Some(uses) = &objects.uses {
        work.compare_uses(uses).await?;
    }
    work.define(objects, Phase::Refresh..=Phase::Refresh).await?;
    // Last, since a check's function may read any of the above.
    work.validate(true).await?;
    work.define(objects, Phase::DefaultPrivilege..).await?;
    for Table { shape, .. } in step.tables(Fate::Dropped).filter(|table| table.before.is_some()) {
        let owner = work.owner(&shape.owner, &shape.name.schema).await?;
        work.analyze(&owner, &shape.name.quoted()).await?;
    }
    lent.resume(work).await?;
    let left_out = std::mem::take(&mut work.defining).left_out;
    let made = match left_out.is_empty() {
        true => None,
        false => Some(texts(work.session, TAKEN, &[&names]).await?),
    };

    // A sequence is worth a line only if no table came back with it.
    let alone = step.tables(Fate::Dropped).next().is_none();
    let shown = objects.created.iter().filter(|relation| {
        (matches!(relation.kind, 'r' | 'p' | 'v' | 'm') || (alone && relation.kind == 'S'))
            && made.as_ref().is_none_or(|made| made.contains(&relation.name.quoted()))
    });
    let restored = shown.map(|relation| {
        let table = step.tables(Fate::Dropped).find(|table| table.shape.name == relation.name);
        let saved = table.and_then(|table| table.before.as_ref()).map_or(0, |file| file.rows);
        let rows = table.and_then(|table| merged.get(&table.shape.oid)).map_or(saved, |rows| *rows);
        Restored { name: relation.name.to_string(), action: "recreated", rows }
    });
    let others = [(&objects.restored, "restored"), (&objects.removed, "removed")];
    let others = others.into_iter().flat_map(|(names, action)| {
        names.iter().filter(|name| !left_out.contains(*name)).map(move |name| Restored {
            name: name.clone(),
            action,
            rows: 0,
        })
    });
    Ok(restored.chain(reverted).chain(others).collect())
}

/// A partition whose check stays NOT VALID cannot join a parent on which that is validated.
async fn rejoin(work: &mut Work<'_>, objects: &Objects) -> Result<(), UndoError> {
    let attachments = || objects.phases(Phase::Rejoin..=Phase::Rejoin);
    if attachments().next().is_none() {
        return Ok(());
    }
    work.validate(false).await?;
    let is_broken = |attach: &&Definition| {
        work.defining.unvalidated.iter().any(|check| check.table == attach.table)
    };
    let parents: Vec<_> = attachments().filter(is_broken).filter_map(Definition::parent).collect();
    let checks = Lifted::all_fallible(work, &parents).await?;
    work.define(objects, Phase::Rejoin..=Phase::Rejoin).await?;
    checks.put_back(work).await
}

/// Gives the rows of each table into which later writes were merged.
async fn fill_all(work: &mut Work<'_>, step: &Step) -> Result<HashMap<u32, u64>, UndoError> {
    let tables: Vec<_> = step.tables(Fate::Dropped).map(|t| t.shape.name.quoted()).collect();
    let unchecked = suspend(work, &tables, &[], &[]).await?;
    let notes = work.notes.len();
    work.savepoint().await?;
    let filled = fill_each(work, step).await;
    let merged = match work.keep_if_ok(filled).await? {
        Ok(merged) => merged,
        Err(error) => {
            let checks = Lifted::fallible(work, &tables).await?;
            if checks.is_empty() {
                return Err(error);
            }
            work.notes.truncate(notes);
            let merged = fill_each(work, step).await?;
            checks.put_back(work).await?;
            merged
        }
    };
    unchecked.resume(work).await?;
    let as_saved = step.tables(Fate::Dropped).filter(|t| !merged.contains_key(&t.shape.oid));
    work.defining.as_saved = as_saved.map(|table| table.shape.name.clone()).collect();
    work.defining.merged = step
        .tables(Fate::Dropped)
        .filter(|t| merged.contains_key(&t.shape.oid))
        .map(|t| t.shape.name.clone())
        .collect();
    Ok(merged)
}

async fn fill_each(work: &mut Work<'_>, step: &Step) -> Result<HashMap<u32, u64>, UndoError> {
    let mut merged = HashMap::new();
    for table in step.tables(Fate::Dropped) {
        if let Some(rebuilt) = Rebuilt::of(step, table.shape.oid)
            && let Some(rows) = rebuilt.fill(work).await?
        {
            merged.insert(table.shape.oid, rows);
        } else {
            fill(work, step, table).await?;
        }
    }
    Ok(merged)
}

/// At once, since undoing an earlier statement may rename them. A rollback takes them away.
async fn place_sequences(work: &Work<'_>, step: &Step) -> Result<(), UndoError> {
    for Sequence { name, last_value, is_called } in &step.sequences {
        if step.dropped.created.iter().any(|relation| relation.name == *name) {
            let sql = format!(
                "SELECT setval({}, {last_value}, {is_called})",
                quote_literal(&name.quoted())
            );
            work.session.client.batch_execute(&sql).await?;
        }
    }
    Ok(())
}

/// Leaves the schemas, or else the other objects, with the rights of a new one.
async fn reset_grants(
    work: &mut Work<'_>,
    objects: &Objects,
    schemas: bool,
) -> Result<(), UndoError> {
    let chosen = objects.regranted.iter().filter(|object| (object.kind == "SCHEMA") == schemas);
    let chosen = serde_json::to_string(&chosen.collect::<Vec<_>>()).map_err(unexpected)?;
    let resets = texts(work.session, include_str!("default_grants.sql"), &[&chosen]).await?;
    Ok(work.session.client.batch_execute(&resets.join(";")).await?)
}

async fn fill(work: &mut Work<'_>, step: &Step, table: &Table) -> Result<(), UndoError> {
    let (Some(file), shape) = (&table.before, &table.shape) else { return Ok(()) };
    if shape.owner == work.role {
        return work.copy_into_own(shape, &step.encoding, file).await;
    }
    let columns = text_array(shape.columns.iter().map(|column| &column.name));
    let params = [&*shape.name.quoted(), &columns];
    if !texts(work.session, include_str!("inert.sql"), &params).await?.is_empty() {
        return work.copy_in(&shape.name.to_string(), &shape.target(), &step.encoding, file).await;
    }
    let difference = Difference::stage(work, 0, table, &shape.owner, &step.encoding).await?;
    difference.put_back(work).await?;
    difference.discard(work).await
}
