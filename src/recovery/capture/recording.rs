//! The recording: the snapshot that an undo uses. It is taken under lock, just before and just
//! after each statement runs.

use std::sync::Arc;

use super::after_statement::{self, ChangeMarkers};
use super::changed_rows::row_capture::RowCapture;
use super::plan::{self, CapturePlan};
use super::save_method::StatementToSave;
use super::save_table::TableSaver;
use super::scope::Scope;
use super::{constraints, targets};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::{Manifest, SnapshotStep, State};
use crate::recovery::format::tables::{Fate, Table};
use crate::recovery::handle::Recovery;
use crate::recovery::session::pinned;
use crate::recovery::session::query::query_texts;
use crate::recovery::session::wal_position::WalPosition;
use crate::recovery::storage::budget::Budget;
use crate::recovery::storage::folder::Folder;
use crate::recovery::tables::locks;
use crate::store::SnapshotId;
use crate::upstream::Session;

/// One execution of a message. For each statement that needs a snapshot, in one
/// transaction: `lock`, `before`, the statement, `after`. If any of them fails,
/// the statement must not commit.
pub struct Recording<'a> {
    recovery: &'a Recovery,
    folder: Folder,
    steps: Vec<SnapshotStep>,
    /// Some of `steps` are not in the stored manifest yet.
    behind: bool,
    running: Option<Running>,
}

/// A statement between `before` and `after`.
struct Running {
    plan: CapturePlan,
    budget: Arc<Budget>,
    markers: ChangeMarkers,
    /// Saves the changed rows of the tables that are not saved whole. Those tables are not in
    /// `plan`.
    row_capture: Option<RowCapture>,
    companions: Vec<Table>,
}

impl Recovery {
    /// Starts the recording of one execution. It replaces the preview with this ID, if there is
    /// one.
    pub fn record(&self, id: &SnapshotId) -> Recording<'_> {
        Recording::new(self, self.folder(id))
    }
}

impl<'a> Recording<'a> {
    fn new(recovery: &'a Recovery, folder: Folder) -> Self {
        Self { recovery, folder, steps: Vec::new(), behind: false, running: None }
    }

    /// Saves what the statement is about to destroy.
    pub async fn before(
        &mut self,
        session: &mut dyn Session,
        statement: &StatementToSave<'_>,
    ) -> Result<(), RecoveryError> {
        let scope = statement.scope()?;
        // A statement that failed after `before` left its row files. Remove them, or retries
        // would pile them up.
        self.running = None;
        self.folder.remove_unpublished().await?;
        let path = targets::enter(session).await?;
        let running = self.read_before(session, statement, &scope, &path).await;
        let running = pinned::leave(session, running).await;
        let mut running = self.clean_up_on_error(running).await?;
        let tables = &mut running.plan.step.tables;
        let by_row = tables.extract_if(.., |table| scope.partial.contains(&table.layout.oid));
        let with_method = |table: Table| {
            let method = statement.method(&scope, table.layout.oid);
            (table.layout, method)
        };
        let by_row: Vec<_> = by_row.map(with_method).collect();
        if !by_row.is_empty() {
            running.row_capture = Some(RowCapture::begin(session, by_row, scope.runs_code).await?);
        }
        self.running = Some(running);
        Ok(())
    }

    /// Saves the statement's result. Once this returns, the snapshot is verified and durable,
    /// and holds every statement so far.
    pub async fn after(&mut self, session: &mut dyn Session) -> Result<(), RecoveryError> {
        let step = self.finish(session).await?;
        self.publish([&self.steps[..], &[step]].concat()).await
    }

    /// Like `after`, for a statement that is not the last. It does not write the manifest,
    /// since writing it for every statement would take quadratic time. Nothing may commit until
    /// a later `after` or `catch_up`.
    pub async fn between(&mut self, session: &mut dyn Session) -> Result<(), RecoveryError> {
        let step = self.finish(session).await?;
        self.folder.reservation.keep();
        self.steps.push(step);
        self.behind = true;
        Ok(())
    }

    /// Makes durable what `between` recorded.
    pub async fn catch_up(&mut self) -> Result<(), RecoveryError> {
        if self.behind { self.publish(self.steps.clone()).await } else { Ok(()) }
    }

    async fn finish(&mut self, session: &mut dyn Session) -> Result<SnapshotStep, RecoveryError> {
        let running = self
            .running
            .take()
            .ok_or_else(|| self.folder.error("nothing was saved before the statement"))?;
        pinned::enter(session).await?;
        let step = self.read_after(session, running).await;
        let step = pinned::leave(session, step).await;
        self.clean_up_on_error(step).await
    }

    async fn publish(&mut self, steps: Vec<SnapshotStep>) -> Result<(), RecoveryError> {
        let manifest = Manifest::new(&self.folder.id, State::Recorded, steps);
        self.folder.publish(&manifest).await?;
        (self.steps, self.behind) = (manifest.steps, false);
        Ok(())
    }

    async fn read_before(
        &self,
        session: &mut dyn Session,
        statement: &StatementToSave<'_>,
        scope: &Scope<'_>,
        path: &str,
    ) -> Result<Running, RecoveryError> {
        let operation = statement.statement.operation;
        let mut plan = plan::plan(self.recovery, session, operation, scope, path).await?;
        let step = &mut plan.step;
        let locked =
            locks::locked_relations(session, &["ExclusiveLock", "AccessExclusiveLock"]).await?;
        let is_safe = |oid| locked.contains(oid) || scope.unlocked.contains(oid);
        if let Some(table) = step.tables.iter().find(|table| !is_safe(&table.layout.oid)) {
            return Err(RecoveryError::Unsupported(format!(
                "{} now reaches {}, which is not locked; send the statement again",
                step.operation, table.layout.name
            )));
        }
        let spent =
            self.steps.iter().flat_map(|s| &s.tables).flat_map(Table::files).map(|f| f.bytes).sum();
        let budget = self.recovery.budget(&self.folder, spent).await?;
        let saver = TableSaver { folder: &self.folder, budget: &budget, encoding: &step.encoding };
        for table in step.tables.iter_mut().filter(|t| !scope.partial.contains(&t.layout.oid)) {
            table.before = saver.save(session, &table.layout).await?;
        }
        let markers = if scope.unbounded {
            after_statement::markers(session).await?
        } else {
            ChangeMarkers::new()
        };
        let grouped = statement.companion_oids();
        let companions = step.tables.iter().filter(|table| grouped.contains(&table.layout.oid));
        let companions =
            companions.map(|table| Table { fate: Fate::Kept, ..table.clone() }).collect();
        plan.step.constraints = Some(constraints::read(session, statement, scope, &plan).await?);
        Ok(Running { plan, budget, markers, row_capture: None, companions })
    }

    async fn read_after(
        &self,
        session: &mut dyn Session,
        running: Running,
    ) -> Result<SnapshotStep, RecoveryError> {
        let Running { plan, budget, markers, row_capture, mut companions } = running;
        let whole: Vec<_> = plan.step.tables.iter().map(|table| table.layout.oid).collect();
        let encoding = plan.step.encoding.clone();
        let saver = TableSaver { folder: &self.folder, budget: &budget, encoding: &encoding };
        let mut step =
            after_statement::finish_step(self.recovery, session, &saver, plan, &markers).await?;
        step.transaction = query_texts(session, include_str!("current_xid.sql"), &[]).await?.pop();
        step.wal = WalPosition::take(session).await?;
        if let Some(row_capture) = row_capture {
            let xid = step.transaction.as_ref().and_then(|xid| xid.parse().ok());
            step.tables.extend(
                row_capture.save_changed(self.recovery, session, &saver, xid, &whole).await?,
            );
        }
        companions
            .retain(|kept| step.tables.iter().all(|table| table.layout.oid != kept.layout.oid));
        step.tables.extend(companions);
        Ok(step)
    }

    async fn clean_up_on_error<T>(
        &self,
        outcome: Result<T, RecoveryError>,
    ) -> Result<T, RecoveryError> {
        if outcome.is_err() {
            // Report the first error. If this cleanup fails, the next `before` repeats it.
            let _ = self.folder.remove_unpublished().await;
        }
        outcome
    }
}
