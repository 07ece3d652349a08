//! Prepares a statement's snapshot step, complete but for its rows.
//!
//! Every reason to refuse that can be known beforehand is found here, so the preview finds it
//! before an operator approves. The session must be pinned.

use serde::Deserialize;

use super::lossless_ddl::{self, LosslessDdl};
use super::scope::{Scope, oids};
use super::targets;
use crate::recovery::definitions::change::Change;
use crate::recovery::definitions::inventory::{Inventory, Roots};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::tables::{Fate, Table, TableLayout};
use crate::recovery::handle::Recovery;
use crate::recovery::session::query::{oid_array, query_one, query_texts};
use crate::recovery::tables::sequences::sequences;
use crate::recovery::tables::{describe, foreign_keys, rights};
use crate::risk::{Effect, Operation};
use crate::upstream::Session;

/// A table this many times the size limit is refused without being read.
const BEST_COMPRESSION: u64 = 50;

#[derive(Deserialize)]
struct Connection {
    database: String,
    encoding: String,
    isolation: String,
    track_counts: bool,
    search_path: Vec<String>,
}

const CONNECTION: &str = "SELECT current_database() AS database, getdatabaseencoding() AS encoding,
    upper(current_setting('transaction_isolation')) AS isolation,
    current_setting('track_counts')::bool AS track_counts, $1::text[] AS search_path";

/// What will be saved for a statement that has not run yet.
pub struct CapturePlan {
    /// Filled in as if the statement dropped all of `inventory`.
    pub step: SnapshotStep,
    pub inventory: Inventory,
    pub unbounded: bool,
    pub lossless_ddl: Option<LosslessDdl>,
}

pub async fn plan(
    recovery: &Recovery,
    session: &mut dyn Session,
    operation: Operation,
    scope: &Scope<'_>,
    path: &str,
) -> Result<CapturePlan, RecoveryError> {
    let Connection { database, encoding, isolation, track_counts, mut search_path } =
        query_one(session, CONNECTION, &[path]).await?;
    search_path.retain(|schema| !schema.starts_with("pg_"));
    let (changed, truncated) = (oids(&scope.changed), scope.changed_by(&[Effect::Truncate]));
    let keys = targets::keys(session, scope, path).await?;
    let mut inventory = Inventory::read(session, Roots::new(scope.unbounded, &keys)).await?;
    // UPDATE and DELETE affect only rows that the transaction can see. DROP and TRUNCATE also
    // destroy rows that an old transaction snapshot cannot see.
    let needs_all_rows = scope.unbounded || !inventory.0.is_empty() || !truncated.is_empty();
    if needs_all_rows && !isolation.starts_with("READ ") {
        return Err(RecoveryError::Unsupported(format!(
            "pghold cannot save what {operation} destroys: a {isolation} transaction may not see all of it; use READ COMMITTED"
        )));
    }
    if scope.unbounded && !track_counts {
        return Err(RecoveryError::Unsupported(format!(
            "pghold cannot tell what this {operation} changes while track_counts is off"
        )));
    }

    rights::mark_escalations(session, &mut inventory).await?;
    let dropped = Change::dropping(&inventory);
    let relations: Vec<_> = inventory.relations().map(|relation| relation.oid).collect();
    let mut step = SnapshotStep {
        operation: operation.to_string(),
        database,
        server_version: session.server_version(),
        encoding,
        transaction: None,
        wal: None,
        dropped: dropped.objects.clone(),
        tables: Vec::new(),
        sequences: Vec::new(),
        notes: scope.notes.clone(),
        search_path,
        cautions: Vec::new(),
        constraints: None,
    };
    let mut lossless_ddl = None;
    if !scope.lossless.is_empty() {
        match LosslessDdl::read(recovery, session, scope, path).await? {
            Ok(read) => lossless_ddl = Some(read),
            Err(why) => step.notes.push(lossless_ddl::gap(operation.name(), &why)),
        }
    }
    if changed.is_empty() && inventory.0.is_empty() {
        return Ok(CapturePlan { step, inventory, unbounded: scope.unbounded, lossless_ddl });
    }

    let all = [&changed[..], &relations].concat();
    for layout in savable(recovery, session, &all, &scope.partial, &scope.unlocked).await? {
        let fate = if relations.contains(&layout.oid) { Fate::Dropped } else { Fate::Changed };
        step.tables.push(Table { layout, fate, before: None, after: None, partial: false });
    }
    // For an unbounded statement, what the undo needs is known only after it has run.
    if !scope.unbounded {
        let shrinking = scope.changed_by(&[Effect::Insert, Effect::Update]);
        check_undo(recovery, session, &step, &dropped, &shrinking).await?;
    }
    let losing = scope.changed_by(&[Effect::Update, Effect::Delete, Effect::Truncate]);
    let refilled = [losing, relations.clone()].concat();
    if !refilled.is_empty() {
        step.cautions =
            query_texts(session, include_str!("regenerated.sql"), &[&oid_array(&refilled)]).await?;
    }
    step.sequences = sequences(session, &relations, &truncated).await?;
    Ok(CapturePlan { step, inventory, unbounded: scope.unbounded, lossless_ddl })
}

/// Describes the relations that store rows. Fails, naming them, if any cannot be saved.
pub async fn savable(
    recovery: &Recovery,
    session: &mut dyn Session,
    relations: &[u32],
    partial: &[u32],
    unlocked: &[u32],
) -> Result<Vec<TableLayout>, RecoveryError> {
    let (mut layouts, mut obstacles) = (Vec::new(), Vec::new());
    let largest = recovery.limits.max_snapshot_bytes.saturating_mul(BEST_COMPRESSION);
    for found in describe::describe(session, relations).await? {
        let too_large =
            found.size.is_some_and(|size| size > largest) && !partial.contains(&found.layout.oid);
        let obstacle = found
            .obstacle
            .or(found.unlockable.filter(|_| !unlocked.contains(&found.layout.oid)))
            .or(too_large.then(|| "it is far over the limit for one snapshot".into()));
        obstacles.extend(obstacle.map(|why| format!("table {}: {why}", found.layout.name)));
        layouts.push(found.layout);
    }
    RecoveryError::unless_empty(&obstacles)?;
    Ok(layouts)
}

/// Checks that an undo could apply `change`, and delete rows from the `shrinking` tables.
pub async fn check_undo(
    recovery: &Recovery,
    session: &mut dyn Session,
    step: &SnapshotStep,
    change: &Change,
    shrinking: &[u32],
) -> Result<(), RecoveryError> {
    let stored: Vec<_> = step.tables(Fate::Changed).map(|table| table.layout.oid).collect();
    let (_, lifted) = foreign_keys::foreign_keys(session, &stored, shrinking).await?;
    recovery.check_rights(session, &stored, &[change, &lifted]).await
}
