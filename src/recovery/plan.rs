//! From a statement's scope to a step that lacks only its rows.
//!
//! Every reason to refuse that can be known beforehand is found here, so the
//! preview meets it before an operator approves. The session must be pinned.

use serde::Deserialize;

use super::manifest::{Fate, Name, Sequence, Step, Table};
use super::pinned::{ask, ask_one, oid_array};
use super::scope::{Scope, oids};
use super::{Recovery, RecoveryError, definitions, tables};
use crate::catalog::Session;
use crate::risk::{Effect, Operation};
use crate::sql::quote_literal;

/// A table this many times the size limit is refused without being read.
const BEST_COMPRESSION: u64 = 50;

#[derive(Deserialize)]
struct Connection {
    database: String,
    encoding: String,
    isolation: String,
    track_counts: bool,
}

const CONNECTION: &str = "SELECT current_database() AS database, getdatabaseencoding() AS encoding,
    upper(current_setting('transaction_isolation')) AS isolation,
    current_setting('track_counts')::bool AS track_counts";

pub async fn step(
    recovery: &Recovery,
    session: &mut dyn Session,
    operation: Operation,
    scope: &Scope<'_>,
) -> Result<Step, RecoveryError> {
    let Connection { database, encoding, isolation, track_counts } =
        ask_one(session, CONNECTION, &[]).await?;
    let (changed, truncated) = (oids(&scope.changed), scope.changed_by(&[Effect::Truncate]));
    // UPDATE and DELETE touch only rows that the transaction sees. These two take the rest as well.
    let blind = scope
        .dropped
        .iter()
        .chain(&scope.changed)
        .find(|t| matches!(t.effect, Effect::Drop | Effect::Truncate));
    if let Some(table) = blind.filter(|_| !isolation.starts_with("READ ")) {
        return Err(RecoveryError::Unsupported(format!(
            "pghold cannot save {}: a {isolation} transaction may not see all that {operation} destroys; use READ COMMITTED",
            table.display_name()
        )));
    }
    if scope.open_ended && !track_counts {
        return Err(RecoveryError::Unsupported(format!(
            "pghold cannot tell what the triggers of this {operation} change while track_counts is off"
        )));
    }

    let dropped = definitions::describe(session, &oids(&scope.dropped), &[]).await?;
    let mut step = Step {
        operation: operation.to_owned(),
        database,
        server_version: session.server_version(),
        encoding,
        transaction: None,
        dropped: dropped.objects.clone(),
        tables: Vec::new(),
        sequences: Vec::new(),
        notes: scope.notes.clone(),
    };
    if changed.is_empty() && dropped.relations.is_empty() {
        return Ok(step);
    }

    let mut obstacles = Vec::new();
    let largest = recovery.limits.max_snapshot_bytes.saturating_mul(BEST_COMPRESSION);
    for found in tables::describe(session, &[&changed[..], &dropped.relations].concat()).await? {
        let too_large = found.size.is_some_and(|size| size > largest);
        let obstacle = found
            .obstacle
            .or(too_large.then(|| "it is far over the limit for one snapshot".into()));
        obstacles.extend(obstacle.map(|why| format!("table {}: {why}", found.shape.name)));
        let fate = if dropped.relations.contains(&found.shape.oid) {
            Fate::Dropped
        } else {
            Fate::Changed
        };
        step.tables.push(Table { shape: found.shape, fate, before: None, after: None });
    }
    RecoveryError::unless_empty(&obstacles)?;

    let stored: Vec<_> = step.tables(Fate::Changed).map(|table| table.shape.oid).collect();
    let shrinking = scope.changed_by(&[Effect::Insert, Effect::Update]);
    let (_, lifted) = tables::foreign_keys(session, &stored, &shrinking).await?;
    tables::check_rights(session, &stored, &[&dropped, &lifted], recovery.undo_role.as_deref())
        .await?;
    step.sequences = sequences(session, &dropped.relations, &truncated).await?;
    Ok(step)
}

async fn sequences(
    session: &mut dyn Session,
    dropped: &[u32],
    truncated: &[u32],
) -> Result<Vec<Sequence>, RecoveryError> {
    if dropped.is_empty() && truncated.is_empty() {
        return Ok(Vec::new());
    }
    let params = [&*oid_array(dropped), &oid_array(truncated)];
    let names: Vec<Name> = ask(session, include_str!("sequences.sql"), &params).await?;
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
