//! Taking back a change of rows in tables that still stand.
//!
//! The foreign keys around the tables are dropped meanwhile and then made again.
//! That takes no superuser, sets off no cascade, needs no order among tables,
//! and has Postgres check the result.

use super::difference::Difference;
use super::suspend::suspend;
use super::work::{Work, unless_conflicts};
use crate::recovery::manifest::{Fate, SchemaRight, Shape, Step, Table};
use crate::recovery::pinned::{ask, text_array};
use crate::recovery::{Conflict, Restored, UndoError, lock, tables};

pub async fn revert(work: &mut Work<'_>, step: &Step) -> Result<Vec<Restored>, UndoError> {
    let saved: Vec<_> = step.tables(Fate::Changed).collect();
    if saved.is_empty() {
        return Ok(Vec::new());
    }
    let live = find_and_lock(work, &saved).await?;
    let mut differences = Vec::new();
    let (mut oids, mut shrinking, mut conflicts) = (Vec::new(), Vec::new(), Vec::new());
    for (number, (table, live)) in saved.iter().zip(&live).enumerate() {
        let difference =
            Difference::stage(work, number, table, &live.owner, &step.encoding).await?;
        let shrinks = difference.added > 0 || work.options.force;
        conflicts.extend(changed_columns(&table.shape, live, shrinks));
        oids.push(live.oid);
        shrinking.extend(shrinks.then_some(live.oid));
        differences.push(difference);
    }
    unless_conflicts(conflicts)?;

    let (keys, lifted) = tables::foreign_keys(work.session, &oids, &shrinking).await?;
    tables::check_rights(work.session, &oids, &[&lifted], Some(&work.role)).await?;
    let written: Vec<_> = live.iter().map(|table| table.name.quoted()).collect();
    let mut rights = lifted.objects.schema_rights.clone();
    rights.extend(live.iter().map(|table| SchemaRight {
        role: table.owner.clone(),
        schema: table.name.schema.clone(),
        privilege: "USAGE".into(),
    }));
    let suspended = suspend(work, &written, &lifted.objects.linked, &rights).await?;

    if !work.options.force {
        let mut conflicts = Vec::new();
        for difference in &differences {
            conflicts.extend(difference.conflicts(work).await?);
        }
        unless_conflicts(conflicts)?;
    }
    for key in &keys {
        work.execute(&key.owner, &key.table, &key.drop).await?;
    }
    // All removals first: a row that moved between partitions must not meet itself.
    for difference in &differences {
        difference.take_out(work).await?;
    }
    let mut restored = Vec::new();
    for difference in differences {
        difference.put_back(work).await?;
        restored.extend(difference.report());
        difference.discard(work).await?;
    }
    work.define(&lifted.objects, ..).await?;
    suspended.resume(work).await?;
    Ok(restored)
}

/// Finds the tables by name, since an earlier undo may have made them anew.
pub async fn find_and_lock(work: &mut Work<'_>, saved: &[&Table]) -> Result<Vec<Shape>, UndoError> {
    let names: Vec<_> = saved.iter().map(|table| table.shape.name.clone()).collect();
    describe(work, saved).await?;
    work.session.client.batch_execute(&lock::statement(&names, "ACCESS EXCLUSIVE")).await?;
    describe(work, saved).await
}

async fn describe(work: &mut Work<'_>, saved: &[&Table]) -> Result<Vec<Shape>, UndoError> {
    #[derive(serde::Deserialize)]
    struct Resolved {
        oid: Option<u32>,
    }
    let names = text_array(saved.iter().map(|table| table.shape.name.quoted()));
    let sql = "SELECT to_regclass(unnest($1::text[]))::oid::int8 AS oid";
    let resolved: Vec<Resolved> = ask(work.session, sql, &[&names]).await?;
    let oids: Vec<_> = resolved.iter().filter_map(|table| table.oid).collect();
    let found = tables::describe(work.session, &oids).await?;
    let (mut live, mut conflicts) = (Vec::new(), Vec::new());
    for Table { shape, .. } in saved {
        match found.iter().find(|table| table.shape.name == shape.name) {
            Some(table) => live.push(table.shape.clone()),
            None => conflicts.push(Conflict {
                table: shape.name.to_string(),
                message: "the table has been dropped or renamed since".into(),
            }),
        }
    }
    unless_conflicts(conflicts)?;
    Ok(live)
}

/// A row that is taken out and put back would lose its value in a newer column.
fn changed_columns(saved: &Shape, live: &Shape, shrinks: bool) -> Vec<Conflict> {
    let gone = saved.columns.iter().filter(|column| !live.columns.contains(column));
    let gone =
        gone.map(|column| format!("column {} has been dropped or altered since", column.name));
    let new = live
        .columns
        .iter()
        .filter(|new| shrinks && saved.columns.iter().all(|old| old.name != new.name));
    let new = new.map(|column| format!("column {} has been added since", column.name));
    gone.chain(new).map(|message| Conflict { table: saved.name.to_string(), message }).collect()
}
