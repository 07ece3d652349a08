//! Asks Postgres whether a transaction committed.
//!
//! `pg_xact_status` alone can be wrong. If the server crashes before any WAL with a
//! transaction's ID is on disk, it assigns that ID again, and then answers for the new
//! transaction. A [`WalPosition`] tells the two apart.

use serde::{Deserialize, Serialize};

use super::error::RecoveryError;
use super::format::manifest::SnapshotStep;
use super::handle::Recovery;
use super::session::wal_position::WalPosition;
use crate::store::SnapshotId;
use crate::upstream::{OwnSession, Savepoint, Session, SessionError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransactionStatus {
    Open,
    Committed,
    Aborted,
}

/// Needs a transaction block. `None` if the transaction is too old for Postgres to remember.
pub async fn ending(
    session: &mut OwnSession,
    transaction: &str,
    mark: Option<WalPosition>,
) -> Result<Option<TransactionStatus>, RecoveryError> {
    /// "transaction ID is in the future": a crash has lost it.
    const XID_IN_FUTURE: &str = "22023";
    const STATUS: &str = "SELECT pg_catalog.pg_xact_status($1::pg_catalog.xid8)
                          WHERE NOT pg_catalog.pg_is_in_recovery()";
    if let Some(mark) = mark
        && WalPosition::take(session).await?.is_some_and(|now| mark.is_lost(now))
    {
        return Ok(Some(TransactionStatus::Aborted));
    }
    let savepoint = Savepoint("pghold_ending");
    savepoint.begin(session, &[]).await?;
    let answer = session.query(STATUS, &[transaction]).await;
    savepoint.roll_back(session, &[]).await?;
    let status = match answer {
        Err(SessionError::Server { code, .. }) if code == XID_IN_FUTURE => Some("aborted".into()),
        rows => rows?.concat().pop().ok_or_else(|| {
            RecoveryError::Unsupported("the server is a standby, which may not know yet".into())
        })?,
    };
    Ok(status.map(|status| match &*status {
        "committed" => TransactionStatus::Committed,
        "aborted" => TransactionStatus::Aborted,
        _ => TransactionStatus::Open,
    }))
}

impl Recovery {
    /// How transaction `xid` ended. `snapshot` is the one that it may have recorded, which
    /// holds its WAL position.
    pub async fn ending(
        &self,
        session: &mut OwnSession,
        xid: u64,
        snapshot: Option<&SnapshotId>,
    ) -> Result<Option<TransactionStatus>, RecoveryError> {
        let manifest = match snapshot {
            Some(id) => self.folder(id).manifest_if_any().await?,
            None => None,
        };
        // A step from an earlier attempt has a lower XID. One from a subtransaction has a
        // higher XID.
        let is_ours = |step: &SnapshotStep| {
            step.transaction.as_ref().and_then(|id| id.parse().ok()) >= Some(xid)
        };
        let mark = manifest.and_then(|mut all| all.steps.pop().filter(is_ours)?.wal);
        session.batch(&["BEGIN"]).await?;
        let ended = ending(session, &xid.to_string(), mark).await;
        session.batch(&["ROLLBACK"]).await?;
        ended
    }
}
