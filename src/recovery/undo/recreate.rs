//! Making dropped objects again, with their rows.
//!
//! The rows of standing tables go back at the same point, since the constraints
//! and indexes that follow may hold only for those.

use std::collections::HashMap;

use super::carry::Rebuilt;
use super::difference::Difference;
use super::revert::revert;
use super::suspend::suspend;
use super::work::{Work, unless_conflicts};
use crate::recovery::manifest::{Fate, Objects, Phase, Sequence, Step, Table};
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
    unless_conflicts(
        in_the_way
            .map(|r| Conflict { table: r.name.to_string(), message: message.into() })
            .collect(),
    )?;

    work.define(objects, ..=Phase::Schema).await?;
    reset_grants(work, objects, true).await?;
    work.define(objects, Phase::SchemaGrant..Phase::Extension).await?;
    let lent = suspend(work, &[], &[], &objects.schema_rights).await?;
    work.define(objects, Phase::Extension..=Phase::Column).await?;
    place_sequences(work, step).await?;
    let filled: Vec<_> = step.tables(Fate::Dropped).map(|t| t.shape.name.quoted()).collect();
    let unchecked = suspend(work, &filled, &[], &[]).await?;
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
    unchecked.resume(work).await?;
    let reverted = revert(work, step).await?;
    let unforced = suspend(work, &[], &objects.linked, &[]).await?;
    work.define(objects, Phase::Check..Phase::Grant).await?;
    reset_grants(work, objects, false).await?;
    work.define(objects, Phase::Grant..Phase::Trigger).await?;
    unforced.resume(work).await?;
    work.define(objects, Phase::Trigger..).await?;
    for Table { shape, .. } in step.tables(Fate::Dropped).filter(|table| table.before.is_some()) {
        work.execute(
            &shape.owner,
            &shape.name.to_string(),
            &format!("ANALYZE {}", shape.name.quoted()),
        )
        .await?;
    }
    lent.resume(work).await?;

    // A sequence is worth a line only if no table came back with it.
    let alone = step.tables(Fate::Dropped).next().is_none();
    let shown = objects.created.iter().filter(|relation| {
        matches!(relation.kind, 'r' | 'p' | 'v' | 'm') || (alone && relation.kind == 'S')
    });
    let restored = shown.map(|relation| {
        let table = step.tables(Fate::Dropped).find(|table| table.shape.name == relation.name);
        let saved = table.and_then(|table| table.before.as_ref()).map_or(0, |file| file.rows);
        let rows = table.and_then(|table| merged.get(&table.shape.oid)).map_or(saved, |rows| *rows);
        Restored { name: relation.name.to_string(), action: "recreated", rows }
    });
    let others = [(&objects.restored, "restored"), (&objects.removed, "removed")];
    let others = others.into_iter().flat_map(|(names, action)| {
        names.iter().map(move |name| Restored { name: name.clone(), action, rows: 0 })
    });
    Ok(restored.chain(reverted).chain(others).collect())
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
    // COPY from a client cannot run inside a function, so it has this connection's rights.
    let columns = text_array(shape.columns.iter().map(|column| &column.name));
    let params = [&*shape.name.quoted(), &columns];
    if shape.owner == work.role
        || !texts(work.session, include_str!("inert.sql"), &params).await?.is_empty()
    {
        return work.copy_in(&shape.name.to_string(), &shape.target(), &step.encoding, file).await;
    }
    let difference = Difference::stage(work, 0, table, &shape.owner, &step.encoding).await?;
    difference.put_back(work).await?;
    difference.discard(work).await
}
