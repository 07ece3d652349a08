//! Ensures that at most one undo of a snapshot commits.
//!
//! Each attempt first creates the next numbered file in the snapshot's folder, with its XID. It
//! may do so only if every earlier attempt aborted. After a crash, Postgres says how that
//! transaction ended. An advisory lock would not do: it leaves no record, and an agent could
//! hold it.

use serde::{Deserialize, Serialize};

use crate::recovery::error::RecoveryError;
use crate::recovery::session::query::{query_texts, unexpected};
use crate::recovery::session::wal_position::WalPosition;
use crate::recovery::storage::folder::Folder;
use crate::recovery::transaction_status::{TransactionStatus, ending};
use crate::upstream::OwnSession;

#[derive(Serialize, Deserialize)]
struct Attempt {
    transaction: String,
    outcome: TransactionStatus,
    /// COMMIT is never sent while the file has this set.
    #[serde(default)]
    working: bool,
    #[serde(default)]
    wal: Option<WalPosition>,
}

/// The file that the next attempt must create.
pub struct NextAttempt(String);

pub struct AttemptFile {
    file: String,
    attempt: Attempt,
}

impl AttemptFile {
    pub async fn next(
        session: &mut OwnSession,
        folder: &Folder,
    ) -> Result<NextAttempt, RecoveryError> {
        match last(session, folder).await? {
            (TransactionStatus::Aborted, next_attempt) => Ok(next_attempt),
            (TransactionStatus::Open, _) => Err(taken(folder, "is being undone")),
            (TransactionStatus::Committed, _) => Err(taken(folder, "has already been undone")),
        }
    }

    /// Call just before COMMIT.
    pub async fn ready(
        &mut self,
        folder: &Folder,
        wal: Option<WalPosition>,
    ) -> Result<(), RecoveryError> {
        (self.attempt.working, self.attempt.wal) = (false, wal);
        folder.put(&self.file, self.encode(folder)?).await
    }

    pub async fn record_outcome(mut self, folder: &Folder, outcome: TransactionStatus) {
        self.attempt.outcome = outcome;
        let written = async { folder.put(&self.file, self.encode(folder)?).await };
        if let Err(error) = written.await {
            tracing::warn!(%error, "the outcome of an undo is known only to Postgres");
        }
    }

    async fn read(folder: &Folder, file: &str) -> Result<Option<Self>, RecoveryError> {
        let Some(bytes) = folder.get(file).await? else { return Ok(None) };
        let attempt = serde_json::from_slice(&bytes)
            .map_err(|e| folder.error(format!("{file} is damaged: {e}")))?;
        Ok(Some(Self { file: file.to_owned(), attempt }))
    }

    fn encode(&self, folder: &Folder) -> Result<Vec<u8>, RecoveryError> {
        serde_json::to_vec(&self.attempt).map_err(|e| folder.error(e))
    }

    /// How the attempt ended. If the file does not say, asks Postgres and writes the answer
    /// down, since a server restart could erase it.
    async fn outcome(
        self,
        session: &mut OwnSession,
        folder: &Folder,
    ) -> Result<TransactionStatus, RecoveryError> {
        let Attempt { transaction, outcome: TransactionStatus::Open, working, wal } = &self.attempt
        else {
            return Ok(self.attempt.outcome);
        };
        let mut ended = outcome(session, transaction, *wal).await?;
        // If the file still says `working`, this attempt never sent COMMIT. What committed is
        // another transaction that reused its XID.
        if *working
            && ended == TransactionStatus::Committed
            && Self::read(folder, &self.file).await?.is_some_and(|now| now.attempt.working)
        {
            ended = TransactionStatus::Aborted;
        }
        if ended != TransactionStatus::Open {
            self.record_outcome(folder, ended).await;
        }
        Ok(ended)
    }
}

impl NextAttempt {
    pub async fn take(self, xid: u64, folder: &Folder) -> Result<AttemptFile, RecoveryError> {
        let attempt = Attempt {
            transaction: xid.to_string(),
            outcome: TransactionStatus::Open,
            working: true,
            wal: None,
        };
        let attempt = AttemptFile { file: self.0, attempt };
        if folder.create(&attempt.file, attempt.encode(folder)?).await? {
            Ok(attempt)
        } else {
            Err(taken(folder, "is being undone"))
        }
    }
}

/// The outcome and file of the attempt that has not aborted. If all have, returns `Aborted` and
/// the next free file.
pub async fn last(
    session: &mut OwnSession,
    folder: &Folder,
) -> Result<(TransactionStatus, NextAttempt), RecoveryError> {
    let mut number = 0_u64;
    loop {
        number += 1;
        let file = format!("undo-{number}.json");
        let Some(attempt) = AttemptFile::read(folder, &file).await? else {
            return Ok((TransactionStatus::Aborted, NextAttempt(file)));
        };
        let ended = attempt.outcome(session, folder).await?;
        if ended != TransactionStatus::Aborted {
            return Ok((ended, NextAttempt(file)));
        }
    }
}

pub async fn transaction(session: &mut OwnSession) -> Result<u64, RecoveryError> {
    let xid = query_texts(session, "SELECT pg_current_xact_id()::text", &[]).await?;
    xid.concat().parse().map_err(unexpected)
}

fn taken(folder: &Folder, state: &str) -> RecoveryError {
    RecoveryError::Unsupported(format!("snapshot {} {state}", folder.id))
}

/// A transaction too old for Postgres to remember counts as committed.
pub async fn outcome(
    session: &mut OwnSession,
    transaction: &str,
    wal: Option<WalPosition>,
) -> Result<TransactionStatus, RecoveryError> {
    Ok(ending(session, transaction, wal).await?.unwrap_or(TransactionStatus::Committed))
}
