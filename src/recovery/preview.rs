//! The snapshot that an operator approves against.
//!
//! It proves that the statements can be saved, and blocks no writer.

use std::collections::{BTreeMap, HashMap};

use super::manifest::{Fate, Manifest, State, Step};
use super::rows::Saver;
use super::scope::Scope;
use super::storage::Folder;
use super::{Recovery, RecoveryError, Saved, pinned, plan, reach};
use crate::catalog::Session;
use crate::risk::{Assessment, Effect};

pub async fn capture(
    recovery: &Recovery,
    session: &mut dyn Session,
    folder: &Folder,
    statements: &[&Assessment],
) -> Result<Vec<Saved>, RecoveryError> {
    let scopes = statements.iter().map(|s| Scope::of(s)).collect::<Result<Vec<_>, _>>()?;
    let path = reach::enter(session).await?;
    let steps = read(recovery, session, folder, statements, &scopes, &path).await;
    let manifest = Manifest::new(&folder.id, State::Preview, pinned::leave(session, steps).await?);
    folder.publish(&manifest).await?;
    let tables = manifest.steps.iter().flat_map(|step| &step.tables);
    let rows: BTreeMap<_, _> =
        tables.map(|t| (t.shape.oid, t.before.as_ref().map_or(0, |f| f.rows))).collect();
    Ok(rows.into_iter().map(|(oid, rows)| Saved { oid, rows }).collect())
}

async fn read(
    recovery: &Recovery,
    session: &mut dyn Session,
    folder: &Folder,
    statements: &[&Assessment],
    scopes: &[Scope<'_>],
    path: &str,
) -> Result<Vec<Step>, RecoveryError> {
    let mut steps = Vec::new();
    for (statement, scope) in statements.iter().zip(scopes) {
        steps.push(plan::plan(recovery, session, statement.operation, scope, path).await?.step);
    }
    let Some(first) = steps.first() else { return Ok(steps) };
    let shapes: BTreeMap<_, _> =
        steps.iter().flat_map(|s| &s.tables).map(|t| (t.shape.oid, &t.shape)).collect();
    let budget = recovery.budget(folder, 0).await?;
    let saver = Saver { folder, budget: &budget, encoding: &first.encoding };
    let files = saver.save_together(session, &shapes.values().copied().collect::<Vec<_>>()).await?;
    let files: HashMap<_, _> = shapes.into_keys().zip(files).collect();

    // The recording holds a table once for each statement, and again if rows remain in it.
    let mut recording = 0;
    for (step, scope) in steps.iter_mut().zip(scopes) {
        for table in &mut step.tables {
            table.before = files.get(&table.shape.oid).cloned().flatten();
            let emptied = scope.changed.iter().any(|t| {
                t.oid == table.shape.oid
                    && (t.effect == Effect::Truncate || t.effect == Effect::Delete && t.every_row)
            });
            let altered =
                scope.dropped.iter().any(|t| t.oid == table.shape.oid && t.effect != Effect::Drop);
            let copies = if (table.fate == Fate::Dropped && !altered) || emptied { 1 } else { 2 };
            recording += copies * table.before.as_ref().map_or(0, |file| file.bytes);
        }
    }
    budget.check(recording, recording).map_err(|e| folder.error(e))?;
    Ok(steps)
}
