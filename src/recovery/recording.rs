//! The snapshot that an undo uses: taken under lock, around each statement as it runs.

use std::sync::Arc;

use super::budget::Budget;
use super::ending::Mark;
use super::manifest::{Fate, Manifest, State, Step, Table};
use super::outcome::{self, Marks};
use super::pinned::{self, texts};
use super::plan::{self, Plan};
use super::rows::Saver;
use super::scope::Scope;
use super::sieve::Sieve;
use super::storage::Folder;
use super::subject::Subject;
use super::{Recovery, RecoveryError, constraints, lock, reach};
use crate::upstream::Session;

/// One execution of a message. For each statement that needs a snapshot, in one
/// transaction: `lock`, `before`, the statement, `after`. If any of them fails,
/// the statement must not commit.
pub struct Recording<'a> {
    recovery: &'a Recovery,
    folder: Folder,
    steps: Vec<Step>,
    /// The stored manifest lacks some of `steps`.
    behind: bool,
    running: Option<Running>,
}

/// A statement between `before` and `after`.
struct Running {
    plan: Plan,
    budget: Arc<Budget>,
    marks: Marks,
    /// For the tables that are not in `plan`, because they are not saved whole.
    sieve: Option<Sieve>,
    companions: Vec<Table>,
}

impl<'a> Recording<'a> {
    pub(super) fn new(recovery: &'a Recovery, folder: Folder) -> Self {
        Self { recovery, folder, steps: Vec::new(), behind: false, running: None }
    }

    /// Saves what the statement is about to destroy.
    pub async fn before(
        &mut self,
        session: &mut dyn Session,
        statement: &Subject<'_>,
    ) -> Result<(), RecoveryError> {
        let scope = statement.scope()?;
        // A statement that failed after `before` left its files; retries must not pile them up.
        self.running = None;
        self.folder.tidy().await?;
        let path = reach::enter(session).await?;
        let running = self.read_before(session, statement, &scope, &path).await;
        let running = pinned::leave(session, running).await;
        let mut running = self.tidy_on_error(running).await?;
        let tables = &mut running.plan.step.tables;
        let sifted = tables.extract_if(.., |table| scope.partial.contains(&table.shape.oid));
        let with_method = |table: Table| {
            let method = statement.method(&scope, table.shape.oid);
            (table.shape, method)
        };
        let sifted: Vec<_> = sifted.map(with_method).collect();
        if !sifted.is_empty() {
            running.sieve = Some(Sieve::set(session, sifted, scope.runs_code).await?);
        }
        self.running = Some(running);
        Ok(())
    }

    /// Records what the statement left. Once this returns, the snapshot is
    /// verified and durable, and holds every statement so far.
    pub async fn after(&mut self, session: &mut dyn Session) -> Result<(), RecoveryError> {
        let step = self.finish(session).await?;
        self.publish([&self.steps[..], &[step]].concat()).await
    }

    /// In place of `after`, where more statements follow: to write the manifest for each
    /// would take quadratic time. Nothing may commit until a later `after` or `catch_up`.
    pub async fn between(&mut self, session: &mut dyn Session) -> Result<(), RecoveryError> {
        let step = self.finish(session).await?;
        self.folder.lease.keep();
        self.steps.push(step);
        self.behind = true;
        Ok(())
    }

    /// Makes durable what `between` recorded.
    pub async fn catch_up(&mut self) -> Result<(), RecoveryError> {
        if self.behind { self.publish(self.steps.clone()).await } else { Ok(()) }
    }

    async fn finish(&mut self, session: &mut dyn Session) -> Result<Step, RecoveryError> {
        let running = self
            .running
            .take()
            .ok_or_else(|| self.folder.error("nothing was saved before the statement"))?;
        pinned::enter(session).await?;
        let step = self.read_after(session, running).await;
        let step = pinned::leave(session, step).await;
        self.tidy_on_error(step).await
    }

    async fn publish(&mut self, steps: Vec<Step>) -> Result<(), RecoveryError> {
        let manifest = Manifest::new(&self.folder.id, State::Recorded, steps);
        self.folder.publish(&manifest).await?;
        (self.steps, self.behind) = (manifest.steps, false);
        Ok(())
    }

    async fn read_before(
        &self,
        session: &mut dyn Session,
        statement: &Subject<'_>,
        scope: &Scope<'_>,
        path: &str,
    ) -> Result<Running, RecoveryError> {
        let operation = statement.statement.operation;
        let mut plan = plan::plan(self.recovery, session, operation, scope, path).await?;
        let step = &mut plan.step;
        let locked = lock::held(session, &["ExclusiveLock", "AccessExclusiveLock"]).await?;
        let is_safe = |oid| locked.contains(oid) || scope.unlocked.contains(oid);
        if let Some(table) = step.tables.iter().find(|table| !is_safe(&table.shape.oid)) {
            return Err(RecoveryError::Unsupported(format!(
                "{} now reaches {}, which is not locked; send the statement again",
                step.operation, table.shape.name
            )));
        }
        let spent =
            self.steps.iter().flat_map(|s| &s.tables).flat_map(Table::files).map(|f| f.bytes).sum();
        let budget = self.recovery.budget(&self.folder, spent).await?;
        let saver = Saver { folder: &self.folder, budget: &budget, encoding: &step.encoding };
        for table in step.tables.iter_mut().filter(|t| !scope.partial.contains(&t.shape.oid)) {
            table.before = saver.save(session, &table.shape).await?;
        }
        let marks = if scope.unbounded { outcome::marks(session).await? } else { Marks::new() };
        let grouped = statement.companion_oids();
        let companions = step.tables.iter().filter(|table| grouped.contains(&table.shape.oid));
        let companions =
            companions.map(|table| Table { fate: Fate::Kept, ..table.clone() }).collect();
        plan.step.constraints = Some(constraints::read(session, statement, scope, &plan).await?);
        Ok(Running { plan, budget, marks, sieve: None, companions })
    }

    async fn read_after(
        &self,
        session: &mut dyn Session,
        running: Running,
    ) -> Result<Step, RecoveryError> {
        let Running { plan, budget, marks, sieve, mut companions } = running;
        let whole: Vec<_> = plan.step.tables.iter().map(|table| table.shape.oid).collect();
        let encoding = plan.step.encoding.clone();
        let saver = Saver { folder: &self.folder, budget: &budget, encoding: &encoding };
        let mut step = outcome::settle(self.recovery, session, &saver, plan, &marks).await?;
        step.transaction = texts(session, include_str!("transaction.sql"), &[]).await?.pop();
        step.wal = Mark::take(session).await?;
        if let Some(sieve) = sieve {
            let xid = step.transaction.as_ref().and_then(|xid| xid.parse().ok());
            step.tables.extend(sieve.sift(self.recovery, session, &saver, xid, &whole).await?);
        }
        companions.retain(|kept| step.tables.iter().all(|table| table.shape.oid != kept.shape.oid));
        step.tables.extend(companions);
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
