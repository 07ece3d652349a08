//! The part of a manifest that describes data: tables, their row files, and sequences.

use serde::{Deserialize, Serialize};

use super::name::Name;
use crate::sql::quote_ident;

/// The rows of one table, without those of its partitions or children.
///
/// An undo deletes the rows that only `after` has and inserts those that only `before` has,
/// counting duplicates. So both may leave out rows that did not change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    #[serde(flatten)]
    pub layout: TableLayout,
    pub fate: Fate,
    /// `None` for no rows.
    pub before: Option<RowFile>,
    pub after: Option<RowFile>,
    /// The files leave out the rows that do not change.
    #[serde(default)]
    pub partial: bool,
}

impl Table {
    pub fn made(layout: TableLayout, after: Option<RowFile>) -> Self {
        Self { layout, fate: Fate::Made, before: None, after, partial: false }
    }

    pub fn files(&self) -> impl Iterator<Item = &RowFile> {
        self.before.iter().chain(&self.after)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TableLayout {
    pub oid: u32,
    #[serde(flatten)]
    pub name: Name,
    pub owner: String,
    /// Without generated columns.
    pub columns: Vec<Column>,
    /// The primary key's columns, if all are in `columns`.
    pub key: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
}

/// What the statement did to a table, and so what an undo does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// An undo recreates it, with the rows in `before`.
    Dropped,
    /// Its rows changed. An undo applies the difference between `after` and `before`.
    Changed,
    /// Unchanged, but saved with the rest of its recovery group. An undo leaves it alone.
    Kept,
    /// Created by the statement. An undo drops it if it still has the rows in `after`. An
    /// altered table appears twice, as `Made` and as `Dropped`.
    Made,
}

/// Text COPY data, compressed with zstd.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowFile {
    /// Relative to the snapshot's folder.
    pub file: String,
    pub rows: u64,
    /// The size and digest of the file as stored.
    pub bytes: u64,
    pub sha256: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sequence {
    #[serde(flatten)]
    pub name: Name,
    pub last_value: i64,
    pub is_called: bool,
}

impl TableLayout {
    /// `"public"."users" ("id", "name")`, as COPY and INSERT take it.
    pub fn target(&self) -> String {
        let columns: Vec<_> = self.columns.iter().map(|c| quote_ident(&c.name)).collect();
        if columns.is_empty() {
            return self.name.quoted();
        }
        format!("{} ({})", self.name.quoted(), columns.join(", "))
    }
}
