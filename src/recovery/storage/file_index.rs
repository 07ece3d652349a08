//! An in-memory index of the snapshots and row files in storage, with reference counts, so that
//! the store is listed only once.
//!
//! A row file is kept while a manifest lists it or a writer has reserved it. Names are never
//! reused, so an unreferenced file can be deleted at any later time.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;

use crate::recovery::format::manifest::{Manifest, State};
use crate::store::SnapshotId;

#[derive(Default)]
pub struct FileIndex {
    files: HashMap<String, File>,
    by_digest: HashMap<String, String>,
    snapshots: HashMap<SnapshotId, IndexedSnapshot>,
    /// Unreferenced row files, with their sizes. They count towards the total until they are
    /// deleted.
    garbage: HashMap<String, u64>,
    bytes: u64,
}

#[derive(Default)]
struct File {
    bytes: u64,
    sha256: Option<String>,
    users: usize,
}

/// One snapshot's folder.
#[derive(Clone)]
pub struct IndexedSnapshot {
    /// `None` if the manifest cannot be read.
    pub state: Option<State>,
    pub written_at: Timestamp,
    /// Its size, without the shared row files.
    pub bytes: u64,
    pub files: HashSet<String>,
}

impl FileIndex {
    /// The size of all that is stored or being written.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The size of these snapshots, with each row file counted once.
    pub fn bytes_of(&self, ids: &[SnapshotId]) -> u64 {
        let entries = || ids.iter().filter_map(|id| self.snapshots.get(id));
        let names: HashSet<_> = entries().flat_map(|entry| &entry.files).collect();
        let shared = names.into_iter().filter_map(|name| self.files.get(name));
        entries().map(|entry| entry.bytes).chain(shared.map(|file| file.bytes)).sum()
    }

    /// Adds a row file, with one reference for the caller.
    pub fn add(&mut self, name: &str, bytes: u64) {
        self.files.insert(name.to_owned(), File { bytes, sha256: None, users: 1 });
        self.bytes += bytes;
    }

    pub fn grow(&mut self, name: &str, bytes: u64) {
        if let Some(file) = self.files.get_mut(name) {
            file.bytes += bytes;
            self.bytes += bytes;
        }
    }

    /// Lets later writers of the same content reuse this complete file.
    pub fn share(&mut self, name: &str, sha256: &str) {
        if let Some(file) = self.files.get_mut(name) {
            file.sha256 = Some(sha256.to_owned());
            self.by_digest.insert(sha256.to_owned(), name.to_owned());
        }
    }

    /// Takes a reference to the file with this content, if there is one.
    pub fn hold(&mut self, sha256: &str) -> Option<String> {
        let name = self.by_digest.get(sha256)?;
        self.files.get_mut(name)?.users += 1;
        Some(name.clone())
    }

    pub fn release(&mut self, name: &str) {
        let Some(file) = self.files.get_mut(name) else { return };
        file.users -= 1;
        if file.users == 0
            && let Some(File { bytes, sha256, .. }) = self.files.remove(name)
        {
            if let Some(sha256) =
                sha256.filter(|sha256| self.by_digest.get(sha256).is_some_and(|n| n == name))
            {
                self.by_digest.remove(&sha256);
            }
            self.garbage.insert(name.to_owned(), bytes);
        }
    }

    pub fn snapshot(&self, id: &SnapshotId) -> Option<&IndexedSnapshot> {
        self.snapshots.get(id)
    }

    pub fn snapshots(&self) -> impl Iterator<Item = (&SnapshotId, &IndexedSnapshot)> {
        self.snapshots.iter()
    }

    pub fn put(&mut self, id: &SnapshotId, mut entry: IndexedSnapshot) {
        entry.files.retain(|name| self.files.get_mut(name).map(|file| file.users += 1).is_some());
        self.bytes += entry.bytes;
        self.remove(id);
        self.snapshots.insert(id.clone(), entry);
    }

    pub fn remove(&mut self, id: &SnapshotId) {
        if let Some(entry) = self.snapshots.remove(id) {
            self.bytes -= entry.bytes;
            entry.files.iter().for_each(|name| self.release(name));
        }
    }

    pub fn garbage(&self) -> Vec<String> {
        self.garbage.keys().cloned().collect()
    }

    pub fn deleted(&mut self, name: &str) {
        self.bytes -= self.garbage.remove(name).unwrap_or(0);
    }
}

impl IndexedSnapshot {
    pub fn of(manifest: &Manifest, bytes: u64) -> Self {
        let files: HashSet<_> = manifest.files().map(|file| file.file.clone()).collect();
        Self { state: Some(manifest.state), written_at: manifest.taken_at, bytes, files }
    }
}
