//! Whether a change of rows can go by the tables' keys, at a cost that follows the change.

use serde::Deserialize;

use super::work::Work;
use crate::recovery::RecoveryError;
use crate::recovery::pinned::{ask_one, oid_array};

/// Up to this many rows, or one in this many, a look-up for each beats a scan of all.
const FEW_ROWS: u64 = 1000;
const ONE_IN: u64 = 20;

#[derive(Deserialize)]
pub struct Access {
    /// Its primary key can be searched with `=`, and no user's code runs for that.
    pub indexed: bool,
    /// Setting its other columns affects no row elsewhere.
    pub updatable: bool,
    estimated_rows: u64,
}

impl Access {
    pub fn are_few(&self, rows: u64) -> bool {
        rows <= FEW_ROWS.max(self.estimated_rows / ONE_IN)
    }
}

pub async fn access(work: &mut Work<'_>, table: u32) -> Result<Access, RecoveryError> {
    ask_one(work.session, include_str!("access.sql"), &[&table.to_string()]).await
}

/// How to change rows while their foreign keys stand.
pub struct Standing {
    /// Places in the list of tables, a referenced one before those that refer to it.
    pub order: Vec<usize>,
    /// Statements that have deferred keys checked at once.
    pub immediate: Vec<String>,
}

/// `None` if a key would act on the rows taken out of `shrinking`, or check nothing.
pub async fn standing(
    work: &mut Work<'_>,
    tables: &[u32],
    shrinking: &[u32],
) -> Result<Option<Standing>, RecoveryError> {
    #[derive(Deserialize)]
    struct Found {
        possible: bool,
        links: Vec<(u32, u32)>,
        immediate: Vec<String>,
    }
    let params = [&*oid_array(tables), &oid_array(shrinking)];
    let Found { possible, links, immediate } =
        ask_one(work.session, include_str!("standing.sql"), &params).await?;
    Ok(possible.then(|| Standing { order: referenced_first(tables, links), immediate }))
}

/// Each link is a table and another that it refers to. A circle is cut anywhere.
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
