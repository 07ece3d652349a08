//! The snapshot that an operator approves against.
//!
//! It proves that the statements can be saved, and blocks no writer.

use std::collections::{BTreeMap, HashMap};

use super::manifest::{Fate, Manifest, State, Step};
use super::precheck::Precheck;
use super::rows::Saver;
use super::scope::Scope;
use super::storage::Folder;
use super::subject::{Method, Subject};
use super::{Coverage, Recovery, RecoveryError, Saved, pinned, plan, reach};
use crate::risk::Effect;
use crate::upstream::Session;

/// A table whose changing rows cannot be forecast is saved whole, up to this many rows.
const LARGEST_STAND_IN: u64 = 1_000_000;

pub async fn capture(
    recovery: &Recovery,
    session: &mut dyn Session,
    folder: &Folder,
    statements: &[Subject<'_>],
) -> Result<Coverage, RecoveryError> {
    let scopes = statements.iter().map(Subject::scope).collect::<Result<Vec<_>, _>>()?;
    let path = reach::enter(session).await?;
    let mut precheck = Precheck::default();
    let steps = async {
        let steps = plans(recovery, session, statements, &scopes, &path, &mut precheck).await?;
        read(recovery, session, folder, statements, &scopes, steps).await
    }
    .await;
    let manifest = Manifest::new(&folder.id, State::Preview, pinned::leave(session, steps).await?);
    let mut coverage = coverage(&scopes, &manifest.steps);
    precheck.run(session, &mut coverage).await?;
    folder.publish(&manifest).await?;
    let tables = manifest.steps.iter().flat_map(|step| &step.tables).filter(|table| !table.partial);
    let rows: BTreeMap<_, _> =
        tables.map(|t| (t.shape.oid, t.before.as_ref().map_or(0, |f| f.rows))).collect();
    let counts = rows.into_iter().map(|(oid, rows)| Saved { oid, rows }).collect();
    Ok(Coverage { counts, ..coverage })
}

pub async fn assess(
    recovery: &Recovery,
    session: &mut dyn Session,
    statements: &[Subject<'_>],
) -> Result<Coverage, RecoveryError> {
    let scopes = statements.iter().map(Subject::scope).collect::<Result<Vec<_>, _>>()?;
    let (mut steps, mut precheck) = (Vec::new(), Precheck::default());
    if scopes.iter().any(|scope| scope.saves_anything() || !scope.notes.is_empty()) {
        let path = reach::enter(session).await?;
        let planned = plans(recovery, session, statements, &scopes, &path, &mut precheck).await;
        steps = pinned::leave(session, planned).await?;
    }
    let mut coverage = coverage(&scopes, &steps);
    precheck.run(session, &mut coverage).await?;
    Ok(coverage)
}

fn coverage(scopes: &[Scope<'_>], steps: &[Step]) -> Coverage {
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
    statements: &[Subject<'_>],
    scopes: &[Scope<'_>],
    path: &str,
    precheck: &mut Precheck,
) -> Result<Vec<Step>, RecoveryError> {
    let mut steps = Vec::new();
    for (Subject { statement, .. }, scope) in statements.iter().zip(scopes) {
        let plan = plan::plan(recovery, session, statement.operation, scope, path).await?;
        precheck.add(session, &plan).await?;
        steps.push(plan.step);
    }
    Ok(steps)
}

async fn read(
    recovery: &Recovery,
    session: &mut dyn Session,
    folder: &Folder,
    statements: &[Subject<'_>],
    scopes: &[Scope<'_>],
    mut steps: Vec<Step>,
) -> Result<Vec<Step>, RecoveryError> {
    let Some(Step { encoding, search_path, .. }) = steps.first().cloned() else {
        return Ok(steps);
    };
    let budget = recovery.budget(folder, 0).await?;
    let saver = Saver { folder, budget: &budget, encoding: &encoding };
    for ((step, statement), scope) in steps.iter_mut().zip(statements).zip(scopes) {
        let grouped = statement.companion_oids();
        for table in &mut step.tables {
            let oid = table.shape.oid;
            let is_large = || {
                let sizes = scope.changed.iter().filter(|t| t.oid == oid).map(|t| t.table_rows);
                sizes.max().flatten().is_some_and(|rows| rows > LARGEST_STAND_IN)
            };
            match statement.method(scope, oid) {
                Method::Forecast(places) => {
                    table.before = saver.save_at(session, &table.shape, places).await?;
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
    let shapes: BTreeMap<_, _> = whole.map(|table| (table.shape.oid, &table.shape)).collect();
    let files = saver
        .save_together(session, &shapes.values().copied().collect::<Vec<_>>(), &search_path)
        .await?;
    let files: HashMap<_, _> = shapes.into_keys().zip(files).collect();

    // The recording holds a table once for each statement, and again if rows remain in it.
    let mut recording = 0;
    for (step, scope) in steps.iter_mut().zip(scopes) {
        for table in step.tables.iter_mut().filter(|table| !table.partial) {
            table.before = files.get(&table.shape.oid).cloned().flatten();
            let emptied = scope.changed.iter().any(|t| {
                t.oid == table.shape.oid
                    && (t.effect == Effect::Truncate || t.effect == Effect::Delete && t.every_row)
            });
            let altered =
                scope.dropped.iter().any(|t| t.oid == table.shape.oid && t.effect != Effect::Drop);
            let once = table.fate == Fate::Kept || scope.partial.contains(&table.shape.oid);
            let copies =
                if (table.fate == Fate::Dropped && !altered) || emptied || once { 1 } else { 2 };
            recording += copies * table.before.as_ref().map_or(0, |file| file.bytes);
        }
    }
    budget.check(recording, recording)?;
    Ok(steps)
}
