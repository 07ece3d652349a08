//! Small records other than approvals, such as grants and alerts. All kinds are stored alike,
//! as JSON under a key, so a new kind needs no new table.
//!
//! That JSON is the stored format: a new field needs a default, and none is renamed.

use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::StoreError;

pub trait Record: Serialize + DeserializeOwned {
    const KIND: &'static str;

    /// Its workspace, agent and key, which together identify it among records of its kind.
    fn primary_key(&self) -> [&str; 3];

    fn made_at(&self) -> Timestamp;

    /// When it stops being in force. Its retention counts from then.
    fn ends_at(&self) -> Timestamp;
}

/// A record as a back end sees it.
#[derive(Clone, Debug)]
pub struct Document {
    pub kind: &'static str,
    pub primary_key: [String; 3],
    /// 1 for a new one. It replaces only the revision before it.
    pub revision: u32,
    pub made_at: Timestamp,
    pub ends_at: Timestamp,
    pub json: String,
}

/// A record, and the revision that it was read at.
#[derive(Clone, Debug)]
pub struct Stored<T> {
    pub record: T,
    pub(super) revision: u32,
}

/// A filter on the records of one kind. A field that is `None` matches all.
#[derive(Clone, Debug, Default)]
pub struct Search {
    pub workspace: Option<String>,
    pub agent_id: Option<String>,
    pub key: Option<String>,
    /// Only those in force at this time.
    pub at: Option<Timestamp>,
    pub limit: Option<u32>,
}

impl Search {
    pub fn within(workspace: &str) -> Self {
        Self { workspace: Some(workspace.to_owned()), ..Self::default() }
    }

    pub fn agent(self, id: &str) -> Self {
        Self { agent_id: Some(id.to_owned()), ..self }
    }

    pub fn key(self, key: &str) -> Self {
        Self { key: Some(key.to_owned()), ..self }
    }

    pub fn at(self, now: Timestamp) -> Self {
        Self { at: Some(now), ..self }
    }
}

impl<T: Record> Stored<T> {
    /// One that is not in the store yet.
    pub fn new(record: T) -> Self {
        Self { record, revision: 0 }
    }

    /// Its next revision.
    pub fn document(&self) -> Result<Document, StoreError> {
        Ok(Document {
            kind: T::KIND,
            primary_key: self.record.primary_key().map(str::to_owned),
            revision: self.revision + 1,
            made_at: self.record.made_at(),
            ends_at: self.record.ends_at(),
            json: serde_json::to_string(&self.record).map_err(|e| StoreError(e.to_string()))?,
        })
    }
}
