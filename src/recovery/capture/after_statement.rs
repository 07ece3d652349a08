//! Compares the database after a statement with its plan, and completes the snapshot step. The
//! session must be pinned.

use std::collections::{BTreeMap, HashSet};

use serde::Deserialize;

use super::plan::{self, CapturePlan};
use super::save_table::TableSaver;
use crate::recovery::definitions::change::Change;
use crate::recovery::definitions::inventory::{Inventory, RelationWithOid, Roots};
use crate::recovery::definitions::other_sessions::leave_out_others;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::name::Name;
use crate::recovery::format::objects::{Definition, Phase};
use crate::recovery::format::tables::{Fate, Table};
use crate::recovery::handle::Recovery;
use crate::recovery::session::query::query_rows;
use crate::recovery::tables::{locks, sequences};
use crate::upstream::Session;

/// The things that no snapshot holds, each with a value that differs once this transaction has
/// changed it.
pub type ChangeMarkers = BTreeMap<String, String>;

pub async fn markers(session: &mut dyn Session) -> Result<ChangeMarkers, RecoveryError> {
    #[derive(Deserialize)]
    struct Marker {
        what: String,
        mark: String,
    }
    let markers: Vec<Marker> =
        query_rows(session, include_str!("unsaved_changes.sql"), &[]).await?;
    Ok(markers.into_iter().map(|Marker { what, mark }| (what, mark)).collect())
}

/// Returns a step with only what the statement changed. Fails, naming it, if an undo could not
/// reverse something.
pub async fn finish_step(
    recovery: &Recovery,
    session: &mut dyn Session,
    saver: &TableSaver<'_>,
    plan: CapturePlan,
    earlier: &ChangeMarkers,
) -> Result<SnapshotStep, RecoveryError> {
    let CapturePlan { mut step, inventory: mut before, unbounded, lossless_ddl } = plan;
    let mut change = Change::default();
    if unbounded || !before.0.is_empty() {
        let keys = before.keys();
        let roots = Roots::new(unbounded, &keys);
        let after = Inventory::read(session, roots).await?;
        leave_out_others(session, &mut before, &after).await?;
        change = Change::between(&before, &after);
        RecoveryError::unless_empty(&change.obstacles)?;
    }
    if unbounded {
        let now = markers(session).await?;
        let moved = now.iter().filter(|(what, mark)| earlier.get(*what) != Some(mark));
        let why = |(what, _)| format!("{what}: the statement made a change that no snapshot holds");
        RecoveryError::unless_empty(&moved.map(why).collect::<Vec<_>>())?;
    }

    save_rows_after(recovery, session, saver, &mut step, &change).await?;
    if unbounded {
        let existing: Vec<_> = before.relations().map(|relation| relation.oid).collect();
        let now = sequences::sequences(session, &existing, &[]).await?;
        let is_made = |name: &Name| change.recreated.iter().any(|made| made.relation.name == *name);
        step.sequences.retain(|old| is_made(&old.name) || !now.contains(old));
    }
    if unbounded || !change.objects.left.is_empty() {
        let written = step.tables(Fate::Changed).filter(|table| table.after.is_some());
        let shrinking: Vec<_> = written.map(|table| table.layout.oid).collect();
        plan::check_undo(recovery, session, &step, &change, &shrinking).await?;
    }
    let refreshed = change.objects.phases(Phase::Refresh..=Phase::Refresh);
    step.notes.extend(refreshed.map(Definition::refresh_note));
    step.dropped = change.objects;
    if let Some(lossless_ddl) = lossless_ddl {
        lossless_ddl.finish_step(recovery, session, saver, &mut step).await?;
    }
    Ok(step)
}

async fn save_rows_after(
    recovery: &Recovery,
    session: &mut dyn Session,
    saver: &TableSaver<'_>,
    step: &mut SnapshotStep,
    change: &Change,
) -> Result<(), RecoveryError> {
    let oids = |relations: &[RelationWithOid]| relations.iter().map(|r| r.oid).collect::<Vec<_>>();
    let recreated: HashSet<_> = oids(&change.recreated).into_iter().collect();
    // A table's rows cannot have changed unless the transaction holds one of these locks.
    let written =
        locks::locked_relations(session, &["RowExclusiveLock", "AccessExclusiveLock"]).await?;
    for mut table in std::mem::take(&mut step.tables) {
        if recreated.contains(&table.layout.oid) {
            step.tables.push(Table { fate: Fate::Dropped, ..table });
        } else if written.contains(&table.layout.oid) {
            table.after = saver.save(session, &table.layout).await?;
            let [before, after] =
                [&table.before, &table.after].map(|file| file.as_ref().map(|f| &f.sha256));
            if before != after {
                step.tables.push(Table { fate: Fate::Changed, ..table });
            }
        }
    }
    if !change.removed.is_empty() {
        for layout in plan::savable(recovery, session, &oids(&change.removed), &[], &[]).await? {
            let after = saver.save(session, &layout).await?;
            step.tables.push(Table::made(layout, after));
        }
    }
    Ok(())
}
