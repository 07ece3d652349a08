//! One pghold server's part of an object store: its snapshots, and the row files they share.
//!
//! The manifests are authoritative. The file index is built from them once, so any row file
//! that a crash left unlisted is garbage at the next start. Several servers may use one store:
//! each has its own pool of row files, and writes its name in its manifests.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode, Result};
use tokio::sync::OnceCell;

use super::file_index::{FileIndex, IndexedSnapshot};
use super::location::Location;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::file_names::{MANIFEST, POOL_PREFIX, SCRIPT, SUFFIX};
use crate::recovery::format::manifest::{Manifest, State};
use crate::store::SnapshotId;

const READS_AT_ONCE: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum ProbeError {
    #[error(transparent)]
    Store(#[from] object_store::Error),
    #[error(
        "undo needs a store with conditional writes (If-None-Match in S3, hard links in a \
         folder), so upgrade this one or give --snapshots another: {0}"
    )]
    Conditional(String),
}

pub struct SnapshotStore {
    pub location: Location,
    pub server: String,
    pub opened_at: Timestamp,
    pool: String,
    file_index: Mutex<FileIndex>,
    loaded: OnceCell<()>,
    /// The snapshots that are being read or written, each with its number of users.
    pub(super) busy: Mutex<HashMap<SnapshotId, usize>>,
}

impl SnapshotStore {
    pub fn new(location: Location, server: &str) -> Self {
        Self {
            location,
            server: server.to_owned(),
            opened_at: Timestamp::now(),
            pool: format!("{POOL_PREFIX}{server}"),
            file_index: Mutex::default(),
            loaded: OnceCell::new(),
            busy: Mutex::default(),
        }
    }

    /// Empty until `load` has succeeded.
    pub fn file_index(&self) -> MutexGuard<'_, FileIndex> {
        lock(&self.file_index)
    }

    pub fn is_busy(&self, id: &SnapshotId) -> bool {
        lock(&self.busy).contains_key(id)
    }

    pub fn error(&self, error: impl std::fmt::Display) -> RecoveryError {
        RecoveryError::Storage(self.location.redact(&format!("{}: {error}", self.location)))
    }

    /// Checks that a file can be written, read, listed and deleted, and that conditional writes
    /// work.
    pub async fn probe(&self) -> Result<(), ProbeError> {
        let (store, folder) = (&self.location.store, Path::from(&*self.pool).join("probe"));
        let path = folder.clone().join("probe");
        store.put(&path, "pghold".into()).await?;
        let read = async {
            store.get(&path).await?.bytes().await?;
            store.list(Some(&folder)).try_next().await
        };
        read.await.and(store.delete(&path).await)?;
        let conditional = self.probe_conditional_put(&path).await;
        let removed = async {
            self.location.delete(&path).await?;
            self.location.remove_folder(folder.as_ref()).await
        };
        conditional.map_err(ProbeError::Conditional).and(removed.await.map_err(Into::into))
    }

    /// Some stores refuse the condition. Others ignore it, and two undos could then both commit.
    async fn probe_conditional_put(&self, free: &Path) -> Result<(), String> {
        let create = || self.location.store.put_opts(free, "pghold".into(), PutMode::Create.into());
        create().await.map_err(|error| format!("it refused one: {error}"))?;
        match create().await {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(()),
            Err(error) => Err(format!("it refused one: {error}")),
            Ok(_) => Err("it ignored the condition, and overwrote a file".into()),
        }
    }

    pub async fn get(&self, path: &Path) -> Result<Option<Bytes>> {
        match async { self.location.store.get(path).await?.bytes().await }.await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    /// Deletes the unreferenced row files. A failure on one does not stop the rest.
    pub async fn collect(&self) -> Result<(), RecoveryError> {
        let (garbage, mut result) = (self.file_index().garbage(), Ok(()));
        for name in garbage {
            match self.location.delete(&shared_path(&name)).await {
                Ok(()) => self.file_index().deleted(&name),
                Err(error) => result = Err(self.error(error)),
            }
        }
        result
    }

    /// Builds the file index on the first call. Nothing is written to the store before that.
    pub async fn load(&self) -> Result<(), RecoveryError> {
        let read = || async { self.read().await.map(|file_index| *self.file_index() = file_index) };
        self.loaded.get_or_try_init(read).await.map(drop).map_err(|e| self.error(e))
    }

    async fn read(&self) -> Result<FileIndex> {
        self.location.remove_drafts(Some(&self.pool)).await?;
        let (mut file_index, mut pooled) = (FileIndex::default(), Vec::new());
        let mut folders = HashMap::<SnapshotId, u64>::new();
        let mut listing = self.location.store.list(None);
        while let Some(object) = listing.try_next().await? {
            let Some((folder, file)) = object.location.as_ref().split_once('/') else { continue };
            if folder == self.pool && file.ends_with(SUFFIX) {
                let name = self.shared_name(file);
                file_index.add(&name, object.size);
                pooled.push(name);
            } else if let Ok(id) = SnapshotId::try_from(folder.to_owned()) {
                *folders.entry(id).or_default() += object.size;
            }
        }
        let mut entries = stream::iter(folders)
            .map(|(id, bytes)| self.read_folder(id, bytes))
            .buffer_unordered(READS_AT_ONCE);
        while let Some(found) = entries.try_next().await? {
            let Some((id, entry, manifest)) = found else { continue };
            file_index.put(&id, entry);
            manifest
                .iter()
                .flat_map(Manifest::files)
                .for_each(|f| file_index.share(&f.file, &f.sha256));
        }
        pooled.iter().for_each(|name| file_index.release(name));
        Ok(file_index)
    }

    /// `None` for another server's snapshot.
    async fn read_folder(
        &self,
        id: SnapshotId,
        bytes: u64,
    ) -> Result<Option<(SnapshotId, IndexedSnapshot, Option<Manifest>)>> {
        let path = |file| Path::from(id.as_str()).join(file);
        let text = self.get(&path(MANIFEST)).await?.unwrap_or_default();
        if let Ok(manifest) = Manifest::decode(&text) {
            let ours = manifest.server.as_ref().is_none_or(|server| *server == self.server);
            return Ok(ours.then(|| (id, IndexedSnapshot::of(&manifest, bytes), Some(manifest))));
        }
        // The manifest is unreadable, but someone may still rescue the rows by hand. Keep every
        // file that it or the script mentions.
        let script = self.get(&path(SCRIPT)).await?.unwrap_or_default();
        let text = String::from_utf8_lossy(&[text, script].concat()).into_owned();
        let words = text.split(['"', '\'', ' ']).filter(|word| word.ends_with(SUFFIX));
        let entry = IndexedSnapshot {
            // With neither file, it is a capture in format 1 that never finished.
            state: text.is_empty().then_some(State::Preview),
            written_at: Timestamp::UNIX_EPOCH,
            bytes,
            files: words.map(str::to_owned).collect(),
        };
        Ok(Some((id, entry, None)))
    }

    /// A pool file's path as a manifest gives it, relative to the snapshot's folder.
    pub(super) fn shared_name(&self, file: &str) -> String {
        format!("../{}/{file}", self.pool)
    }
}

pub fn shared_path(name: &str) -> Path {
    Path::from(name.trim_start_matches("../"))
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
