//! The `documents` table.

use super::db::{Conditions, Db, values};
use crate::store::document::{Document, Search};
use crate::store::error::StoreError;
use crate::store::time::nanos;

/// Returns `false` unless the stored revision was the one before this.
pub fn put(db: &dyn Db, document: &Document) -> Result<bool, StoreError> {
    let Document { kind, primary_key: [workspace, agent_id, key], revision, json, .. } = document;
    let sql = match revision {
        1 => {
            "INSERT INTO documents (kind, workspace, agent_id, key, revision, made_at, ends_at, document)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"
        }
        _ => {
            "UPDATE documents SET revision = ?5, made_at = ?6, ends_at = ?7, document = ?8
             WHERE kind = ?1 AND workspace = ?2 AND agent_id = ?3 AND key = ?4 AND revision = ?5 - 1"
        }
    };
    let (made_at, ends_at) = (nanos(document.made_at), nanos(document.ends_at));
    let values = values![*kind, workspace, agent_id, key, *revision, made_at, ends_at, json];
    Ok(db.change(sql, &values)? == 1)
}

pub fn search(db: &dyn Db, kind: &str, search: Search) -> Result<Vec<(u32, String)>, StoreError> {
    let conditions = Conditions::default()
        .and("kind = ?", Some(kind))
        .and("workspace = ?", search.workspace)
        .and("agent_id = ?", search.agent_id)
        .and("key = ?", search.key)
        .and("ends_at > ?", search.at.map(nanos));
    let sql = format!(
        "SELECT revision, document FROM documents WHERE {conditions}
         ORDER BY made_at DESC, rowid DESC LIMIT {}",
        search.limit.unwrap_or(u32::MAX)
    );
    db.all(&sql, &conditions.values)?.iter_mut().map(|row| Ok((row.take()?, row.take()?))).collect()
}
