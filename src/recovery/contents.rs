//! Lists what a stored snapshot holds, and verifies its checksums. Needs no database.

use std::collections::HashSet;

use jiff::Timestamp;
use serde::Serialize;

use super::error::RecoveryError;
use super::format::manifest::{Manifest, State};
use super::format::tables::{Fate, RowFile, Table};
use super::handle::Recovery;
use super::progress::{Activity, Progress};
use super::storage::folder::Folder;
use super::storage::row_file::Reader;
use crate::store::SnapshotId;

pub struct Contents {
    /// It is a recording, taken as the statements ran, and not a preview.
    pub recorded: bool,
    pub taken_at: Timestamp,
    /// The compressed size of its row files.
    pub bytes: u64,
    pub tables: Vec<Held>,
}

/// The earlier rows of one table.
#[derive(Serialize, utoipa::ToSchema)]
pub struct Held {
    pub name: String,
    pub rows: u64,
    /// Only the rows that change.
    pub partial: bool,
}

impl Recovery {
    pub async fn contents(&self, id: &SnapshotId) -> Result<Contents, RecoveryError> {
        Ok(Contents::of(&self.folder(id).manifest().await?))
    }

    /// Reads all of a snapshot, and checks every checksum.
    pub async fn verify(&self, id: &SnapshotId, progress: &Progress) -> Result<(), RecoveryError> {
        let folder = self.folder(id);
        let manifest = folder.manifest().await?;
        verify(&[(folder, manifest)], progress).await
    }
}

impl Contents {
    fn of(manifest: &Manifest) -> Self {
        let held = |EarlierRows { table, files }: EarlierRows<'_>| Held {
            name: table.layout.name.to_string(),
            rows: files.iter().map(|file| file.rows).sum(),
            partial: table.partial,
        };
        Self {
            recorded: manifest.state == State::Recorded,
            taken_at: manifest.taken_at,
            bytes: distinct_files(manifest).map(|file| file.bytes).sum(),
            tables: earlier(manifest).into_iter().map(held).collect(),
        }
    }
}

/// A table as it was before a snapshot's statements.
pub struct EarlierRows<'a> {
    pub table: &'a Table,
    /// All of its rows; or if it is partial, those that each statement changed.
    pub files: Vec<&'a RowFile>,
}

pub fn earlier(manifest: &Manifest) -> Vec<EarlierRows<'_>> {
    let mut found: Vec<EarlierRows<'_>> = Vec::new();
    let tables = manifest.steps.iter().flat_map(|step| &step.tables);
    for table in tables.filter(|table| table.fate != Fate::Made) {
        let Some(first) = found.iter_mut().find(|f| f.table.layout.name == table.layout.name)
        else {
            found.push(EarlierRows { table, files: table.before.iter().collect() });
            continue;
        };
        if first.table.partial && first.table.layout.columns == table.layout.columns {
            first.files.extend(&table.before);
        }
    }
    found
}

pub async fn verify(
    snapshots: &[(Folder, Manifest)],
    progress: &Progress,
) -> Result<(), RecoveryError> {
    let files = snapshots.iter().flat_map(|(_, manifest)| distinct_files(manifest));
    progress.begin(Activity::Verifying, files.map(|file| file.rows).sum());
    for (folder, manifest) in snapshots {
        for file in distinct_files(manifest).collect::<Vec<_>>() {
            let mut reader = Reader::open(folder, file);
            while let Some(chunk) = reader.next().await? {
                progress.pass(&chunk);
            }
        }
    }
    Ok(())
}

/// Each file once. The steps of a preview share files.
fn distinct_files(manifest: &Manifest) -> impl Iterator<Item = &RowFile> {
    let mut seen = HashSet::new();
    manifest.files().filter(move |file| seen.insert(&file.file))
}
