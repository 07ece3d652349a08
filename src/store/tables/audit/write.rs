//! Adds rows to the `audit` table, and deletes them by size and by age.

use jiff::Timestamp;

use super::chain::{self, lengths, links, read_link, start};
use super::read::PACK;
use crate::store::chain::PRUNE_ROWS;
use crate::store::entry::Class;
use crate::store::error::StoreError;
use crate::store::pack::Pack;
use crate::store::tables::db::{Db, values};
use crate::store::time::nanos;

/// Held by whoever adds or deletes statements, since all of them change `audit_size`.
const STATEMENTS: &[&str] = &["statements"];

/// Call inside a transaction, as an event also moves the head of its chain.
pub fn insert(db: &dyn Db, pack: &Pack) -> Result<(), StoreError> {
    let Pack { key, span, payload } = pack;
    let head = (key.class == Class::Event).then(|| chain::extend(db, pack)).transpose()?;
    let sql = format!(
        "INSERT INTO audit ({PACK}, number, hash) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
    );
    let values = values![
        key.class as i64,
        &*key.workspace,
        &*key.agent_id,
        &*key.event,
        &*key.status,
        &*key.operation,
        &*key.approval_id,
        span.first_at,
        span.last_at,
        span.count,
        &payload[..],
        head.map(|head| head.number),
        head.map(|head| head.hash),
    ];
    db.change(&sql, &values).map(drop)
}

/// Inserts the packs, then deletes the oldest statements of each class until it is within
/// `budget` bytes.
pub fn append(db: &dyn Db, packs: &[Pack], budget: u64) -> Result<(), StoreError> {
    const DELETE_OLDEST: &str = "DELETE FROM audit
         WHERE id = (SELECT id FROM audit WHERE class = ?1 ORDER BY last_at LIMIT 1)
           AND (SELECT bytes FROM audit_size WHERE class = ?1) > ?2";
    db.lock(STATEMENTS)?;
    packs.iter().try_for_each(|pack| insert(db, pack))?;
    let budget = i64::try_from(budget).unwrap_or(i64::MAX);
    for class in [Class::Routine, Class::Notable] {
        while db.change(DELETE_OLDEST, &values![class as i64, budget])? > 0 {}
    }
    Ok(())
}

/// Returns whether it deleted anything.
pub fn prune(db: &dyn Db, cutoff: Timestamp, now: Timestamp) -> Result<bool, StoreError> {
    db.lock(STATEMENTS)?;
    let statements = db.change(
        "DELETE FROM audit
         WHERE id IN (SELECT id FROM audit WHERE class IN (?, ?) AND last_at < ? LIMIT ?)",
        &values![Class::Routine as i64, Class::Notable as i64, nanos(cutoff), PRUNE_ROWS],
    )?;
    Ok(prune_chains(db, cutoff, now)? || statements > 0)
}

/// Returns whether it deleted anything.
fn prune_chains(db: &dyn Db, cutoff: Timestamp, now: Timestamp) -> Result<bool, StoreError> {
    let mut deleted = false;
    for (workspace, _) in lengths(db)? {
        let verifier = start(db, &workspace, None)?;
        let pruned = db.scan(&links(db), &values![&workspace], |rows| {
            verifier.prune(rows.map(|row| row.map(read_link)), &workspace, cutoff, now)
        })?;
        if let Some((last, event)) = pruned {
            let delete = "DELETE FROM audit WHERE workspace = ? AND number <= ?";
            db.change(delete, &values![workspace, last.number])?;
            insert(db, &event)?;
            deleted = true;
        }
    }
    Ok(deleted)
}
