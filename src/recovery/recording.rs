//! The snapshot that an undo uses: taken under lock, around each statement as it runs.

use std::sync::Arc;

use super::budget::Budget;
use super::manifest::{Manifest, State, Step, Table};
use super::outcome::{self, Marks};
use super::pinned::{self, texts};
use super::plan::{self, Plan};
use super::rows::Saver;
use super::scope::Scope;
use super::storage::Folder;
use super::{Recovery, RecoveryError, lock, reach};
use crate::catalog::Session;
use crate::risk::Assessment;

/// One execution of a message. For each statement that needs a snapshot, in one
/// transaction: `lock`, `before`, the statement, `after`. If any of them fails,
/// the statement must not commit.
pub struct Recording<'a> {
    recovery: &'a Recovery,
    folder: Folder,
    steps: Vec<Step>,
    running: Option<Running>,
}

/// A statement between `before` and `after`.
struct Running {
    plan: Plan,
    budget: Arc<Budget>,
    marks: Marks,
}

impl<'a> Recording<'a> {
    pub(super) fn new(recovery: &'a Recovery, folder: Folder) -> Self {
        Self { recovery, folder, steps: Vec::new(), running: None }
    }

    /// Saves what the statement is about to destroy.
    pub async fn before(
        &mut self,
        session: &mut dyn Session,
        statement: &Assessment,
    ) -> Result<(), RecoveryError> {
        let scope = Scope::of(statement)?;
        // A statement that failed after `before` left its files; retries must not pile them up.
        self.running = None;
        self.folder.tidy().await?;
        let path = reach::enter(session).await?;
        let running = self.read_before(session, statement, &scope, &path).await;
        let running = pinned::leave(session, running).await;
        self.running = Some(self.tidy_on_error(running).await?);
        Ok(())
    }

    /// Records what the statement left. Once this returns, the snapshot is
    /// verified and durable, and holds every statement so far.
    pub async fn after(&mut self, session: &mut dyn Session) -> Result<(), RecoveryError> {
        let running = self
            .running
            .take()
            .ok_or_else(|| self.folder.error("nothing was saved before the statement"))?;
        pinned::enter(session).await?;
        let step = self.read_after(session, running).await;
        let step = pinned::leave(session, step).await;
        let step = self.tidy_on_error(step).await?;
        let manifest =
            Manifest::new(&self.folder.id, State::Recorded, [&self.steps[..], &[step]].concat());
        self.folder.publish(&manifest).await?;
        self.steps = manifest.steps;
        Ok(())
    }

    async fn read_before(
        &self,
        session: &mut dyn Session,
        statement: &Assessment,
        scope: &Scope<'_>,
        path: &str,
    ) -> Result<Running, RecoveryError> {
        let mut plan = plan::plan(self.recovery, session, statement.operation, scope, path).await?;
        let step = &mut plan.step;
        let locked = lock::held(session, &["ExclusiveLock", "AccessExclusiveLock"]).await?;
        if let Some(table) = step.tables.iter().find(|table| !locked.contains(&table.shape.oid)) {
            return Err(RecoveryError::Unsupported(format!(
                "{} now reaches {}, which is not locked; send the statement again",
                step.operation, table.shape.name
            )));
        }
        let spent =
            self.steps.iter().flat_map(|s| &s.tables).flat_map(Table::files).map(|f| f.bytes).sum();
        let budget = self.recovery.budget(&self.folder, spent).await?;
        let saver = Saver { folder: &self.folder, budget: &budget, encoding: &step.encoding };
        for table in &mut step.tables {
            table.before = saver.save(session, &table.shape).await?;
        }
        let marks = if scope.unbounded { outcome::marks(session).await? } else { Marks::new() };
        Ok(Running { plan, budget, marks })
    }

    async fn read_after(
        &self,
        session: &mut dyn Session,
        running: Running,
    ) -> Result<Step, RecoveryError> {
        let Running { plan, budget, marks } = running;
        let encoding = plan.step.encoding.clone();
        let saver = Saver { folder: &self.folder, budget: &budget, encoding: &encoding };
        let mut step = outcome::settle(self.recovery, session, &saver, plan, &marks).await?;
        step.transaction = texts(session, include_str!("transaction.sql"), &[]).await?.pop();
        Ok(step)
    }

    async fn tidy_on_error<T>(
        &self,
        outcome: Result<T, RecoveryError>,
    ) -> Result<T, RecoveryError> {
        if outcome.is_err() {
            // The first error is the one to report, and the next `before` tidies again.
            let _ = self.folder.tidy().await;
        }
        outcome
    }
}
