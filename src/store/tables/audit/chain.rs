//! Stores the heads of the audit's hash chains, and reads their links for verification.

use super::read::{PACK, read_pack};
use crate::store::chain::{ChainVerifier, Head, Link, PRUNED, Verification};
use crate::store::error::StoreError;
use crate::store::pack::Pack;
use crate::store::tables::db::{Db, Row, values};

/// Advances the workspace's head over `pack`, and returns the new head. The lock lasts until
/// the commit, so events become visible in the order of their numbers.
pub fn extend(db: &dyn Db, pack: &Pack) -> Result<Head, StoreError> {
    let workspace = &*pack.key.workspace;
    db.lock(&["chain", workspace])?;
    let head = head(db, workspace)?.next(pack);
    db.change(
        "INSERT INTO audit_heads VALUES (?1, ?2, ?3)
         ON CONFLICT (workspace) DO UPDATE SET number = ?2, hash = ?3",
        &values![workspace, head.number, head.hash],
    )?;
    Ok(head)
}

fn head(db: &dyn Db, workspace: &str) -> Result<Head, StoreError> {
    let sql = "SELECT number, hash FROM audit_heads WHERE workspace = ?";
    let Some(mut row) = db.first(sql, &values![workspace])? else { return Ok(Head::default()) };
    // A damaged head is for verification to report. It must not stop decisions.
    Ok(Head { number: row.take()?, hash: row.take().unwrap_or([0; 32]) })
}

/// Each workspace, and the number of its last event.
pub fn lengths(db: &dyn Db) -> Result<Vec<(String, i64)>, StoreError> {
    let mut rows = db.all("SELECT workspace, number FROM audit_heads ORDER BY workspace", &[])?;
    rows.iter_mut().map(|row| Ok((row.take()?, row.take()?))).collect()
}

/// Call inside a transaction, so that the links and the head are of one moment.
pub fn verify(
    db: &dyn Db,
    workspace: &str,
    noted: Option<Head>,
) -> Result<Verification, StoreError> {
    let mut verifier = start(db, workspace, noted)?;
    db.scan(&links(db), &values![workspace], |rows| {
        for row in rows {
            if !verifier.step(read_link(row?).as_ref()) {
                break;
            }
        }
        Ok(())
    })?;
    let unchained = format!(
        "SELECT count(*) FROM audit {}
         WHERE workspace = ? AND number IS NULL AND event <> 'statement'",
        db.index_hint("audit_unchained")
    );
    Ok(verifier.finish(head(db, workspace)?, db.value(&unchained, &values![workspace])?))
}

pub(super) fn start(
    db: &dyn Db,
    workspace: &str,
    noted: Option<Head>,
) -> Result<ChainVerifier, StoreError> {
    let sql = format!(
        "SELECT {PACK} FROM audit {}
         WHERE workspace = ? AND event = ? AND number IS NOT NULL ORDER BY number DESC LIMIT 1",
        db.index_hint("audit_event")
    );
    let row = db.first(&sql, &values![workspace, PRUNED])?;
    let pruned = row.and_then(|mut row| read_pack(&mut row).ok()?.entries().ok()?.pop());
    Ok(ChainVerifier::new(pruned.as_ref(), noted))
}

pub(super) fn links(db: &dyn Db) -> String {
    format!(
        "SELECT id, number, hash, {PACK} FROM audit {}
         WHERE workspace = ? AND number IS NOT NULL ORDER BY number, id",
        db.index_hint("audit_chain")
    )
}

pub(super) fn read_link(mut row: Row) -> Option<Link> {
    let id = row.take().ok()?;
    let head = Head { number: row.take().ok()?, hash: row.take().ok()? };
    Some(Link { id, head, pack: read_pack(&mut row).ok()? })
}
