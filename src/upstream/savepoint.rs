//! pghold's own savepoints. Rolling one back leaves no lock, setting or write behind.

use super::session::{Session, SessionError};

const READ_ONLY: &str = "SET LOCAL transaction_read_only = on";

/// Under these a query of pghold's means the same whatever the agent has set,
/// and need not qualify its names. Unless it is named, pg_temp comes first.
pub const PINNED_SETTINGS: [&str; 3] = [
    "SET LOCAL search_path = pg_catalog, pg_temp",
    "SET LOCAL standard_conforming_strings = on",
    "SET LOCAL jit = off",
];

/// An error after which the connection may be gone.
pub trait ConnectionError: From<SessionError> {
    fn is_connection_lost(&self) -> bool;
}

impl ConnectionError for SessionError {
    fn is_connection_lost(&self) -> bool {
        matches!(self, Self::Io(_))
    }
}

/// A savepoint's name. Each method is one round trip, and needs an open transaction block.
#[derive(Clone, Copy)]
pub struct Savepoint(pub &'static str);

impl Savepoint {
    /// `settings` are SET LOCAL commands.
    pub async fn begin(
        self,
        session: &mut dyn Session,
        settings: &[&str],
    ) -> Result<(), SessionError> {
        session.batch(&[&[format!("SAVEPOINT {}", self.0).as_str()], settings].concat()).await
    }

    /// Ending the savepoint puts the transaction's own mode back.
    pub async fn begin_read_only(
        self,
        session: &mut dyn Session,
        settings: &[&str],
    ) -> Result<(), SessionError> {
        self.begin(session, &[settings, &[READ_ONLY]].concat()).await
    }

    /// Rolls back, and stays in the savepoint as `begin_read_only` left it.
    pub async fn reset_read_only(
        self,
        session: &mut dyn Session,
        settings: &[&str],
    ) -> Result<(), SessionError> {
        let roll_back = format!("ROLLBACK TO {}", self.0);
        session.batch(&[&[roll_back.as_str()], settings, &[READ_ONLY]].concat()).await
    }

    /// Keeps what was done in it.
    pub async fn release(self, session: &mut dyn Session) -> Result<(), SessionError> {
        session.batch(&[&format!("RELEASE {}", self.0)]).await
    }

    /// Rolls back and releases it, and then runs `next`.
    pub async fn roll_back(
        self,
        session: &mut dyn Session,
        next: &[&str],
    ) -> Result<(), SessionError> {
        let (roll_back, release) =
            (format!("ROLLBACK TO {}", self.0), format!("RELEASE {}", self.0));
        session.batch(&[&[roll_back.as_str(), release.as_str()], next].concat()).await
    }

    /// Rolls back, unless the connection is lost, and passes on the outcome of the work done in it.
    pub async fn end<T, E: ConnectionError>(
        self,
        session: &mut dyn Session,
        outcome: Result<T, E>,
    ) -> Result<T, E> {
        if !outcome.as_ref().is_err_and(E::is_connection_lost) {
            self.roll_back(session, &[]).await?;
        }
        outcome
    }
}
