//! What an undo did, for the operator. No I/O.

use serde::Serialize;

use crate::recovery::format::manifest::SnapshotStep;

#[derive(Debug, Default, Serialize)]
pub struct UndoReport {
    pub tables: Vec<Restored>,
    /// The same, grouped by snapshot and with the kind of each object.
    pub changes: Vec<Vec<Undoing>>,
    /// What the undo did not reverse.
    pub notes: Vec<String>,
    /// The notes about things that were not restored exactly.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Restored {
    pub name: String,
    /// `recreated`, `refilled`, `reverted`, `restored` or `removed`.
    pub action: &'static str,
    pub rows: u64,
}

/// The kinds that Postgres spells in more than one word.
const LONG_KINDS: [&str; 6] = [
    "materialized view",
    "default value for",
    "default privileges",
    "statistics object",
    "publication of",
    "composite type",
];

/// What became of one table or other object.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Undoing {
    pub kind: String,
    pub name: String,
    pub action: &'static str,
    /// Only for a table whose rows were written.
    pub rows: Option<u64>,
}

impl Undoing {
    pub(super) fn of(restored: &Restored, step: &SnapshotStep) -> Self {
        let Restored { name, action, rows } = restored;
        let created = step.dropped.created.iter().find(|made| made.name.to_string() == *name);
        let has_rows = || step.tables.iter().any(|table| table.layout.name.to_string() == *name);
        let (kind, name, rows) = match created.map(|relation| relation.kind) {
            Some('p') => ("partitioned table", name.as_str(), None),
            Some('v') => ("view", name.as_str(), None),
            Some('m') => ("materialized view", name.as_str(), None),
            Some('S') => ("sequence", name.as_str(), None),
            kind if kind.is_some() || has_rows() => ("table", name.as_str(), Some(*rows)),
            _ => {
                let (kind, name) = split(name);
                (kind, name, None)
            }
        };
        Self { kind: kind.into(), name: name.into(), action, rows }
    }
}

/// Splits what `pg_describe_object` said into a kind and a name.
fn split(description: &str) -> (&str, &str) {
    let long = LONG_KINDS.iter().find_map(|kind| Some((*kind, description.strip_prefix(kind)?)));
    let (kind, name) = long.or(description.split_once(' ')).unwrap_or(("object", description));
    (kind.trim_end_matches(" for").trim_end_matches(" of"), name.trim_start())
}
