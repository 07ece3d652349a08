//! One snapshot in storage: a folder named by its ID.
//!
//! A snapshot is what its manifest lists. Row files never change and the manifest is written
//! after them, so a reader sees either the old snapshot or the new one.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use super::budget::SizeLimits;
use super::file_index::IndexedSnapshot;
use super::reservation::FileReservation;
use super::snapshot_store::{SnapshotStore, shared_path};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::file_names::{MANIFEST, SCRIPT};
use crate::recovery::format::manifest::Manifest;
use crate::recovery::format::restore_script;
use crate::store::SnapshotId;

/// Row files written through a `Folder` are reserved until its last clone is dropped, or until
/// `remove_unpublished` unless the reservation `keep`s them. After that, only those that a
/// manifest lists remain.
#[derive(Clone)]
pub struct Folder {
    pub store: Arc<dyn ObjectStore>,
    pub id: SnapshotId,
    pub reservation: Arc<FileReservation>,
    limits: SizeLimits,
}

impl Folder {
    pub fn new(snapshot_store: &Arc<SnapshotStore>, id: &SnapshotId, limits: SizeLimits) -> Self {
        let reservation = Arc::new(FileReservation::new(snapshot_store, id));
        Self { store: snapshot_store.location.store.clone(), id: id.clone(), reservation, limits }
    }

    fn snapshot_store(&self) -> &SnapshotStore {
        &self.reservation.snapshot_store
    }

    pub fn part_bytes(&self) -> usize {
        self.snapshot_store().location.part_bytes()
    }

    pub fn path(&self, file: &str) -> Path {
        if file.starts_with("../") {
            shared_path(file)
        } else {
            Path::from(self.id.as_str()).join(file)
        }
    }

    pub fn error(&self, what: impl std::fmt::Display) -> RecoveryError {
        let text = format!("snapshot {}: {what}", self.id);
        RecoveryError::Storage(self.snapshot_store().location.redact(&text))
    }

    pub async fn get(&self, file: &str) -> Result<Option<Bytes>, RecoveryError> {
        self.snapshot_store().get(&self.path(file)).await.map_err(|e| self.error(e))
    }

    pub async fn put(&self, file: &str, content: Vec<u8>) -> Result<(), RecoveryError> {
        self.store.put(&self.path(file), content.into()).await.map(drop).map_err(|e| self.error(e))
    }

    /// Writes a file unless it exists. Of several racing callers, one gets `true`.
    pub async fn create(&self, file: &str, content: Vec<u8>) -> Result<bool, RecoveryError> {
        match self.store.put_opts(&self.path(file), content.into(), PutMode::Create.into()).await {
            Ok(_) => Ok(true),
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            Err(error) => Err(self.error(error)),
        }
    }

    pub async fn manifest(&self) -> Result<Manifest, RecoveryError> {
        self.manifest_if_any().await?.ok_or_else(|| self.error("it is not in storage"))
    }

    pub async fn manifest_if_any(&self) -> Result<Option<Manifest>, RecoveryError> {
        let Some(bytes) = self.get(MANIFEST).await? else { return Ok(None) };
        let manifest = Manifest::decode(&bytes).map_err(|e| self.error(e))?;
        if manifest.id != self.id {
            return Err(self.error(format!("its folder holds {}", manifest.id)));
        }
        Ok(Some(manifest))
    }

    /// Writes `manifest`, reads it back, and releases the files of the manifest that it replaces.
    pub async fn publish(&self, manifest: &Manifest) -> Result<(), RecoveryError> {
        let snapshot_store = self.snapshot_store();
        snapshot_store.load().await?;
        let with_server =
            Manifest { server: Some(snapshot_store.server.clone()), ..manifest.clone() };
        let encoded = with_server.encode().map_err(|e| self.error(e))?;
        let script = restore_script::render(manifest).into_bytes();
        let entry = IndexedSnapshot::of(manifest, (encoded.len() + script.len()) as u64);
        self.reserve(entry.clone())?;
        self.put(MANIFEST, encoded.clone()).await?;
        self.put(SCRIPT, script).await?;
        if self.get(MANIFEST).await?.is_none_or(|stored| stored != encoded) {
            return Err(self.error("its manifest is damaged: it does not read back as written"));
        }
        snapshot_store.file_index().put(&self.id, entry);
        self.remove_unpublished().await
    }

    /// A write that reports failure may still have happened. So until the new manifest is read
    /// back, keep the files of both.
    fn reserve(&self, mut entry: IndexedSnapshot) -> Result<(), RecoveryError> {
        let mut file_index = self.snapshot_store().file_index();
        let earlier = file_index.snapshot(&self.id);
        entry.files.extend(earlier.iter().flat_map(|earlier| earlier.files.iter().cloned()));
        let more = entry.bytes.saturating_sub(earlier.map_or(0, |earlier| earlier.bytes));
        self.limits.check_total(file_index.bytes() + more)?;
        file_index.put(&self.id, entry);
        Ok(())
    }

    /// Removes the row files that were written and not published.
    pub async fn remove_unpublished(&self) -> Result<(), RecoveryError> {
        self.snapshot_store().load().await?;
        self.reservation.release();
        // Files that cannot be deleted stay garbage. Housekeeping tries again and reports them.
        let _ = self.snapshot_store().collect().await;
        Ok(())
    }

    pub async fn remove(&self) -> Result<(), RecoveryError> {
        self.remove_unpublished().await?;
        let location = &self.snapshot_store().location;
        let listing = self.store.list(Some(&Path::from(self.id.as_str())));
        let mut files: Vec<ObjectMeta> = listing.try_collect().await.map_err(|e| self.error(e))?;
        // Delete the manifest before the undo attempts. Without those, the snapshot could be
        // undone a second time.
        files.sort_by_key(|file| match file.location.filename() {
            Some(SCRIPT) => 0,
            Some(MANIFEST) => 1,
            _ => 2,
        });
        for file in files {
            location.delete(&file.location).await.map_err(|e| self.error(e))?;
        }
        location.remove_folder(self.id.as_str()).await.map_err(|e| self.error(e))?;
        self.snapshot_store().file_index().remove(&self.id);
        self.remove_unpublished().await
    }
}
