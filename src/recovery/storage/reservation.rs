//! Protects the row files of a snapshot that is being written from garbage collection.

use std::sync::{Arc, Mutex};

use super::snapshot_store::{SnapshotStore, lock};
use crate::recovery::format::file_names::SUFFIX;
use crate::store::SnapshotId;

/// References a writer's row files until a manifest lists them. When it is dropped, as by a
/// cancelled capture, the unlisted files become garbage.
pub struct FileReservation {
    pub snapshot_store: Arc<SnapshotStore>,
    id: SnapshotId,
    files: Mutex<Vec<String>>,
    /// Files that `release` does not release.
    kept: Mutex<Vec<String>>,
}

impl FileReservation {
    pub fn new(snapshot_store: &Arc<SnapshotStore>, id: &SnapshotId) -> Self {
        *lock(&snapshot_store.busy).entry(id.clone()).or_default() += 1;
        let (files, kept) = Default::default();
        Self { snapshot_store: snapshot_store.clone(), id: id.clone(), files, kept }
    }

    /// Names a row file that is about to be written.
    pub fn create(&self) -> std::io::Result<String> {
        let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new())
            .map_err(|_| std::io::Error::other("the system has no source of random numbers"))?;
        let name =
            self.snapshot_store.shared_name(&format!("{}{SUFFIX}", hex::encode(random.expose())));
        self.snapshot_store.file_index().add(&name, 0);
        lock(&self.files).push(name.clone());
        Ok(name)
    }

    /// Reserves the stored file with this content, if there is one.
    pub fn duplicate(&self, sha256: &str) -> Option<String> {
        let name = self.snapshot_store.file_index().hold(sha256)?;
        lock(&self.files).push(name.clone());
        Some(name)
    }

    /// Forgets a file from `create` that never reached the store.
    pub fn forget(&self, name: &str) {
        let mut files = lock(&self.files);
        if let Some(index) = files.iter().rposition(|held| held == name) {
            files.swap_remove(index);
            let mut file_index = self.snapshot_store.file_index();
            file_index.release(name);
            file_index.deleted(name);
        }
    }

    /// Keeps the files reserved so far until this reservation is dropped.
    pub fn keep(&self) {
        let files = std::mem::take(&mut *lock(&self.files));
        lock(&self.kept).extend(files);
    }

    pub fn release(&self) {
        let files = std::mem::take(&mut *lock(&self.files));
        let mut file_index = self.snapshot_store.file_index();
        files.iter().for_each(|name| file_index.release(name));
    }
}

impl Drop for FileReservation {
    fn drop(&mut self) {
        lock(&self.files).append(&mut lock(&self.kept));
        self.release();
        let mut busy = lock(&self.snapshot_store.busy);
        if let Some(users) = busy.remove(&self.id).filter(|users| *users > 1) {
            busy.insert(self.id.clone(), users - 1);
        }
    }
}
