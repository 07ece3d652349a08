//! Snapshots and undo.
//!
//! A snapshot is a list of steps, one for each statement: the way back to the
//! objects as they were, and the rows of each table before and after it. It holds
//! all that its statements destroy, or it does not exist. See docs/recovery.md.

mod amendment;
mod budget;
mod constraints;
mod contents;
mod definitions;
mod ending;
mod ledger;
mod location;
mod lock;
mod manifest;
mod names;
mod outcome;
mod pinned;
mod plan;
mod precheck;
mod preview;
mod printed;
mod progress;
mod reach;
mod recording;
mod row_file;
mod rows;
mod scope;
mod script;
mod search_path;
mod shelf;
mod sieve;
mod storage;
mod subject;
mod tables;
#[cfg(test)]
mod tests;
mod undo;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use self::budget::Budget;
pub use self::budget::SizeLimits;
pub use self::contents::{Contents, Held};
pub use self::ending::Ending;
pub use self::location::{Location, S3Settings};
pub use self::lock::lock;
pub use self::progress::{Position, Progress};
pub use self::recording::Recording;
pub use self::shelf::POOL_PREFIX;
use self::shelf::Shelf;
use self::storage::Folder;
pub use self::subject::{Grain, Subject};
pub use self::undo::{Conflict, Copied, Rejection, UndoError, Undoing, Wanted};
use crate::store::SnapshotId;
use crate::upstream::{Session, SessionError};

pub struct Recovery {
    shelf: Arc<Shelf>,
    pub limits: SizeLimits,
    /// How long the snapshot of an executed statement is kept.
    pub retention: Duration,
    /// The role that `undo` will connect as. If it is set, what that role could
    /// not restore is refused before approval.
    pub undo_role: Option<String>,
    /// Why no undo could connect. Everything is then refused.
    undo_obstacle: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    /// pghold could not bring this back exactly. Says what and why.
    #[error("{0}")]
    Unsupported(String),
    /// Taking the statement back and running it with `Grain::LockedRows` should succeed.
    #[error("it changed other rows of {0} than pghold expected; send it again")]
    Unforeseen(String),
    #[error("{0}")]
    Storage(String),
    /// A size limit is in the way. Unlike `Storage`, it is fit to tell an agent.
    #[error("{0}")]
    Limit(String),
    #[error(transparent)]
    Session(#[from] SessionError),
}

impl RecoveryError {
    /// Refuses if there are obstacles, each in the form `object: reason`.
    fn unless_empty(obstacles: &[String]) -> Result<(), Self> {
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

/// How much of a message an undo would reverse.
#[derive(Debug, Default)]
pub struct Coverage {
    /// There is something to save.
    pub saves: bool,
    /// What an undo would leave as it is.
    pub gaps: Vec<String>,
    /// What could not be checked, and what an undo would fail at only if the statement changes it.
    #[allow(dead_code)]
    pub cautions: Vec<String>,
    /// For the tables that were saved whole.
    pub counts: Vec<Saved>,
}

/// The rows saved from one table: all of its own, and none of its partitions' or children's.
#[derive(Debug)]
pub struct Saved {
    pub oid: u32,
    pub rows: u64,
}

impl Recovery {
    /// `server` sets this server's files apart from those of others in the same place.
    pub fn new(location: Location, server: &str) -> Self {
        let shelf = Arc::new(Shelf::new(location, server));
        let (limits, retention) = (SizeLimits::default(), Duration::MAX);
        Self { shelf, limits, retention, undo_role: None, undo_obstacle: None }
    }

    /// The same store, for statements whose undo connects as `role`, or cannot for the reason given.
    pub fn undone_by(&self, role: Result<String, String>) -> Self {
        let (undo_role, undo_obstacle) = (role.clone().ok(), role.err());
        Self { shelf: self.shelf.clone(), undo_role, undo_obstacle, ..*self }
    }

    /// Checks that an undo could change the rows of these tables and make these changes.
    async fn check_rights(
        &self,
        session: &mut dyn Session,
        changed: &[u32],
        changes: &[&definitions::Change],
    ) -> Result<(), RecoveryError> {
        let obstacle = self.undo_obstacle.as_ref().map(|why| format!("any rows: {why}"));
        RecoveryError::unless_empty(obstacle.as_slice())?;
        tables::check_rights(session, changed, changes, self.undo_role.as_deref()).await
    }

    #[cfg(test)]
    pub fn open(folder: &std::path::Path) -> Result<Self, RecoveryError> {
        Ok(Self::new(Location::local(folder)?, "test"))
    }

    /// Takes and verifies the snapshot that an operator approves against: all
    /// that these refined statements of one message would destroy. On an error
    /// nothing is left in storage. Either way the session's settings, locks and
    /// transaction are as they were.
    pub async fn capture(
        &self,
        session: &mut dyn Session,
        id: &SnapshotId,
        statements: &[Subject<'_>],
    ) -> Result<Coverage, RecoveryError> {
        let folder = self.folder(id);
        let saved = preview::capture(self, session, &folder, statements).await;
        if saved.is_err()
            && let Err(error) = folder.remove().await
        {
            tracing::warn!(%error, "an unfinished snapshot stays in storage");
        }
        saved
    }

    /// Finds all that `capture` would refuse for, and saves nothing.
    pub async fn assess(
        &self,
        session: &mut dyn Session,
        statements: &[Subject<'_>],
    ) -> Result<Coverage, RecoveryError> {
        preview::assess(self, session, statements).await
    }

    /// Starts bringing a snapshot up to date, or making one, for an execution.
    pub fn record(&self, id: &SnapshotId) -> Recording<'_> {
        Recording::new(self, self.folder(id))
    }

    pub async fn remove(&self, id: &SnapshotId) -> Result<(), RecoveryError> {
        self.folder(id).remove().await
    }

    fn folder(&self, id: &SnapshotId) -> Folder {
        Folder::new(&self.shelf, id, self.limits)
    }

    async fn budget(&self, folder: &Folder, spent: u64) -> Result<Arc<Budget>, RecoveryError> {
        folder.lease.shelf.load().await?;
        Ok(Arc::new(Budget::new(self.limits, self.shelf.clone(), spent)))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct UndoOptions {
    pub dry_run: bool,
    /// Where later writes conflict, the snapshot's rows win. What cannot be made again is left out.
    pub force: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct UndoReport {
    pub tables: Vec<Restored>,
    /// The same for each snapshot, with tables told from other objects.
    pub changes: Vec<Vec<Undoing>>,
    /// What the undo left as it is.
    pub notes: Vec<String>,
    /// Those of the notes that say what did not come back as it was.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Restored {
    pub name: String,
    /// `recreated`, `refilled`, `reverted`, `restored` or `removed`.
    pub action: &'static str,
    pub rows: u64,
}
