//! `Recovery`, the handle through which the rest of pghold reaches snapshots.
//!
//! It holds the storage and the settings. Each operation is implemented in the module that does
//! the work: `capture` in `before_approval`, `record` in `capture`, `prepare_undo` in `undo`.

use std::sync::Arc;
use std::time::Duration;

use super::error::RecoveryError;
use super::storage::budget::{Budget, SizeLimits};
use super::storage::folder::Folder;
use super::storage::location::Location;
use super::storage::snapshot_store::SnapshotStore;
use crate::store::SnapshotId;

pub struct Recovery {
    pub(super) snapshot_store: Arc<SnapshotStore>,
    pub limits: SizeLimits,
    /// How long the snapshot of an executed statement is kept.
    pub retention: Duration,
    /// The role that an undo will connect as. If it is set, anything that this role could not
    /// restore is refused before approval.
    pub undo_role: Option<String>,
    /// Why an undo could not connect at all. If it is set, every snapshot is refused.
    pub(super) undo_obstacle: Option<String>,
}

impl Recovery {
    /// `server` names this pghold server, so that several can share one location.
    pub fn new(location: Location, server: &str) -> Self {
        let snapshot_store = Arc::new(SnapshotStore::new(location, server));
        let (limits, retention) = (SizeLimits::default(), Duration::MAX);
        Self { snapshot_store, limits, retention, undo_role: None, undo_obstacle: None }
    }

    /// A handle on the same storage, for statements whose undo will connect as `role`. An `Err`
    /// says why their undo cannot connect.
    pub fn undone_by(&self, role: Result<String, String>) -> Self {
        let (undo_role, undo_obstacle) = (role.clone().ok(), role.err());
        Self { snapshot_store: self.snapshot_store.clone(), undo_role, undo_obstacle, ..*self }
    }

    #[cfg(test)]
    pub fn open(folder: &std::path::Path) -> Result<Self, RecoveryError> {
        Ok(Self::new(Location::local(folder)?, "test"))
    }

    pub async fn remove(&self, id: &SnapshotId) -> Result<(), RecoveryError> {
        self.folder(id).remove().await
    }

    pub(super) fn folder(&self, id: &SnapshotId) -> Folder {
        Folder::new(&self.snapshot_store, id, self.limits)
    }

    pub(super) async fn budget(
        &self,
        folder: &Folder,
        spent: u64,
    ) -> Result<Arc<Budget>, RecoveryError> {
        folder.reservation.snapshot_store.load().await?;
        Ok(Arc::new(Budget::new(self.limits, self.snapshot_store.clone(), spent)))
    }
}
