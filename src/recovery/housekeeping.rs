//! The storage operations that periodic housekeeping uses.

use std::time::Duration;

use jiff::Timestamp;

use super::error::RecoveryError;
use super::format::manifest::State;
use super::handle::Recovery;
use crate::store::SnapshotId;

/// A preview is stored just before its approval request, so a new one is not yet a stray.
const PREVIEW_GRACE_PERIOD: Duration = Duration::from_secs(60);

impl Recovery {
    /// Fails, with the cause, unless the store can be written, read and listed.
    pub async fn probe(&self) -> Result<(), RecoveryError> {
        self.snapshot_store.probe().await.map_err(|e| self.snapshot_store.error(e))
    }

    /// Deletes the row files of captures that failed, were cancelled or crashed.
    pub async fn collect_garbage(&self) -> Result<(), RecoveryError> {
        self.snapshot_store.load().await?;
        self.snapshot_store.collect().await
    }

    /// Deletes half-written files that were too new to delete at startup, or that another
    /// server left.
    pub async fn remove_drafts(&self) -> Result<(), RecoveryError> {
        self.snapshot_store
            .location
            .remove_drafts(None)
            .await
            .map_err(|e| self.snapshot_store.error(e))
    }

    /// The size of these snapshots. It comes from the in-memory index, so it is 0 until that
    /// has been loaded.
    pub fn bytes_of(&self, ids: &[SnapshotId]) -> u64 {
        self.snapshot_store.file_index().bytes_of(ids)
    }

    /// Whether the snapshot is being written or read.
    pub fn is_busy(&self, id: &SnapshotId) -> bool {
        self.snapshot_store.is_busy(id)
    }

    /// Releases a preview's row files if another node has replaced the preview with a recording.
    pub async fn disown_if_replaced(&self, id: &SnapshotId) -> Result<(), RecoveryError> {
        let signed = self.folder(id).manifest().await?.server;
        if signed.is_some_and(|server| server != self.snapshot_store.server) {
            self.snapshot_store.file_index().remove(id);
        }
        Ok(())
    }

    /// The snapshots that may be deleted if no approval refers to them. A recording is kept for
    /// its retention period even so: if the state was lost, it is all that is left.
    pub async fn possible_strays(&self, now: Timestamp) -> Result<Vec<SnapshotId>, RecoveryError> {
        self.snapshot_store.load().await?;
        let is_older = |at: Timestamp, span| at.checked_add(span).is_ok_and(|end| end <= now);
        let file_index = self.snapshot_store.file_index();
        let strays = file_index.snapshots().filter(|(_, entry)| match entry.state {
            Some(State::Preview) => {
                entry.written_at < self.snapshot_store.opened_at
                    || is_older(entry.written_at, PREVIEW_GRACE_PERIOD)
            }
            Some(State::Recorded) => is_older(entry.written_at, self.retention),
            None => false,
        });
        Ok(strays.map(|(id, _)| id.clone()).collect())
    }
}
