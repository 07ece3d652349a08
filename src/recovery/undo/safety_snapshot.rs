//! The snapshot of what a forced undo overwrites, so that the undo can itself be undone.
//!
//! It has a step for each step undone, and is durable before the undo commits.

use std::sync::Arc;

use super::error::UndoError;
use crate::recovery::capture::save_table::TableSaver;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::{Manifest, SnapshotStep, State};
use crate::recovery::format::tables::{RowFile, Table, TableLayout};
use crate::recovery::handle::Recovery;
use crate::recovery::storage::budget::Budget;
use crate::recovery::storage::folder::Folder;
use crate::recovery::tables::describe;
use crate::store::SnapshotId;
use crate::upstream::Session;

pub struct SafetySnapshot {
    folder: Folder,
    budget: Arc<Budget>,
    pub(super) steps: Vec<SnapshotStep>,
    /// The tables saved so far for the step being undone.
    pub(super) tables: Vec<Table>,
}

impl SafetySnapshot {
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

    pub(super) async fn save(
        &self,
        session: &mut dyn Session,
        table: &TableLayout,
        encoding: &str,
    ) -> Result<Option<RowFile>, UndoError> {
        let saver = TableSaver { folder: &self.folder, budget: &self.budget, encoding };
        saver.save(session, table).await.map_err(UndoError::Unsaved)
    }

    /// Saves a whole table. COPY plans no query, so it runs none of the owner's code.
    pub(super) async fn save_whole(
        &self,
        session: &mut dyn Session,
        tables: &[u32],
        encoding: &str,
    ) -> Result<Vec<(TableLayout, Option<RowFile>)>, UndoError> {
        let mut saved = Vec::new();
        for found in describe::describe(session, tables).await? {
            let obstacle = found.obstacle.map(|why| format!("table {}: {why}", found.layout.name));
            RecoveryError::unless_empty(obstacle.as_slice()).map_err(UndoError::Unsaved)?;
            let file = self.save(session, &found.layout, encoding).await?;
            saved.push((found.layout, file));
        }
        Ok(saved)
    }
}
