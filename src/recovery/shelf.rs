//! One server's part of an object store: its snapshots, and the row files that they share.
//!
//! The manifests are the truth. The ledger is read from them once, so whatever a
//! crash left unlisted is garbage at the next start. Other servers may use the
//! same store: each has a folder of row files, and signs its manifests.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode, Result};
use tokio::sync::OnceCell;

use super::RecoveryError;
use super::ledger::{Entry, Ledger};
use super::location::Location;
use super::manifest::{Manifest, State};
use super::row_file::SUFFIX;
use crate::store::SnapshotId;

pub const MANIFEST: &str = "manifest.json";
pub const SCRIPT: &str = "restore.sql";
pub const POOL_PREFIX: &str = "rows-";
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

pub struct Shelf {
    pub location: Location,
    pub server: String,
    pub opened_at: Timestamp,
    pool: String,
    ledger: Mutex<Ledger>,
    loaded: OnceCell<()>,
    /// The snapshots that are being read or written, each with its number of users.
    busy: Mutex<HashMap<SnapshotId, usize>>,
}

impl Shelf {
    pub fn new(location: Location, server: &str) -> Self {
        Self {
            location,
            server: server.to_owned(),
            opened_at: Timestamp::now(),
            pool: format!("{POOL_PREFIX}{server}"),
            ledger: Mutex::default(),
            loaded: OnceCell::new(),
            busy: Mutex::default(),
        }
    }

    /// Empty until `load` has succeeded.
    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        lock(&self.ledger)
    }

    pub fn is_busy(&self, id: &SnapshotId) -> bool {
        lock(&self.busy).contains_key(id)
    }

    pub fn error(&self, error: impl std::fmt::Display) -> RecoveryError {
        RecoveryError::Storage(self.location.redact(&format!("{}: {error}", self.location)))
    }

    /// Proves that a file can be written, read, listed and deleted, and written only if it is new.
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

    /// Deletes the row files that nothing needs. One that stays does not keep the others.
    pub async fn collect(&self) -> Result<(), RecoveryError> {
        let (garbage, mut result) = (self.ledger().garbage(), Ok(()));
        for name in garbage {
            match self.location.delete(&shared_path(&name)).await {
                Ok(()) => self.ledger().deleted(&name),
                Err(error) => result = Err(self.error(error)),
            }
        }
        result
    }

    /// Reads the ledger, the first time. Nothing is written before that.
    pub async fn load(&self) -> Result<(), RecoveryError> {
        let read = || async { self.read().await.map(|ledger| *self.ledger() = ledger) };
        self.loaded.get_or_try_init(read).await.map(drop).map_err(|e| self.error(e))
    }

    async fn read(&self) -> Result<Ledger> {
        self.location.remove_drafts(Some(&self.pool)).await?;
        let (mut ledger, mut pooled) = (Ledger::default(), Vec::new());
        let mut folders = HashMap::<SnapshotId, u64>::new();
        let mut listing = self.location.store.list(None);
        while let Some(object) = listing.try_next().await? {
            let Some((folder, file)) = object.location.as_ref().split_once('/') else { continue };
            if folder == self.pool && file.ends_with(SUFFIX) {
                let name = self.shared_name(file);
                ledger.add(&name, object.size);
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
            ledger.put(&id, entry);
            manifest
                .iter()
                .flat_map(Manifest::files)
                .for_each(|f| ledger.share(&f.file, &f.sha256));
        }
        pooled.iter().for_each(|name| ledger.release(name));
        Ok(ledger)
    }

    /// `None` for another server's snapshot.
    async fn read_folder(
        &self,
        id: SnapshotId,
        bytes: u64,
    ) -> Result<Option<(SnapshotId, Entry, Option<Manifest>)>> {
        let path = |file| Path::from(id.as_str()).join(file);
        let text = self.get(&path(MANIFEST)).await?.unwrap_or_default();
        if let Ok(manifest) = Manifest::decode(&text) {
            let ours = manifest.server.as_ref().is_none_or(|server| *server == self.server);
            return Ok(ours.then(|| (id, Entry::of(&manifest, bytes), Some(manifest))));
        }
        // A person may still save these rows, so every file that is mentioned stays.
        let script = self.get(&path(SCRIPT)).await?.unwrap_or_default();
        let text = String::from_utf8_lossy(&[text, script].concat()).into_owned();
        let words = text.split(['"', '\'', ' ']).filter(|word| word.ends_with(SUFFIX));
        let entry = Entry {
            // With neither file, it is a capture in format 1 that never finished.
            state: text.is_empty().then_some(State::Preview),
            written_at: Timestamp::UNIX_EPOCH,
            bytes,
            files: words.map(str::to_owned).collect(),
        };
        Ok(Some((id, entry, None)))
    }

    /// As a manifest names it: the way there from a snapshot's folder.
    fn shared_name(&self, file: &str) -> String {
        format!("../{}/{file}", self.pool)
    }
}

pub fn shared_path(name: &str) -> Path {
    Path::from(name.trim_start_matches("../"))
}

impl Entry {
    pub fn of(manifest: &Manifest, bytes: u64) -> Self {
        let files: HashSet<_> = manifest.files().map(|file| file.file.clone()).collect();
        Self { state: Some(manifest.state), written_at: manifest.taken_at, bytes, files }
    }
}

/// Keeps a writer's row files until a manifest lists them. Dropping it, as a
/// cancelled capture does, makes the rest garbage.
pub struct Lease {
    pub shelf: Arc<Shelf>,
    id: SnapshotId,
    files: Mutex<Vec<String>>,
    /// Those that `release` leaves.
    kept: Mutex<Vec<String>>,
}

impl Lease {
    pub fn new(shelf: &Arc<Shelf>, id: &SnapshotId) -> Self {
        *lock(&shelf.busy).entry(id.clone()).or_default() += 1;
        let (files, kept) = Default::default();
        Self { shelf: shelf.clone(), id: id.clone(), files, kept }
    }

    /// Names a row file that is about to be written.
    pub fn create(&self) -> std::io::Result<String> {
        let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new())
            .map_err(|_| std::io::Error::other("the system has no source of random numbers"))?;
        let name = self.shelf.shared_name(&format!("{}{SUFFIX}", hex::encode(random.expose())));
        self.shelf.ledger().add(&name, 0);
        lock(&self.files).push(name.clone());
        Ok(name)
    }

    /// The stored file with this content, if there is one.
    pub fn twin(&self, sha256: &str) -> Option<String> {
        let name = self.shelf.ledger().hold(sha256)?;
        lock(&self.files).push(name.clone());
        Some(name)
    }

    /// Gives up a file from `create`, of which nothing is in the store.
    pub fn forget(&self, name: &str) {
        let mut files = lock(&self.files);
        if let Some(index) = files.iter().rposition(|held| held == name) {
            files.swap_remove(index);
            let mut ledger = self.shelf.ledger();
            ledger.release(name);
            ledger.deleted(name);
        }
    }

    /// Holds the files so far until it is dropped.
    pub fn keep(&self) {
        let files = std::mem::take(&mut *lock(&self.files));
        lock(&self.kept).extend(files);
    }

    pub fn release(&self) {
        let files = std::mem::take(&mut *lock(&self.files));
        let mut ledger = self.shelf.ledger();
        files.iter().for_each(|name| ledger.release(name));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        lock(&self.files).append(&mut lock(&self.kept));
        self.release();
        let mut busy = lock(&self.shelf.busy);
        if let Some(users) = busy.remove(&self.id).filter(|users| *users > 1) {
            busy.insert(self.id.clone(), users - 1);
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
