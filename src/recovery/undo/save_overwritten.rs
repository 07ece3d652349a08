//! Saves what a forced undo overwrites into its safety snapshot. Does nothing if the undo has none.

use super::error::UndoError;
use super::find_tables::find_and_lock;
use super::transaction::UndoTransaction;
use crate::recovery::definitions::change::Change;
use crate::recovery::definitions::inventory::{Inventory, Roots};
use crate::recovery::definitions::other_sessions::leave_out_others;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::name::Name;
use crate::recovery::format::objects::Objects;
use crate::recovery::format::tables::{Fate, Sequence, Table, TableLayout};
use crate::recovery::tables::{locks, rights};
use crate::upstream::Session;

/// The database before a step that changes objects.
pub struct Before {
    inventory: Inventory,
    /// The tables that the step drops, with their rows.
    to_drop: Vec<Table>,
}

/// Saves the rows that the undo deleted from a table and those it inserted, from the temporary
/// tables that recorded them.
pub async fn keep_rows(
    undo: &mut UndoTransaction<'_>,
    table: &TableLayout,
    [lost, gained]: [Name; 2],
    encoding: &str,
) -> Result<(), UndoError> {
    let Some(safety) = &mut undo.safety else { return Ok(()) };
    let all_of = |name| TableLayout { name, columns: Vec::new(), ..table.clone() };
    let before = safety.save(undo.session, &all_of(lost), encoding).await?;
    let after = safety.save(undo.session, &all_of(gained), encoding).await?;
    if before.is_some() || after.is_some() {
        let layout = table.clone();
        safety.tables.push(Table { layout, fate: Fate::Changed, before, after, partial: true });
    }
    Ok(())
}

pub async fn before(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<Option<Before>, UndoError> {
    let made: Vec<_> = step.tables(Fate::Made).collect();
    let mut oids = Vec::new();
    if undo.safety.is_some() && !made.is_empty() {
        oids.extend(find_and_lock(undo, &made).await?.iter().map(|table| table.oid));
    }
    let Some(safety) = &undo.safety else { return Ok(None) };
    // Reversing an in-place change of these tables would mean recreating them, so save their
    // rows too.
    let amended: Vec<_> = step.dropped.amended.iter().map(String::as_str).collect();
    let mut altered = Roots::Identities(&amended).relations(undo.session).await?;
    altered.retain(|stored| stored.relation.kind == 'r' && !oids.contains(&stored.oid));
    if !altered.is_empty() {
        let names: Vec<_> = altered.iter().map(|stored| stored.relation.name.clone()).collect();
        undo.session
            .client
            .batch_execute(&locks::lock_statement(&names, "ACCESS EXCLUSIVE"))
            .await?;
        oids.extend(altered.iter().map(|stored| stored.oid));
    }
    // The objects that the undo creates have no OIDs yet, so compare everything to find them.
    let mut inventory = Inventory::read(undo.session, Roots::Everything).await?;
    rights::mark_escalations(undo.session, &mut inventory).await?;
    let saved = safety.save_whole(undo.session, &oids, &step.encoding).await?;
    let to_drop = |(layout, before)| Table {
        layout,
        fate: Fate::Dropped,
        before,
        after: None,
        partial: false,
    };
    Ok(Some(Before { inventory, to_drop: saved.into_iter().map(to_drop).collect() }))
}

/// Adds the step that would reverse the undo of `step`. `sequences` are those that the undo
/// dropped.
pub async fn after(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
    before: Option<Before>,
    sequences: &[Sequence],
) -> Result<(), UndoError> {
    let Some(safety) = &mut undo.safety else { return Ok(()) };
    let mut dropped = Objects::default();
    if let Some(Before { mut inventory, to_drop }) = before {
        let now = Inventory::read(undo.session, Roots::Everything).await?;
        leave_out_others(undo.session, &mut inventory, &now).await.map_err(UndoError::Unsaved)?;
        let mut change = Change::between(&inventory, &now);
        for stored in change.recreated.iter().filter(|stored| stored.relation.kind == 'r') {
            match to_drop.iter().find(|table| table.layout.oid == stored.oid) {
                Some(table) => safety.tables.push(table.clone()),
                None => change
                    .obstacles
                    .push(format!("table {}: it would have to be made anew", stored.relation.name)),
            }
        }
        RecoveryError::unless_empty(&change.obstacles).map_err(UndoError::Unsaved)?;
        let oids: Vec<_> = change.removed.iter().map(|stored| stored.oid).collect();
        for (layout, after) in safety.save_whole(undo.session, &oids, &step.encoding).await? {
            safety.tables.push(Table {
                layout,
                fate: Fate::Made,
                before: None,
                after,
                partial: false,
            });
        }
        dropped = change.objects;
    }
    safety.steps.push(SnapshotStep {
        operation: format!("the undo of {}", step.operation),
        database: step.database.clone(),
        server_version: undo.session.server_version(),
        encoding: step.encoding.clone(),
        transaction: None,
        wal: None,
        dropped,
        tables: std::mem::take(&mut safety.tables),
        sequences: sequences.to_vec(),
        notes: Vec::new(),
        search_path: step.search_path.clone(),
        cautions: Vec::new(),
        constraints: None,
    });
    Ok(())
}
