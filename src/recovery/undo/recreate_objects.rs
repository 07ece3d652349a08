//! Recreates dropped objects, and loads their rows.
//!
//! The rows of tables that still exist are put back at the same point, since the constraints
//! and indexes that follow may hold only for those rows.

use std::collections::HashMap;

use super::dropped_checks::DroppedChecks;
use super::error::{Conflict, UndoError, unless_conflicts};
use super::merge_later_writes::RebuiltTable;
use super::overrides::apply_overrides;
use super::put_rows_back::revert;
use super::report::Restored;
use super::row_difference::RowDifference;
use super::transaction::UndoTransaction;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::objects::{Definition, Objects, Phase};
use crate::recovery::format::tables::{Fate, Sequence, Table};
use crate::recovery::session::query::{query_texts, text_array, unexpected};
use crate::sql::quote_literal;

const TAKEN: &str = "SELECT name FROM unnest($1::text[]) name WHERE to_regclass(name) IS NOT NULL";

pub async fn recreate(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<Vec<Restored>, UndoError> {
    let objects = &step.dropped;
    if objects.is_empty() {
        return revert(undo, step).await;
    }
    let names = text_array(objects.created.iter().map(|relation| relation.name.quoted()));
    let taken = query_texts(undo.session, TAKEN, &[&names]).await?;
    let in_the_way =
        objects.created.iter().filter(|relation| taken.contains(&relation.name.quoted()));
    let message = "something else now has this name; rename or drop it";
    unless_conflicts(in_the_way.map(|r| Conflict::new(&r.name, message)).collect())?;

    undo.define(objects, ..=Phase::Schema).await?;
    reset_grants(undo, objects, true).await?;
    undo.define(objects, Phase::SchemaGrant..Phase::Extension).await?;
    let granted = apply_overrides(undo, &[], &[], &objects.schema_rights).await?;
    undo.define(objects, Phase::Extension..=Phase::Column).await?;
    place_sequences(undo, step).await?;
    let merged = fill_all(undo, step).await?;
    let reverted = revert(undo, step).await?;
    let unforced = apply_overrides(undo, &[], &objects.linked, &[]).await?;
    undo.define(objects, Phase::Check..Phase::Grant).await?;
    reset_grants(undo, objects, false).await?;
    undo.define(objects, Phase::Grant..Phase::Rejoin).await?;
    rejoin(undo, objects).await?;
    undo.define(objects, Phase::ForeignKey..Phase::Trigger).await?;
    unforced.reset(undo).await?;
    undo.define(objects, Phase::Trigger..Phase::Refresh).await?;
    // Check the bindings before a materialized view is filled by a query whose meaning has changed.
    if let Some(uses) = &objects.uses {
        undo.compare_uses(uses).await?;
    }
    undo.define(objects, Phase::Refresh..=Phase::Refresh).await?;
    // Last, since a check's function may read any of the above.
    undo.validate(true).await?;
    undo.define(objects, Phase::DefaultPrivilege..).await?;
    for Table { layout, .. } in step.tables(Fate::Dropped).filter(|table| table.before.is_some()) {
        let owner = undo.owner(&layout.owner, &layout.name.schema).await?;
        undo.analyze(&owner, &layout.name.quoted()).await?;
    }
    granted.reset(undo).await?;
    let left_out = std::mem::take(&mut undo.definition_state).left_out;
    let made = match left_out.is_empty() {
        true => None,
        false => Some(query_texts(undo.session, TAKEN, &[&names]).await?),
    };

    // Report a sequence only if no table was restored with it.
    let alone = step.tables(Fate::Dropped).next().is_none();
    let shown = objects.created.iter().filter(|relation| {
        (matches!(relation.kind, 'r' | 'p' | 'v' | 'm') || (alone && relation.kind == 'S'))
            && made.as_ref().is_none_or(|made| made.contains(&relation.name.quoted()))
    });
    let restored = shown.map(|relation| {
        let table = step.tables(Fate::Dropped).find(|table| table.layout.name == relation.name);
        let saved = table.and_then(|table| table.before.as_ref()).map_or(0, |file| file.rows);
        let rows =
            table.and_then(|table| merged.get(&table.layout.oid)).map_or(saved, |rows| *rows);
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

/// Attaches partitions to parents that still exist. A partition with a NOT VALID check cannot
/// be attached to a parent on which that check is validated, so the parent's is dropped
/// meanwhile.
async fn rejoin(undo: &mut UndoTransaction<'_>, objects: &Objects) -> Result<(), UndoError> {
    let attachments = || objects.phases(Phase::Rejoin..=Phase::Rejoin);
    if attachments().next().is_none() {
        return Ok(());
    }
    undo.validate(false).await?;
    let is_broken = |attach: &&Definition| {
        undo.definition_state.unvalidated.iter().any(|check| check.table == attach.table)
    };
    let parents: Vec<_> = attachments().filter(is_broken).filter_map(Definition::parent).collect();
    let checks = DroppedChecks::all_mutable(undo, &parents).await?;
    undo.define(objects, Phase::Rejoin..=Phase::Rejoin).await?;
    checks.put_back(undo).await
}

/// Loads the recreated tables. Returns the row count of each one into which later writes were
/// merged.
async fn fill_all(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<HashMap<u32, u64>, UndoError> {
    let tables: Vec<_> = step.tables(Fate::Dropped).map(|t| t.layout.name.quoted()).collect();
    let unchecked = apply_overrides(undo, &tables, &[], &[]).await?;
    let notes = undo.notes.len();
    undo.savepoint().await?;
    let filled = fill_each(undo, step).await;
    let merged = match undo.keep_if_ok(filled).await? {
        Ok(merged) => merged,
        Err(error) => {
            let checks = DroppedChecks::mutable(undo, &tables).await?;
            if checks.is_empty() {
                return Err(error);
            }
            undo.notes.truncate(notes);
            let merged = fill_each(undo, step).await?;
            checks.put_back(undo).await?;
            merged
        }
    };
    unchecked.reset(undo).await?;
    let as_saved = step.tables(Fate::Dropped).filter(|t| !merged.contains_key(&t.layout.oid));
    undo.definition_state.as_saved = as_saved.map(|table| table.layout.name.clone()).collect();
    undo.definition_state.merged = step
        .tables(Fate::Dropped)
        .filter(|t| merged.contains_key(&t.layout.oid))
        .map(|t| t.layout.name.clone())
        .collect();
    Ok(merged)
}

async fn fill_each(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<HashMap<u32, u64>, UndoError> {
    let mut merged = HashMap::new();
    for table in step.tables(Fate::Dropped) {
        if let Some(rebuilt) = RebuiltTable::of(step, table.layout.oid)
            && let Some(rows) = rebuilt.fill(undo).await?
        {
            merged.insert(table.layout.oid, rows);
        } else {
            fill(undo, step, table).await?;
        }
    }
    Ok(merged)
}

/// Sets the recreated sequences now, since undoing an earlier statement may rename them. setval
/// is safe here because a rollback drops the sequences.
async fn place_sequences(undo: &UndoTransaction<'_>, step: &SnapshotStep) -> Result<(), UndoError> {
    for Sequence { name, last_value, is_called } in &step.sequences {
        if step.dropped.created.iter().any(|relation| relation.name == *name) {
            let sql = format!(
                "SELECT setval({}, {last_value}, {is_called})",
                quote_literal(&name.quoted())
            );
            undo.session.client.batch_execute(&sql).await?;
        }
    }
    Ok(())
}

/// Resets grants to those of a new object: on the schemas if `schemas`, else on everything else.
async fn reset_grants(
    undo: &mut UndoTransaction<'_>,
    objects: &Objects,
    schemas: bool,
) -> Result<(), UndoError> {
    let chosen = objects.regranted.iter().filter(|object| (object.kind == "SCHEMA") == schemas);
    let chosen = serde_json::to_string(&chosen.collect::<Vec<_>>()).map_err(unexpected)?;
    let resets = query_texts(undo.session, include_str!("default_grants.sql"), &[&chosen]).await?;
    Ok(undo.session.client.batch_execute(&resets.join(";")).await?)
}

async fn fill(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
    table: &Table,
) -> Result<(), UndoError> {
    let (Some(file), layout) = (&table.before, &table.layout) else { return Ok(()) };
    if layout.owner == undo.role {
        return undo.copy_into_own(layout, &step.encoding, file).await;
    }
    let columns = text_array(layout.columns.iter().map(|column| &column.name));
    let params = [&*layout.name.quoted(), &columns];
    if !query_texts(undo.session, include_str!("safe_to_copy.sql"), &params).await?.is_empty() {
        return undo
            .copy_in(&layout.name.to_string(), &layout.target(), &step.encoding, file)
            .await;
    }
    let difference = RowDifference::stage(undo, 0, table, &layout.owner, &step.encoding).await?;
    difference.put_back(undo).await?;
    difference.discard(undo).await
}
