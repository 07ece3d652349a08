//! Decides whether rows can be put back through the primary key and with foreign keys in place,
//! so that the cost depends on the size of the change and not of the table.

use serde::Deserialize;

use super::transaction::UndoTransaction;
use crate::recovery::error::RecoveryError;
use crate::recovery::session::query::{oid_array, query_one};

/// Index lookups beat a scan for up to `FEW_ROWS` rows, or up to one row in `ONE_IN`.
const FEW_ROWS: u64 = 1000;
const ONE_IN: u64 = 20;

#[derive(Deserialize)]
pub struct KeyAccess {
    /// Its primary key can be searched with `=`, and no user's code runs for that.
    pub indexed: bool,
    /// Setting its other columns affects no row elsewhere.
    pub updatable: bool,
    estimated_rows: u64,
}

impl KeyAccess {
    pub fn are_few(&self, rows: u64) -> bool {
        rows <= FEW_ROWS.max(self.estimated_rows / ONE_IN)
    }
}

pub async fn access(
    undo: &mut UndoTransaction<'_>,
    table: u32,
) -> Result<KeyAccess, RecoveryError> {
    query_one(undo.session, include_str!("key_access.sql"), &[&table.to_string()]).await
}

/// How to change rows without dropping their foreign keys.
pub struct KeysInPlace {
    /// Indexes into the list of tables, with each referenced table before those that refer to it.
    pub order: Vec<usize>,
    /// SET CONSTRAINTS commands that make deferred keys immediate.
    pub immediate: Vec<String>,
}

/// `None` if deleting from `shrinking` would fire a foreign key's action, or if a key would not
/// be checked.
pub async fn keys_in_place(
    undo: &mut UndoTransaction<'_>,
    tables: &[u32],
    shrinking: &[u32],
) -> Result<Option<KeysInPlace>, RecoveryError> {
    #[derive(Deserialize)]
    struct Found {
        possible: bool,
        links: Vec<(u32, u32)>,
        immediate: Vec<String>,
    }
    let params = [&*oid_array(tables), &oid_array(shrinking)];
    let Found { possible, links, immediate } =
        query_one(undo.session, include_str!("keys_in_place.sql"), &params).await?;
    Ok(possible.then(|| KeysInPlace { order: referenced_first(tables, links), immediate }))
}

/// Each link is a table and a table that it refers to. A cycle is broken at an arbitrary point.
fn referenced_first(tables: &[u32], mut links: Vec<(u32, u32)>) -> Vec<usize> {
    let (mut left, mut order) = (Vec::from_iter(0..tables.len()), Vec::new());
    while !left.is_empty() {
        let is_free = |&i: &usize| links.iter().all(|(from, _)| *from != tables[i]);
        let next = left.remove(left.iter().position(is_free).unwrap_or(0));
        links.retain(|(_, to)| *to != tables[next]);
        order.push(next);
    }
    order
}
