//! The snapshot that an undo uses: taken under lock, around each statement as it runs.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;

use super::budget::Budget;
use super::manifest::{Fate, Manifest, State, Step, Table};
use super::pinned::{self, ask, oid_array, texts};
use super::rows::Saver;
use super::scope::Scope;
use super::storage::Folder;
use super::{Recovery, RecoveryError, plan};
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
    step: Step,
    budget: Arc<Budget>,
    /// The tables that are not saved, if a trigger, rule or function could reach them.
    unsaved: Option<Vec<Wear>>,
}

#[derive(Deserialize)]
struct Wear {
    oid: u32,
    name: Option<String>,
    file: Option<u32>,
    locked: bool,
    lost_rows: u64,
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
        pinned::enter(session).await?;
        let running = self.read_before(session, statement, &scope).await;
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
    ) -> Result<Running, RecoveryError> {
        let mut step = plan::step(self.recovery, session, statement.operation, scope).await?;
        let listed = |table: &Table| {
            scope.dropped.iter().chain(&scope.changed).any(|t| t.oid == table.shape.oid)
        };
        // Without CASCADE, Postgres refuses to drop a table that was not listed.
        let cascades = statement.targets.iter().any(|target| target.cascade);
        if let Some(table) = step.tables.iter().find(|t| !listed(t) && cascades) {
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
        let watch = scope.open_ended || !scope.changed.is_empty();
        let unsaved = if watch { Some(wear(session, &step).await?) } else { None };
        Ok(Running { step, budget, unsaved })
    }

    async fn read_after(
        &self,
        session: &mut dyn Session,
        running: Running,
    ) -> Result<Step, RecoveryError> {
        let Running { mut step, budget, unsaved } = running;
        if let Some(before) = unsaved {
            let now: HashMap<_, _> =
                wear(session, &step).await?.into_iter().map(|w| (w.oid, w)).collect();
            let harmed = |old: &Wear| {
                now.get(&old.oid).is_some_and(|new| {
                    new.lost_rows != old.lost_rows || new.locked && new.file != old.file
                })
            };
            let names = before.iter().filter(|old| harmed(old)).filter_map(|old| old.name.as_ref());
            let why =
                "a trigger, rule or function changed or removed rows in it, and it was not saved";
            RecoveryError::unless_empty(
                &names.map(|name| format!("table {name}: {why}")).collect::<Vec<_>>(),
            )?;
        }
        step.transaction = texts(session, include_str!("transaction.sql"), &[]).await?.pop();
        let saver = Saver { folder: &self.folder, budget: &budget, encoding: &step.encoding };
        for table in step.tables.iter_mut().filter(|table| table.fate == Fate::Changed) {
            table.after = saver.save(session, &table.shape).await?;
        }
        step.tables.retain(|table| {
            let [before, after] =
                [&table.before, &table.after].map(|file| file.as_ref().map(|f| &f.sha256));
            table.fate == Fate::Dropped || before != after
        });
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

async fn wear(session: &mut dyn Session, step: &Step) -> Result<Vec<Wear>, RecoveryError> {
    let saved: Vec<_> = step.tables.iter().map(|table| table.shape.oid).collect();
    ask(session, include_str!("wear.sql"), &[&oid_array(&saved)]).await
}
