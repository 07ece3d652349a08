//! From a statement's scope to a step that lacks only its rows.
//!
//! Every reason to refuse that can be known beforehand is found here, so the
//! preview meets it before an operator approves. The session must be pinned.

use serde::Deserialize;

use super::amendment::{self, Amendment};
use super::definitions::{Change, Inventory, Roots};
use super::manifest::{Fate, Name, Sequence, Shape, Step, Table};
use super::pinned::{ask, ask_one, oid_array, texts};
use super::scope::{Scope, oids};
use super::{Recovery, RecoveryError, reach, tables};
use crate::risk::{Effect, Operation};
use crate::sql::quote_literal;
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

#[derive(Deserialize)]
struct Readable {
    #[serde(flatten)]
    name: Name,
    readable: bool,
}

const CONNECTION: &str = "SELECT current_database() AS database, getdatabaseencoding() AS encoding,
    upper(current_setting('transaction_isolation')) AS isolation,
    current_setting('track_counts')::bool AS track_counts, $1::text[] AS search_path";

/// A statement that has not run yet.
pub struct Plan {
    /// As if it dropped all of `inventory`.
    pub step: Step,
    pub inventory: Inventory,
    pub unbounded: bool,
    pub amendment: Option<Amendment>,
}

pub async fn plan(
    recovery: &Recovery,
    session: &mut dyn Session,
    operation: Operation,
    scope: &Scope<'_>,
    path: &str,
) -> Result<Plan, RecoveryError> {
    let Connection { database, encoding, isolation, track_counts, mut search_path } =
        ask_one(session, CONNECTION, &[path]).await?;
    search_path.retain(|schema| !schema.starts_with("pg_"));
    let (changed, truncated) = (oids(&scope.changed), scope.changed_by(&[Effect::Truncate]));
    let keys = reach::keys(session, scope, path).await?;
    let mut inventory = Inventory::read(session, Roots::new(scope.unbounded, &keys)).await?;
    // UPDATE and DELETE touch only rows that the transaction sees. The others take the rest as well.
    let blind = scope.unbounded || !inventory.0.is_empty() || !truncated.is_empty();
    if blind && !isolation.starts_with("READ ") {
        return Err(RecoveryError::Unsupported(format!(
            "pghold cannot save what {operation} destroys: a {isolation} transaction may not see all of it; use READ COMMITTED"
        )));
    }
    if scope.unbounded && !track_counts {
        return Err(RecoveryError::Unsupported(format!(
            "pghold cannot tell what this {operation} changes while track_counts is off"
        )));
    }

    tables::mark_borrowed_rights(session, &mut inventory).await?;
    let dropped = Change::dropping(&inventory);
    let relations: Vec<_> = inventory.relations().map(|relation| relation.oid).collect();
    let mut step = Step {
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
    let mut amendment = None;
    if !scope.amended.is_empty() {
        match Amendment::read(recovery, session, scope, path).await? {
            Ok(read) => amendment = Some(read),
            Err(why) => step.notes.push(amendment::gap(operation.name(), &why)),
        }
    }
    if changed.is_empty() && inventory.0.is_empty() {
        return Ok(Plan { step, inventory, unbounded: scope.unbounded, amendment });
    }

    let all = [&changed[..], &relations].concat();
    for shape in savable(recovery, session, &all, &scope.partial, &scope.unlocked).await? {
        let fate = if relations.contains(&shape.oid) { Fate::Dropped } else { Fate::Changed };
        step.tables.push(Table { shape, fate, before: None, after: None, partial: false });
    }
    // What an unbounded statement needs of an undo is known only once it has run.
    if !scope.unbounded {
        let shrinking = scope.changed_by(&[Effect::Insert, Effect::Update]);
        check_undo(recovery, session, &step, &dropped, &shrinking).await?;
    }
    let losing = scope.changed_by(&[Effect::Update, Effect::Delete, Effect::Truncate]);
    let refilled = [losing, relations.clone()].concat();
    if !refilled.is_empty() {
        step.cautions =
            texts(session, include_str!("regenerated.sql"), &[&oid_array(&refilled)]).await?;
    }
    step.sequences = sequences(session, &relations, &truncated).await?;
    Ok(Plan { step, inventory, unbounded: scope.unbounded, amendment })
}

/// Describes those of the relations that store rows, or names those that cannot be saved.
pub async fn savable(
    recovery: &Recovery,
    session: &mut dyn Session,
    relations: &[u32],
    partial: &[u32],
    unlocked: &[u32],
) -> Result<Vec<Shape>, RecoveryError> {
    let (mut shapes, mut obstacles) = (Vec::new(), Vec::new());
    let largest = recovery.limits.max_snapshot_bytes.saturating_mul(BEST_COMPRESSION);
    for found in tables::describe(session, relations).await? {
        let too_large =
            found.size.is_some_and(|size| size > largest) && !partial.contains(&found.shape.oid);
        let obstacle = found
            .obstacle
            .or(found.unlockable.filter(|_| !unlocked.contains(&found.shape.oid)))
            .or(too_large.then(|| "it is far over the limit for one snapshot".into()));
        obstacles.extend(obstacle.map(|why| format!("table {}: {why}", found.shape.name)));
        shapes.push(found.shape);
    }
    RecoveryError::unless_empty(&obstacles)?;
    Ok(shapes)
}

/// Checks that an undo could make this change, and take rows out of the `shrinking` tables.
pub async fn check_undo(
    recovery: &Recovery,
    session: &mut dyn Session,
    step: &Step,
    change: &Change,
    shrinking: &[u32],
) -> Result<(), RecoveryError> {
    let stored: Vec<_> = step.tables(Fate::Changed).map(|table| table.shape.oid).collect();
    let (_, lifted) = tables::foreign_keys(session, &stored, shrinking).await?;
    recovery.check_rights(session, &stored, &[change, &lifted]).await
}

/// The positions of the sequences among `dropped`, and of those that belong to `truncated`.
pub async fn sequences(
    session: &mut dyn Session,
    dropped: &[u32],
    truncated: &[u32],
) -> Result<Vec<Sequence>, RecoveryError> {
    if dropped.is_empty() && truncated.is_empty() {
        return Ok(Vec::new());
    }
    let params = [&*oid_array(dropped), &oid_array(truncated)];
    let found: Vec<Readable> = ask(session, include_str!("sequences.sql"), &params).await?;
    let hidden = found.iter().filter(|sequence| !sequence.readable);
    let why = |s: &Readable| format!("sequence {}: this role may not read it", s.name);
    RecoveryError::unless_empty(&hidden.map(why).collect::<Vec<_>>())?;
    let names: Vec<_> = found.into_iter().map(|sequence| sequence.name).collect();
    let position = |sequence: &Name| {
        let (schema, name) = (quote_literal(&sequence.schema), quote_literal(&sequence.name));
        format!(
            "SELECT {schema} AS schema, {name} AS name, last_value, is_called FROM {}",
            sequence.quoted()
        )
    };
    let mut sequences = Vec::new();
    for group in names.chunks(200) {
        let sql = group.iter().map(position).collect::<Vec<_>>().join(" UNION ALL ");
        sequences.extend(ask::<Sequence>(session, &sql, &[]).await?);
    }
    Ok(sequences)
}
