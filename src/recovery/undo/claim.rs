//! At most one undo of a snapshot commits.
//!
//! Each attempt first creates the next numbered file in the snapshot's folder,
//! naming its transaction, and may do so only if every earlier attempt aborted.
//! After a crash, Postgres says how that transaction ended. An advisory lock
//! would not do: it remembers nothing, and an agent could hold it.

use serde::{Deserialize, Serialize};

use crate::catalog::OwnSession;
use crate::recovery::RecoveryError;
use crate::recovery::pinned::{texts, unexpected};
use crate::recovery::storage::Folder;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Open,
    Committed,
    Aborted,
}

#[derive(Serialize, Deserialize)]
struct Attempt {
    transaction: String,
    outcome: Outcome,
}

/// The file that the next attempt must create.
pub struct Vacancy(String);

pub struct Claim {
    file: String,
    transaction: String,
}

impl Claim {
    pub async fn next(session: &mut OwnSession, folder: &Folder) -> Result<Vacancy, RecoveryError> {
        match last(session, folder).await? {
            (Outcome::Aborted, vacancy) => Ok(vacancy),
            (Outcome::Open, _) => Err(taken(folder, "is being undone")),
            (Outcome::Committed, _) => Err(taken(folder, "has already been undone")),
        }
    }

    pub async fn settle(self, folder: &Folder, outcome: Outcome) {
        let written = async { folder.put(&self.file, self.encode(folder, outcome)?).await };
        if let Err(error) = written.await {
            tracing::warn!(%error, "the outcome of an undo is known only to Postgres");
        }
    }

    fn encode(&self, folder: &Folder, outcome: Outcome) -> Result<Vec<u8>, RecoveryError> {
        serde_json::to_vec(&Attempt { transaction: self.transaction.clone(), outcome })
            .map_err(|e| folder.error(e))
    }
}

impl Vacancy {
    pub async fn take(self, xid: u64, folder: &Folder) -> Result<Claim, RecoveryError> {
        let claim = Claim { file: self.0, transaction: xid.to_string() };
        if folder.create(&claim.file, claim.encode(folder, Outcome::Open)?).await? {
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
) -> Result<(Outcome, Vacancy), RecoveryError> {
    let mut number = 0_u64;
    loop {
        number += 1;
        let file = format!("undo-{number}.json");
        let Some(bytes) = folder.get(&file).await? else {
            return Ok((Outcome::Aborted, Vacancy(file)));
        };
        let attempt: Attempt = serde_json::from_slice(&bytes)
            .map_err(|e| folder.error(format!("{file} is damaged: {e}")))?;
        let ended = match attempt.outcome {
            Outcome::Open => outcome(session, &attempt.transaction).await?,
            known => known,
        };
        if ended != Outcome::Aborted {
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
) -> Result<Outcome, RecoveryError> {
    let status = texts(session, "SELECT pg_xact_status($1::xid8)", &[transaction]).await?;
    Ok(match status.first().map(String::as_str) {
        Some("in progress") => Outcome::Open,
        Some("aborted") => Outcome::Aborted,
        _ => Outcome::Committed,
    })
}
