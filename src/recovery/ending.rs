//! How a transaction ended, on Postgres's word.
//!
//! `pg_xact_status` alone can be wrong. If the server crashes before any WAL
//! with a transaction's ID is on disk, it gives that ID out again, and then
//! answers for the newcomer. A [`Mark`] tells the two apart.

use serde::{Deserialize, Serialize};

use super::manifest::Step;
use super::{Recovery, RecoveryError};
use crate::store::SnapshotId;
use crate::upstream::{OwnSession, Session, SessionError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Open,
    Committed,
    Aborted,
}

/// Places in the WAL, in bytes, taken after a transaction's writes and before its commit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Mark {
    written: u64,
    /// Where the server's last recovery ended; 0 if it started without one.
    recovered: u64,
}

const POSITIONS: &str = "SELECT
    pg_catalog.pg_wal_lsn_diff(pg_catalog.pg_current_wal_insert_lsn(), '0/0')::pg_catalog.text,
    pg_catalog.pg_wal_lsn_diff(pg_catalog.pg_last_wal_replay_lsn(), '0/0')::pg_catalog.text";

impl Mark {
    /// Needs a transaction block. `None` on a server that does not show its WAL.
    pub async fn take(session: &mut dyn Session) -> Result<Option<Self>, SessionError> {
        session.batch(&["SAVEPOINT pghold_mark"]).await?;
        let mark = Self::read(session).await?;
        session.batch(&["ROLLBACK TO pghold_mark", "RELEASE pghold_mark"]).await?;
        Ok(mark)
    }

    async fn read(session: &mut dyn Session) -> Result<Option<Self>, SessionError> {
        const WITHHELD: [&str; 4] = ["42501", "42883", "0A000", "55000"];
        let row = match session.query(POSITIONS, &[]).await {
            Err(SessionError::Server { code, .. }) if WITHHELD.contains(&&*code) => {
                return Ok(None);
            }
            rows => rows?.concat(),
        };
        let at = |column: usize| row.get(column)?.as_ref()?.parse().ok();
        Ok(at(0).map(|written| Self { written, recovered: at(1).unwrap_or(0) }))
    }

    /// A recovery since has ended short of the commit. One that
    /// went further met the transaction's writes, and so kept its ID.
    fn is_lost(self, now: Self) -> bool {
        now.recovered != self.recovered && (1..=self.written).contains(&now.recovered)
    }
}

/// Needs a transaction block. `None` if the transaction is too old for Postgres to remember.
pub async fn ending(
    session: &mut OwnSession,
    transaction: &str,
    mark: Option<Mark>,
) -> Result<Option<Ending>, RecoveryError> {
    /// "transaction ID is in the future": a crash has lost it.
    const NEVER_HEARD_OF: &str = "22023";
    const STATUS: &str = "SELECT pg_catalog.pg_xact_status($1::pg_catalog.xid8)
                          WHERE NOT pg_catalog.pg_is_in_recovery()";
    if let Some(mark) = mark
        && Mark::take(session).await?.is_some_and(|now| mark.is_lost(now))
    {
        return Ok(Some(Ending::Aborted));
    }
    session.batch(&["SAVEPOINT pghold_ending"]).await?;
    let answer = session.query(STATUS, &[transaction]).await;
    session.batch(&["ROLLBACK TO pghold_ending", "RELEASE pghold_ending"]).await?;
    let status = match answer {
        Err(SessionError::Server { code, .. }) if code == NEVER_HEARD_OF => Some("aborted".into()),
        rows => rows?.concat().pop().ok_or_else(|| {
            RecoveryError::Unsupported("the server is a standby, which may not know yet".into())
        })?,
    };
    Ok(status.map(|status| match &*status {
        "committed" => Ending::Committed,
        "aborted" => Ending::Aborted,
        _ => Ending::Open,
    }))
}

impl Recovery {
    /// How transaction `xid` ended, given the snapshot that it may have recorded.
    pub async fn ending(
        &self,
        session: &mut OwnSession,
        xid: u64,
        snapshot: Option<&SnapshotId>,
    ) -> Result<Option<Ending>, RecoveryError> {
        let manifest = match snapshot {
            Some(id) => self.folder(id).manifest_if_any().await?,
            None => None,
        };
        // An earlier try's step has an earlier ID, and a subtransaction's a later one.
        let is_ours =
            |step: &Step| step.transaction.as_ref().and_then(|id| id.parse().ok()) >= Some(xid);
        let mark = manifest.and_then(|mut all| all.steps.pop().filter(is_ours)?.wal);
        session.batch(&["BEGIN"]).await?;
        let ended = ending(session, &xid.to_string(), mark).await;
        session.batch(&["ROLLBACK"]).await?;
        ended
    }
}
