//! Puts saved rows back into tables that still exist, and deletes the rows that the statement
//! added. This is the undo of an INSERT, UPDATE, DELETE or TRUNCATE.
//!
//! A small change is first tried with the foreign keys in place, so that Postgres checks only
//! its rows. Otherwise the tables' foreign keys are dropped, and recreated afterwards. That
//! needs no superuser, fires no cascade, works in any table order, and has Postgres check the
//! result.

use super::dropped_checks::DroppedChecks;
use super::error::{Conflict, UndoError, unless_conflicts};
use super::find_tables::find_and_lock;
use super::key_access::{self, KeysInPlace};
use super::overrides::{Overrides, apply_overrides};
use super::report::Restored;
use super::row_difference::RowDifference;
use super::save_overwritten;
use super::transaction::UndoTransaction;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::objects::{Objects, SchemaRight};
use crate::recovery::format::tables::{Fate, TableLayout};
use crate::recovery::tables::{foreign_keys, rights};

/// The foreign keys, checks and triggers that are dropped or disabled. They stay so from one
/// step to the next, since a deferred key need not have held between two statements.
#[derive(Default)]
pub struct Relaxed {
    keys: Vec<Objects>,
    checks: Vec<DroppedChecks>,
    overrides: Vec<Overrides>,
}

impl Relaxed {
    pub async fn enforce_again(&mut self, undo: &mut UndoTransaction<'_>) -> Result<(), UndoError> {
        for keys in std::mem::take(&mut self.keys) {
            undo.define(&keys, ..).await?;
        }
        while let Some(checks) = self.checks.pop() {
            checks.put_back(undo).await?;
        }
        while let Some(overrides) = self.overrides.pop() {
            overrides.reset(undo).await?;
        }
        Ok(())
    }
}

pub async fn revert(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<Vec<Restored>, UndoError> {
    let mut relaxed = Relaxed::default();
    let restored = revert_and_stay_relaxed(undo, step, &mut relaxed).await?;
    relaxed.enforce_again(undo).await?;
    Ok(restored)
}

pub async fn revert_and_stay_relaxed(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
    relaxed: &mut Relaxed,
) -> Result<Vec<Restored>, UndoError> {
    let saved: Vec<_> = step.tables(Fate::Changed).collect();
    if saved.is_empty() {
        return Ok(Vec::new());
    }
    let live = find_and_lock(undo, &saved).await?;
    let oids: Vec<_> = live.iter().map(|table| table.oid).collect();
    let (mut differences, mut shrinking, mut conflicts) = (Vec::new(), Vec::new(), Vec::new());
    let (mut small, mut in_place, mut deleting) = (true, Vec::new(), Vec::new());
    for (number, (table, live)) in saved.iter().zip(&live).enumerate() {
        let mut difference =
            RowDifference::stage(undo, number, table, &live.owner, &step.encoding).await?;
        let shrinks = difference.added > 0 || undo.options.force;
        conflicts.extend(changed_columns(&table.layout, live, shrinks));
        shrinking.extend(shrinks.then_some(live.oid));
        let access = key_access::access(undo, live.oid).await?;
        let few = access.are_few(difference.added.max(difference.removed));
        if few && access.indexed && !live.key.is_empty() && live.key == table.layout.key {
            difference.look_up_by_key();
        }
        let updates = shrinks
            && !undo.options.force
            && access.updatable
            && difference.only_replaces(undo).await?;
        in_place.push(updates);
        deleting.extend((shrinks && !updates).then_some(live.oid));
        small &= few;
        differences.push(difference);
    }
    unless_conflicts(conflicts)?;

    let (keys, dropped_keys) = foreign_keys::foreign_keys(undo.session, &oids, &shrinking).await?;
    rights::check_rights(undo.session, &oids, &[&dropped_keys], Some(&undo.role)).await?;
    let written: Vec<_> = live.iter().map(|table| table.name.quoted()).collect();
    let mut rights = dropped_keys.objects.schema_rights.clone();
    rights.extend(live.iter().map(|table| SchemaRight {
        role: table.owner.clone(),
        schema: table.name.schema.clone(),
        privilege: "USAGE".into(),
    }));
    relaxed
        .overrides
        .push(apply_overrides(undo, &written, &dropped_keys.objects.linked, &rights).await?);

    let (mut conflicts, mut recorded) = (Vec::new(), Vec::new());
    for difference in &mut differences {
        if !undo.options.force {
            conflicts.extend(difference.conflicts(undo).await?);
        } else if undo.safety.is_some() {
            recorded.push(difference.record_changes(undo).await?);
        }
    }
    unless_conflicts(conflicts)?;

    let keys_in_place = match small && !keys.is_empty() {
        true => key_access::keys_in_place(undo, &oids, &deleting).await?,
        false => None,
    };
    let done = match keys_in_place {
        Some(keys_in_place) => {
            try_under_keys(undo, &differences, &in_place, &keys_in_place).await?
        }
        None => false,
    };
    if !done {
        note_broken_keys(undo, &keys, &oids).await?;
        for key in &keys {
            undo.execute(&key.owner, &key.table, &key.drop).await?;
        }
        relaxed.keys.push(dropped_keys.objects);
        let all: Vec<_> = differences.iter().map(|all| (all, false)).collect();
        undo.savepoint().await?;
        if let Err(error) = undo.keep_if_ok(swap_rows(undo, &all).await).await? {
            let checks = DroppedChecks::mutable(undo, &written).await?;
            if checks.is_empty() {
                return Err(error);
            }
            relaxed.checks.push(checks);
            swap_rows(undo, &all).await?;
        }
    }
    for (live, sides) in live.iter().zip(recorded) {
        save_overwritten::keep_rows(undo, live, sides, &step.encoding).await?;
    }
    let mut restored = Vec::new();
    for difference in differences {
        restored.extend(difference.report());
        difference.discard(undo).await?;
    }
    Ok(restored)
}

/// Tries the change with the foreign keys in place. If a row violates one, changes nothing and
/// returns `false`. It may still succeed with the keys dropped, since they can form a cycle or
/// be NOT VALID.
async fn try_under_keys(
    undo: &mut UndoTransaction<'_>,
    differences: &[RowDifference<'_>],
    in_place: &[bool],
    keys_in_place: &KeysInPlace,
) -> Result<bool, UndoError> {
    let ordered: Vec<_> =
        keys_in_place.order.iter().map(|&i| (&differences[i], in_place[i])).collect();
    undo.savepoint().await?;
    undo.session.client.batch_execute(&keys_in_place.immediate.join(";")).await?;
    Ok(undo.keep_if_ok(swap_rows(undo, &ordered).await).await?.is_ok())
}

/// Notes the foreign keys that live rows already violate, so that those are not reported as
/// conflicts.
async fn note_broken_keys(
    undo: &mut UndoTransaction<'_>,
    keys: &[foreign_keys::ForeignKey],
    written: &[u32],
) -> Result<(), UndoError> {
    let keys: Vec<_> = keys.iter().map(|key| key.oid).collect();
    if keys.is_empty() {
        return Ok(());
    }
    let (mut unwritten, mut unknown) = (Vec::new(), Vec::new());
    for key in foreign_keys::orphans(undo.session, &keys, &[]).await? {
        let owner = undo.owner(&key.owner, &key.schema).await?;
        let search = format!("SELECT '' WHERE EXISTS ({})", key.query);
        undo.savepoint().await?;
        match undo.keep_if_ok(undo.read(&owner, &key.schema, &search).await).await? {
            Ok(Some(_)) => {
                undo.foreign_keys.extend(key.names.into_iter().map(|name| (name, false)))
            }
            Ok(None) if !written.contains(&key.table) => unwritten.extend(key.names),
            // Only the snapshot can say whether the restored rows satisfied the key.
            _ => unknown.extend(key.names),
        }
    }
    for name in unwritten.into_iter().filter(|name| !unknown.contains(name)) {
        undo.foreign_keys.entry(name).or_insert(true);
    }
    Ok(())
}

/// Applies the differences. The flag says to UPDATE the rows, and not to delete and insert them.
async fn swap_rows(
    undo: &UndoTransaction<'_>,
    differences: &[(&RowDifference<'_>, bool)],
) -> Result<(), UndoError> {
    // Delete from every table first, or a row that moved between partitions would collide with
    // itself.
    for (difference, _) in differences.iter().filter(|(_, in_place)| !in_place) {
        difference.take_out(undo).await?;
    }
    for (difference, in_place) in differences {
        match in_place {
            true => difference.overwrite(undo).await?,
            false => difference.put_back(undo).await?,
        }
    }
    Ok(())
}

/// Conflicts for columns that have changed since. A new column counts only if rows are deleted,
/// since a row that is deleted and inserted again would lose its value there.
fn changed_columns(saved: &TableLayout, live: &TableLayout, shrinks: bool) -> Vec<Conflict> {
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
