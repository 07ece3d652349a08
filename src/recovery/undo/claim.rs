//! At most one undo of a snapshot commits.
//!
//! Each attempt first creates the next numbered file in the snapshot's folder,
//! naming its transaction, and may do so only if every earlier attempt aborted.
//! After a crash, Postgres says how that transaction ended. An advisory lock
//! would not do: it remembers nothing, and an agent could hold it.

use serde::{Deserialize, Serialize};

use crate::recovery::RecoveryError;
use crate::recovery::ending::{Ending, Mark, ending};
use crate::recovery::pinned::{texts, unexpected};
use crate::recovery::storage::Folder;
use crate::upstream::OwnSession;

#[derive(Serialize, Deserialize)]
struct Attempt {
    transaction: String,
    outcome: Ending,
    /// COMMIT is not sent while the file says this.
    #[serde(default)]
    working: bool,
    #[serde(default)]
    wal: Option<Mark>,
}

/// The file that the next attempt must create.
pub struct Vacancy(String);

pub struct Claim {
    file: String,
    attempt: Attempt,
}

impl Claim {
    pub async fn next(session: &mut OwnSession, folder: &Folder) -> Result<Vacancy, RecoveryError> {
        match last(session, folder).await? {
            (Ending::Aborted, vacancy) => Ok(vacancy),
            (Ending::Open, _) => Err(taken(folder, "is being undone")),
            (Ending::Committed, _) => Err(taken(folder, "has already been undone")),
        }
    }

    /// Call just before COMMIT.
    pub async fn ready(&mut self, folder: &Folder, wal: Option<Mark>) -> Result<(), RecoveryError> {
        (self.attempt.working, self.attempt.wal) = (false, wal);
        folder.put(&self.file, self.encode(folder)?).await
    }

    pub async fn settle(mut self, folder: &Folder, outcome: Ending) {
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

    /// Asks Postgres if the file does not say, and notes the answer, which a restart could erase.
    async fn outcome(
        self,
        session: &mut OwnSession,
        folder: &Folder,
    ) -> Result<Ending, RecoveryError> {
        let Attempt { transaction, outcome: Ending::Open, working, wal } = &self.attempt else {
            return Ok(self.attempt.outcome);
        };
        let mut ended = outcome(session, transaction, *wal).await?;
        // Unless it has moved on since it was read, what committed is another with its ID.
        if *working
            && ended == Ending::Committed
            && Self::read(folder, &self.file).await?.is_some_and(|now| now.attempt.working)
        {
            ended = Ending::Aborted;
        }
        if ended != Ending::Open {
            self.settle(folder, ended).await;
        }
        Ok(ended)
    }
}

impl Vacancy {
    pub async fn take(self, xid: u64, folder: &Folder) -> Result<Claim, RecoveryError> {
        let attempt = Attempt {
            transaction: xid.to_string(),
            outcome: Ending::Open,
            working: true,
            wal: None,
        };
        let claim = Claim { file: self.0, attempt };
        if folder.create(&claim.file, claim.encode(folder)?).await? {
            Ok(claim)
        } else {
            Err(taken(folder, "is being undone"))
        }
    }
}

/// How the last attempt ended, and its file; or `Aborted` and a free file, if all did.
pub async fn last(
    session: &mut OwnSession,
    folder: &Folder,
) -> Result<(Ending, Vacancy), RecoveryError> {
    let mut number = 0_u64;
    loop {
        number += 1;
        let file = format!("undo-{number}.json");
        let Some(claim) = Claim::read(folder, &file).await? else {
            return Ok((Ending::Aborted, Vacancy(file)));
        };
        let ended = claim.outcome(session, folder).await?;
        if ended != Ending::Aborted {
            return Ok((ended, Vacancy(file)));
        }
    }
}

pub async fn transaction(session: &mut OwnSession) -> Result<u64, RecoveryError> {
    let xid = texts(session, "SELECT pg_current_xact_id()::text", &[]).await?;
    xid.concat().parse().map_err(unexpected)
}

fn taken(folder: &Folder, state: &str) -> RecoveryError {
    RecoveryError::Unsupported(format!("snapshot {} {state}", folder.id))
}

/// A transaction too old for Postgres to remember counts as committed.
pub async fn outcome(
    session: &mut OwnSession,
    transaction: &str,
    wal: Option<Mark>,
) -> Result<Ending, RecoveryError> {
    Ok(ending(session, transaction, wal).await?.unwrap_or(Ending::Committed))
}
