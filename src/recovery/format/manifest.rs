//! `manifest.json`: the list of a snapshot's steps, with a format number and a checksum.

use std::collections::BTreeMap;

use jiff::Timestamp;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::objects::Objects;
use super::tables::{Fate, RowFile, Sequence, Table};
use crate::recovery::session::wal_position::WalPosition;
use crate::store::SnapshotId;

/// Format 1 kept each row file in its snapshot's folder.
const FORMAT: u32 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub id: SnapshotId,
    pub state: State,
    pub taken_at: Timestamp,
    /// The pghold server that wrote it.
    #[serde(default)]
    pub server: Option<String>,
    pub steps: Vec<SnapshotStep>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Taken before approval, without locks. An undo cannot use it.
    Preview,
    /// Taken under lock, around the statements as they ran.
    Recorded,
}

/// What one statement destroyed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SnapshotStep {
    pub operation: String,
    pub database: String,
    pub server_version: u32,
    /// The database's encoding, and so that of the row files.
    pub encoding: String,
    /// The innermost transaction or subtransaction that holds the statement's writes.
    pub transaction: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wal: Option<WalPosition>,
    pub dropped: Objects,
    pub tables: Vec<Table>,
    pub sequences: Vec<Sequence>,
    /// What an undo does not reverse.
    pub notes: Vec<String>,
    /// What an undo may not bring back exactly.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cautions: Vec<String>,
    /// The schemas on the agent's search path.
    #[serde(default)]
    pub search_path: Vec<String>,
    /// `None` if the constraints were not examined.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub constraints: Option<Constraints>,
}

/// Whether the saved rows satisfied their validated constraints, each named by
/// `pg_describe_object`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Constraints {
    /// The checks that the rows may have violated.
    pub checks: Vec<String>,
    /// Whether the rows satisfied each foreign key, where that is known.
    pub foreign_keys: BTreeMap<String, bool>,
}

impl Constraints {
    pub fn note(&mut self, keys: &[String], intact: bool) {
        for key in keys {
            *self.foreign_keys.entry(key.clone()).or_insert(true) &= intact;
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    format: u32,
    #[serde(default)]
    sha256: String,
    #[serde(default)]
    snapshot: serde_json::Value,
}

impl Manifest {
    pub fn new(id: &SnapshotId, state: State, steps: Vec<SnapshotStep>) -> Self {
        Self { id: id.clone(), state, taken_at: Timestamp::now(), server: None, steps }
    }

    pub fn encode(&self) -> serde_json::Result<Vec<u8>> {
        let snapshot = serde_json::to_value(self)?;
        serde_json::to_vec_pretty(&Envelope { format: FORMAT, sha256: sha256(&snapshot), snapshot })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let damaged = |error: serde_json::Error| format!("its manifest is damaged: {error}");
        let envelope: Envelope = serde_json::from_slice(bytes).map_err(damaged)?;
        if !(1..=FORMAT).contains(&envelope.format) {
            return Err(format!(
                "it has format {} and this pghold reads up to format {FORMAT}; upgrade pghold",
                envelope.format
            ));
        }
        if envelope.sha256 != sha256(&envelope.snapshot) {
            return Err("its manifest is damaged: the checksum does not match".into());
        }
        serde_json::from_value(envelope.snapshot).map_err(damaged)
    }

    pub fn files(&self) -> impl Iterator<Item = &RowFile> {
        self.steps.iter().flat_map(|step| &step.tables).flat_map(Table::files)
    }
}

fn sha256(value: &serde_json::Value) -> String {
    hex::encode(digest(&SHA256, value.to_string().as_bytes()))
}

impl SnapshotStep {
    pub fn is_empty(&self) -> bool {
        self.dropped.is_empty() && self.tables.is_empty() && self.sequences.is_empty()
    }

    pub fn tables(&self, fate: Fate) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(move |table| table.fate == fate)
    }
}
