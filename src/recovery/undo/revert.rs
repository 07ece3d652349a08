//! Taking back a change of rows in tables that still stand.
//!
//! A small change is tried with the foreign keys in place, so that Postgres checks
//! only its rows. Otherwise the keys around the tables are dropped meanwhile and
//! then made again. That takes no superuser, sets off no cascade, needs no order
//! among tables, and has Postgres check the result.

use super::difference::Difference;
use super::keys::{self, Standing};
use super::lift::Lifted;
use super::safety;
use super::suspend::{Suspended, suspend};
use super::work::{Work, unless_conflicts};
use crate::recovery::manifest::{Fate, Objects, SchemaRight, Shape, Step, Table};
use crate::recovery::pinned::{ask, text_array};
use crate::recovery::{Conflict, Restored, UndoError, constraints, lock, tables};

/// The foreign keys and triggers that are off. They stay off from one statement
/// to the next, between which a deferred key need not have held.
#[derive(Default)]
pub struct Loosened {
    keys: Vec<Objects>,
    checks: Vec<Lifted>,
    switches: Vec<Suspended>,
}

impl Loosened {
    pub async fn tighten(&mut self, work: &mut Work<'_>) -> Result<(), UndoError> {
        for keys in std::mem::take(&mut self.keys) {
            work.define(&keys, ..).await?;
        }
        while let Some(checks) = self.checks.pop() {
            checks.put_back(work).await?;
        }
        while let Some(switches) = self.switches.pop() {
            switches.resume(work).await?;
        }
        Ok(())
    }
}

pub async fn revert(work: &mut Work<'_>, step: &Step) -> Result<Vec<Restored>, UndoError> {
    let mut loosened = Loosened::default();
    let restored = revert_loosely(work, step, &mut loosened).await?;
    loosened.tighten(work).await?;
    Ok(restored)
}

pub async fn revert_loosely(
    work: &mut Work<'_>,
    step: &Step,
    loosened: &mut Loosened,
) -> Result<Vec<Restored>, UndoError> {
    let saved: Vec<_> = step.tables(Fate::Changed).collect();
    if saved.is_empty() {
        return Ok(Vec::new());
    }
    let live = find_and_lock(work, &saved).await?;
    let oids: Vec<_> = live.iter().map(|table| table.oid).collect();
    let (mut differences, mut shrinking, mut conflicts) = (Vec::new(), Vec::new(), Vec::new());
    let (mut small, mut in_place, mut deleting) = (true, Vec::new(), Vec::new());
    for (number, (table, live)) in saved.iter().zip(&live).enumerate() {
        let mut difference =
            Difference::stage(work, number, table, &live.owner, &step.encoding).await?;
        let shrinks = difference.added > 0 || work.options.force;
        conflicts.extend(changed_columns(&table.shape, live, shrinks));
        shrinking.extend(shrinks.then_some(live.oid));
        let access = keys::access(work, live.oid).await?;
        let few = access.are_few(difference.added.max(difference.removed));
        if few && access.indexed && !live.key.is_empty() && live.key == table.shape.key {
            difference.look_up_by_key();
        }
        let updates = shrinks
            && !work.options.force
            && access.updatable
            && difference.only_replaces(work).await?;
        in_place.push(updates);
        deleting.extend((shrinks && !updates).then_some(live.oid));
        small &= few;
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
    loosened.switches.push(suspend(work, &written, &lifted.objects.linked, &rights).await?);

    let (mut conflicts, mut noted) = (Vec::new(), Vec::new());
    for difference in &mut differences {
        if !work.options.force {
            conflicts.extend(difference.conflicts(work).await?);
        } else if work.safety.is_some() {
            noted.push(difference.note_changes(work).await?);
        }
    }
    unless_conflicts(conflicts)?;

    let standing = match small && !keys.is_empty() {
        true => keys::standing(work, &oids, &deleting).await?,
        false => None,
    };
    let done = match standing {
        Some(standing) => try_under_keys(work, &differences, &in_place, &standing).await?,
        None => false,
    };
    if !done {
        note_broken_keys(work, &keys, &oids).await?;
        for key in &keys {
            work.execute(&key.owner, &key.table, &key.drop).await?;
        }
        loosened.keys.push(lifted.objects);
        let all: Vec<_> = differences.iter().map(|all| (all, false)).collect();
        work.savepoint().await?;
        if let Err(error) = work.keep_if_ok(exchange(work, &all).await).await? {
            let checks = Lifted::fallible(work, &written).await?;
            if checks.is_empty() {
                return Err(error);
            }
            loosened.checks.push(checks);
            exchange(work, &all).await?;
        }
    }
    for (live, sides) in live.iter().zip(noted) {
        safety::keep_rows(work, live, sides, &step.encoding).await?;
    }
    let mut restored = Vec::new();
    for difference in differences {
        restored.extend(difference.report());
        difference.discard(work).await?;
    }
    Ok(restored)
}

/// Changes nothing and gives `false` if a row does not fit. It may yet fit once
/// the keys are lifted: they can form a circle, or be NOT VALID.
async fn try_under_keys(
    work: &Work<'_>,
    differences: &[Difference<'_>],
    in_place: &[bool],
    standing: &Standing,
) -> Result<bool, UndoError> {
    let ordered: Vec<_> = standing.order.iter().map(|&i| (&differences[i], in_place[i])).collect();
    work.savepoint().await?;
    work.session.client.batch_execute(&standing.immediate.join(";")).await?;
    Ok(work.keep_if_ok(exchange(work, &ordered).await).await?.is_ok())
}

/// Notes the keys that live rows break already, so that the undo does not get the blame.
async fn note_broken_keys(
    work: &mut Work<'_>,
    keys: &[tables::ForeignKey],
    written: &[u32],
) -> Result<(), UndoError> {
    let keys: Vec<_> = keys.iter().map(|key| key.oid).collect();
    if keys.is_empty() {
        return Ok(());
    }
    let (mut unwritten, mut unknown) = (Vec::new(), Vec::new());
    for key in constraints::orphans(work.session, &keys, &[]).await? {
        let owner = work.owner(&key.owner, &key.schema).await?;
        let search = format!("SELECT '' WHERE EXISTS ({})", key.query);
        work.savepoint().await?;
        match work.keep_if_ok(work.read(&owner, &key.schema, &search).await).await? {
            Ok(Some(_)) => {
                work.foreign_keys.extend(key.names.into_iter().map(|name| (name, false)))
            }
            Ok(None) if !written.contains(&key.table) => unwritten.extend(key.names),
            // Only the snapshot can say whether the rows that come back kept to it.
            _ => unknown.extend(key.names),
        }
    }
    for name in unwritten.into_iter().filter(|name| !unknown.contains(name)) {
        work.foreign_keys.entry(name).or_insert(true);
    }
    Ok(())
}

/// Each difference comes with whether its rows are updated in place.
async fn exchange(
    work: &Work<'_>,
    differences: &[(&Difference<'_>, bool)],
) -> Result<(), UndoError> {
    // All removals first: a row that moved between partitions must not meet itself.
    for (difference, _) in differences.iter().filter(|(_, in_place)| !in_place) {
        difference.take_out(work).await?;
    }
    for (difference, in_place) in differences {
        match in_place {
            true => difference.overwrite(work).await?,
            false => difference.put_back(work).await?,
        }
    }
    Ok(())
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
            None => conflicts
                .push(Conflict::new(&shape.name, "the table has been dropped or renamed since")),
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
    gone.chain(new).map(|message| Conflict::new(&saved.name, message)).collect()
}
