//! A position in the WAL, kept to detect that a crash has lost a transaction.

use serde::{Deserialize, Serialize};

use crate::upstream::{Savepoint, Session, SessionError};

/// WAL positions in bytes, read after a transaction's writes and before its commit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct WalPosition {
    written: u64,
    /// Where the server's last crash recovery ended, or 0 if it started without one.
    recovered: u64,
}

const POSITIONS: &str = "SELECT
    pg_catalog.pg_wal_lsn_diff(pg_catalog.pg_current_wal_insert_lsn(), '0/0')::pg_catalog.text,
    pg_catalog.pg_wal_lsn_diff(pg_catalog.pg_last_wal_replay_lsn(), '0/0')::pg_catalog.text";

impl WalPosition {
    /// Needs a transaction block. `None` if the server does not allow reading WAL positions.
    pub async fn take(session: &mut dyn Session) -> Result<Option<Self>, SessionError> {
        let savepoint = Savepoint("pghold_mark");
        savepoint.begin(session, &[]).await?;
        let mark = Self::read(session).await?;
        savepoint.roll_back(session, &[]).await?;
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

    /// Whether a crash recovery since then stopped before the commit. A recovery that went
    /// further replayed the transaction's writes, so its XID was not reused.
    pub fn is_lost(self, now: Self) -> bool {
        now.recovered != self.recovered && (1..=self.written).contains(&now.recovered)
    }
}
