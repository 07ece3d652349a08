//! The preview: the snapshot that is taken before an operator is asked.
//!
//! It proves that the statements can be saved, and blocks no writer. An undo does not use it:
//! `capture::recording` replaces it when the statements run.

use std::collections::{BTreeMap, HashMap};

use super::check_definitions::DefinitionCheck;
use super::coverage::{Coverage, SavedRowCount};
use crate::recovery::capture::save_method::{Method, StatementToSave};
use crate::recovery::capture::save_table::TableSaver;
use crate::recovery::capture::scope::Scope;
use crate::recovery::capture::{plan, targets};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::{Manifest, SnapshotStep, State};
use crate::recovery::format::tables::Fate;
use crate::recovery::handle::Recovery;
use crate::recovery::session::pinned;
use crate::recovery::storage::folder::Folder;
use crate::risk::Effect;
use crate::store::SnapshotId;
use crate::upstream::Session;

/// If the rows that will change cannot be forecast, the preview saves the whole table instead,
/// but only up to this many rows.
const MAX_ROWS_SAVED_WHOLE: u64 = 1_000_000;

impl Recovery {
    /// Takes and verifies the preview of one message: everything that its statements would
    /// destroy. Their assessments must include catalog facts.
    ///
    /// On an error nothing is left in storage. Either way the session's settings, locks and
    /// transaction are left as they were.
    pub async fn capture(
        &self,
        session: &mut dyn Session,
        id: &SnapshotId,
        statements: &[StatementToSave<'_>],
    ) -> Result<Coverage, RecoveryError> {
        let folder = self.folder(id);
        let saved = capture(self, session, &folder, statements).await;
        if saved.is_err()
            && let Err(error) = folder.remove().await
        {
            tracing::warn!(%error, "an unfinished snapshot stays in storage");
        }
        saved
    }

    /// Makes the same checks as `capture`, but saves nothing.
    pub async fn assess(
        &self,
        session: &mut dyn Session,
        statements: &[StatementToSave<'_>],
    ) -> Result<Coverage, RecoveryError> {
        assess(self, session, statements).await
    }
}

async fn capture(
    recovery: &Recovery,
    session: &mut dyn Session,
    folder: &Folder,
    statements: &[StatementToSave<'_>],
) -> Result<Coverage, RecoveryError> {
    let scopes = statements.iter().map(StatementToSave::scope).collect::<Result<Vec<_>, _>>()?;
    let path = targets::enter(session).await?;
    let mut definition_check = DefinitionCheck::default();
    let steps = async {
        let steps =
            plans(recovery, session, statements, &scopes, &path, &mut definition_check).await?;
        read(recovery, session, folder, statements, &scopes, steps).await
    }
    .await;
    let manifest = Manifest::new(&folder.id, State::Preview, pinned::leave(session, steps).await?);
    let mut coverage = coverage(&scopes, &manifest.steps);
    definition_check.run(session, &mut coverage).await?;
    folder.publish(&manifest).await?;
    let tables = manifest.steps.iter().flat_map(|step| &step.tables).filter(|table| !table.partial);
    let rows: BTreeMap<_, _> =
        tables.map(|t| (t.layout.oid, t.before.as_ref().map_or(0, |f| f.rows))).collect();
    let counts = rows.into_iter().map(|(oid, rows)| SavedRowCount { oid, rows }).collect();
    Ok(Coverage { counts, ..coverage })
}

async fn assess(
    recovery: &Recovery,
    session: &mut dyn Session,
    statements: &[StatementToSave<'_>],
) -> Result<Coverage, RecoveryError> {
    let scopes = statements.iter().map(StatementToSave::scope).collect::<Result<Vec<_>, _>>()?;
    let (mut steps, mut definition_check) = (Vec::new(), DefinitionCheck::default());
    if scopes.iter().any(|scope| scope.saves_anything() || !scope.notes.is_empty()) {
        let path = targets::enter(session).await?;
        let planned =
            plans(recovery, session, statements, &scopes, &path, &mut definition_check).await;
        steps = pinned::leave(session, planned).await?;
    }
    let mut coverage = coverage(&scopes, &steps);
    definition_check.run(session, &mut coverage).await?;
    Ok(coverage)
}

fn coverage(scopes: &[Scope<'_>], steps: &[SnapshotStep]) -> Coverage {
    Coverage {
        saves: scopes.iter().any(Scope::saves_anything),
        gaps: steps.iter().flat_map(|step| step.notes.clone()).collect(),
        cautions: steps.iter().flat_map(|step| step.cautions.clone()).collect(),
        counts: Vec::new(),
    }
}

async fn plans(
    recovery: &Recovery,
    session: &mut dyn Session,
    statements: &[StatementToSave<'_>],
    scopes: &[Scope<'_>],
    path: &str,
    definition_check: &mut DefinitionCheck,
) -> Result<Vec<SnapshotStep>, RecoveryError> {
    let mut steps = Vec::new();
    for (StatementToSave { statement, .. }, scope) in statements.iter().zip(scopes) {
        let plan = plan::plan(recovery, session, statement.operation, scope, path).await?;
        definition_check.add(session, &plan).await?;
        steps.push(plan.step);
    }
    Ok(steps)
}

async fn read(
    recovery: &Recovery,
    session: &mut dyn Session,
    folder: &Folder,
    statements: &[StatementToSave<'_>],
    scopes: &[Scope<'_>],
    mut steps: Vec<SnapshotStep>,
) -> Result<Vec<SnapshotStep>, RecoveryError> {
    let Some(SnapshotStep { encoding, search_path, .. }) = steps.first().cloned() else {
        return Ok(steps);
    };
    let budget = recovery.budget(folder, 0).await?;
    let saver = TableSaver { folder, budget: &budget, encoding: &encoding };
    for ((step, statement), scope) in steps.iter_mut().zip(statements).zip(scopes) {
        let grouped = statement.companion_oids();
        for table in &mut step.tables {
            let oid = table.layout.oid;
            let is_large = || {
                let sizes = scope.changed.iter().filter(|t| t.oid == oid).map(|t| t.table_rows);
                sizes.max().flatten().is_some_and(|rows| rows > MAX_ROWS_SAVED_WHOLE)
            };
            match statement.method(scope, oid) {
                Method::Forecast(ctids) => {
                    table.before = saver.save_at(session, &table.layout, ctids).await?;
                    table.partial = true;
                }
                Method::Scan => table.partial = is_large(),
                Method::Whole if grouped.contains(&oid) && table.fate == Fate::Changed => {
                    table.fate = Fate::Kept;
                }
                Method::Whole => {}
            }
        }
    }
    let whole = steps.iter().flat_map(|step| &step.tables).filter(|table| !table.partial);
    let layouts: BTreeMap<_, _> = whole.map(|table| (table.layout.oid, &table.layout)).collect();
    let files = saver
        .save_together(session, &layouts.values().copied().collect::<Vec<_>>(), &search_path)
        .await?;
    let files: HashMap<_, _> = layouts.into_keys().zip(files).collect();

    // Check that the recording will fit too. It holds a table once for each statement, and a
    // second time if rows remain in it afterwards.
    let mut recording = 0;
    for (step, scope) in steps.iter_mut().zip(scopes) {
        for table in step.tables.iter_mut().filter(|table| !table.partial) {
            table.before = files.get(&table.layout.oid).cloned().flatten();
            let emptied = scope.changed.iter().any(|t| {
                t.oid == table.layout.oid
                    && (t.effect == Effect::Truncate || t.effect == Effect::Delete && t.every_row)
            });
            let altered =
                scope.dropped.iter().any(|t| t.oid == table.layout.oid && t.effect != Effect::Drop);
            let once = table.fate == Fate::Kept || scope.partial.contains(&table.layout.oid);
            let copies =
                if (table.fate == Fate::Dropped && !altered) || emptied || once { 1 } else { 2 };
            recording += copies * table.before.as_ref().map_or(0, |file| file.bytes);
        }
    }
    budget.check(recording, recording)?;
    Ok(steps)
}
