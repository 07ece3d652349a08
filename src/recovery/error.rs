//! Why a snapshot cannot be taken or read.

use crate::upstream::SessionError;

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    /// pghold could not restore something exactly. The text says what and why.
    #[error("{0}")]
    Unsupported(String),
    /// The statement changed rows that were not forecast. Rolling it back and running it again
    /// with `Granularity::LockedRows` should succeed.
    #[error("it changed other rows of {0} than pghold expected; send it again")]
    Unforeseen(String),
    #[error("{0}")]
    Storage(String),
    /// A size limit would be exceeded. Unlike `Storage`, the text is safe to show to an agent.
    #[error("{0}")]
    Limit(String),
    #[error(transparent)]
    Session(#[from] SessionError),
}

impl RecoveryError {
    /// Fails if there are any obstacles. Each has the form `object: reason`.
    pub(super) fn unless_empty(obstacles: &[String]) -> Result<(), Self> {
        const SHOWN: usize = 5;
        let named = obstacles[..obstacles.len().min(SHOWN)].join("; ");
        let more = match obstacles.len() {
            0 => return Ok(()),
            1..=SHOWN => String::new(),
            count => format!("; and {} more", count - SHOWN),
        };
        Err(Self::Unsupported(format!("pghold cannot restore {named}{more}")))
    }
}

impl From<tokio_postgres::Error> for RecoveryError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Session(error.into())
    }
}
