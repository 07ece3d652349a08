//! The snapshot of what a forced undo overwrites, from which that undo can be undone.
//!
//! It has a step for each step undone, and is durable before the undo commits.
//! Without `Work::safety`, nothing here does anything.

use std::sync::Arc;

use super::revert::find_and_lock;
use super::work::Work;
use crate::recovery::budget::Budget;
use crate::recovery::definitions::{Change, Inventory, Roots, leave_out_others};
use crate::recovery::manifest::{
    Fate, Manifest, Name, Objects, RowFile, Sequence, Shape, State, Step, Table,
};
use crate::recovery::rows::Saver;
use crate::recovery::storage::Folder;
use crate::recovery::{Recovery, RecoveryError, UndoError, lock, tables};
use crate::store::SnapshotId;
use crate::upstream::Session;

pub struct Safety {
    folder: Folder,
    budget: Arc<Budget>,
    steps: Vec<Step>,
    /// Of the step that is being undone.
    tables: Vec<Table>,
}

/// The database before a step that changes objects.
pub struct Before {
    inventory: Inventory,
    /// The tables that the step drops, with their rows.
    doomed: Vec<Table>,
}

impl Safety {
    pub async fn new(recovery: &Recovery, id: &SnapshotId) -> Result<Self, UndoError> {
        let folder = recovery.folder(id);
        let budget = recovery.budget(&folder, 0).await.map_err(UndoError::Unsaved)?;
        Ok(Self { folder, budget, steps: Vec::new(), tables: Vec::new() })
    }

    pub async fn publish(mut self, xid: Option<u64>) -> Result<(), UndoError> {
        for step in &mut self.steps {
            step.transaction = xid.map(|xid| xid.to_string());
        }
        let manifest = Manifest::new(&self.folder.id, State::Recorded, self.steps);
        self.folder.publish(&manifest).await.map_err(UndoError::Unsaved)
    }

    async fn save(
        &self,
        session: &mut dyn Session,
        table: &Shape,
        encoding: &str,
    ) -> Result<Option<RowFile>, UndoError> {
        let saver = Saver { folder: &self.folder, budget: &self.budget, encoding };
        saver.save(session, table).await.map_err(UndoError::Unsaved)
    }

    /// Saves a whole table. COPY plans no query, so it runs none of the owner's code.
    async fn save_whole(
        &self,
        session: &mut dyn Session,
        tables: &[u32],
        encoding: &str,
    ) -> Result<Vec<(Shape, Option<RowFile>)>, UndoError> {
        let mut saved = Vec::new();
        for found in tables::describe(session, tables).await? {
            let obstacle = found.obstacle.map(|why| format!("table {}: {why}", found.shape.name));
            RecoveryError::unless_empty(obstacle.as_slice()).map_err(UndoError::Unsaved)?;
            let file = self.save(session, &found.shape, encoding).await?;
            saved.push((found.shape, file));
        }
        Ok(saved)
    }
}

/// Saves the rows taken out of a table and those put in, from the tables that noted them.
pub async fn keep_rows(
    work: &mut Work<'_>,
    table: &Shape,
    [lost, gained]: [Name; 2],
    encoding: &str,
) -> Result<(), UndoError> {
    let Some(safety) = &mut work.safety else { return Ok(()) };
    let all_of = |name| Shape { name, columns: Vec::new(), ..table.clone() };
    let before = safety.save(work.session, &all_of(lost), encoding).await?;
    let after = safety.save(work.session, &all_of(gained), encoding).await?;
    if before.is_some() || after.is_some() {
        let shape = table.clone();
        safety.tables.push(Table { shape, fate: Fate::Changed, before, after, partial: true });
    }
    Ok(())
}

pub async fn before(work: &mut Work<'_>, step: &Step) -> Result<Option<Before>, UndoError> {
    let made: Vec<_> = step.tables(Fate::Made).collect();
    let mut oids = Vec::new();
    if work.safety.is_some() && !made.is_empty() {
        oids.extend(find_and_lock(work, &made).await?.iter().map(|table| table.oid));
    }
    let Some(safety) = &work.safety else { return Ok(None) };
    // The way back from a change in place makes these anew.
    let amended: Vec<_> = step.dropped.amended.iter().map(String::as_str).collect();
    let mut altered = Roots::Identities(&amended).relations(work.session).await?;
    altered.retain(|stored| stored.relation.kind == 'r' && !oids.contains(&stored.oid));
    if !altered.is_empty() {
        let names: Vec<_> = altered.iter().map(|stored| stored.relation.name.clone()).collect();
        work.session.client.batch_execute(&lock::statement(&names, "ACCESS EXCLUSIVE")).await?;
        oids.extend(altered.iter().map(|stored| stored.oid));
    }
    // What the undo makes has no key yet, so it is found by comparing everything.
    let mut inventory = Inventory::read(work.session, Roots::Everything).await?;
    tables::mark_borrowed_rights(work.session, &mut inventory).await?;
    let saved = safety.save_whole(work.session, &oids, &step.encoding).await?;
    let doomed =
        |(shape, before)| Table { shape, fate: Fate::Dropped, before, after: None, partial: false };
    Ok(Some(Before { inventory, doomed: saved.into_iter().map(doomed).collect() }))
}

/// Ends the step that takes back the undo of `step`, which dropped these sequences.
pub async fn after(
    work: &mut Work<'_>,
    step: &Step,
    before: Option<Before>,
    sequences: &[Sequence],
) -> Result<(), UndoError> {
    let Some(safety) = &mut work.safety else { return Ok(()) };
    let mut dropped = Objects::default();
    if let Some(Before { mut inventory, doomed }) = before {
        let now = Inventory::read(work.session, Roots::Everything).await?;
        leave_out_others(work.session, &mut inventory, &now).await.map_err(UndoError::Unsaved)?;
        let mut change = Change::between(&inventory, &now);
        for stored in change.recreated.iter().filter(|stored| stored.relation.kind == 'r') {
            match doomed.iter().find(|table| table.shape.oid == stored.oid) {
                Some(table) => safety.tables.push(table.clone()),
                None => change
                    .obstacles
                    .push(format!("table {}: it would have to be made anew", stored.relation.name)),
            }
        }
        RecoveryError::unless_empty(&change.obstacles).map_err(UndoError::Unsaved)?;
        let oids: Vec<_> = change.removed.iter().map(|stored| stored.oid).collect();
        for (shape, after) in safety.save_whole(work.session, &oids, &step.encoding).await? {
            safety.tables.push(Table {
                shape,
                fate: Fate::Made,
                before: None,
                after,
                partial: false,
            });
        }
        dropped = change.objects;
    }
    safety.steps.push(Step {
        operation: format!("the undo of {}", step.operation),
        database: step.database.clone(),
        server_version: work.session.server_version(),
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
