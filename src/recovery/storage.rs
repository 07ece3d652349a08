//! Snapshots in an object store: a folder for each, named by its ID.
//!
//! A snapshot is what its manifest lists. Row files get fresh names and the
//! manifest is written last, so a reader sees the old snapshot or the new one.

use std::collections::HashSet;
use std::fs::{DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use super::manifest::Manifest;
use super::{RecoveryError, row_file, script};
use crate::store::SnapshotId;

const MANIFEST: &str = "manifest.json";
const SCRIPT: &str = "restore.sql";

pub fn open_local(folder: &std::path::Path) -> Result<Arc<dyn ObjectStore>, RecoveryError> {
    let open = || -> std::io::Result<_> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        std::fs::set_permissions(folder, Permissions::from_mode(0o700))?;
        File::open(folder.join(".."))?.sync_all()?;
        Ok(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true).with_automatic_cleanup(true))
    };
    match open() {
        Ok(store) => Ok(Arc::new(store)),
        Err(error) => Err(RecoveryError::Storage(format!(
            "cannot keep snapshots in {}: {error}",
            folder.display()
        ))),
    }
}

/// The folder of one snapshot.
#[derive(Clone)]
pub struct Folder {
    pub store: Arc<dyn ObjectStore>,
    pub id: SnapshotId,
}

impl Folder {
    pub fn path(&self, file: &str) -> Path {
        Path::from(self.id.as_str()).join(file)
    }

    pub fn error(&self, what: impl std::fmt::Display) -> RecoveryError {
        RecoveryError::Storage(format!("snapshot {}: {what}", self.id))
    }

    pub async fn get(&self, file: &str) -> Result<Option<Bytes>, RecoveryError> {
        match async { self.store.get(&self.path(file)).await?.bytes().await }.await {
            Ok(bytes) => Ok(Some(bytes)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.error(error)),
        }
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
        let bytes = self.get(MANIFEST).await?.ok_or_else(|| self.error("it is not in storage"))?;
        let manifest = Manifest::decode(&bytes).map_err(|e| self.error(e))?;
        if manifest.id != self.id {
            return Err(self.error(format!("its folder holds {}", manifest.id)));
        }
        Ok(manifest)
    }

    /// Makes `manifest` the snapshot, reads it back, and removes the files of the one before.
    pub async fn publish(&self, manifest: &Manifest) -> Result<(), RecoveryError> {
        self.put(SCRIPT, script::render(manifest).into_bytes()).await?;
        self.put(MANIFEST, manifest.encode().map_err(|e| self.error(e))?).await?;
        self.sweep(Some(&self.manifest().await?)).await
    }

    /// Removes the row files that an unfinished recording left.
    pub async fn tidy(&self) -> Result<(), RecoveryError> {
        let stored = self.get(MANIFEST).await?;
        self.sweep(stored.and_then(|bytes| Manifest::decode(&bytes).ok()).as_ref()).await
    }

    async fn sweep(&self, keep: Option<&Manifest>) -> Result<(), RecoveryError> {
        let listed: HashSet<_> =
            keep.into_iter().flat_map(Manifest::files).map(|f| f.file.as_str()).collect();
        self.delete(|file| file.ends_with(row_file::SUFFIX) && !listed.contains(file)).await
    }

    pub async fn remove(&self) -> Result<(), RecoveryError> {
        self.delete(|file| file == MANIFEST).await?;
        self.delete(|_| true).await
    }

    async fn delete(&self, chosen: impl Fn(&str) -> bool) -> Result<(), RecoveryError> {
        let listing = self.store.list(Some(&Path::from(self.id.as_str())));
        let files: Vec<ObjectMeta> = listing.try_collect().await.map_err(|e| self.error(e))?;
        for file in files {
            if file.location.filename().is_some_and(&chosen) {
                match self.store.delete(&file.location).await {
                    Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
                    Err(error) => return Err(self.error(error)),
                }
            }
        }
        Ok(())
    }

    /// The size of all snapshots together.
    pub async fn store_bytes(&self) -> Result<u64, RecoveryError> {
        let sum = self.store.list(None).try_fold(0, |sum, file| async move { Ok(sum + file.size) });
        sum.await.map_err(|e| self.error(e))
    }
}
