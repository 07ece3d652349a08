//! What saving and undoing both need to know about tables. The session must be pinned.

use serde::Deserialize;

use super::RecoveryError;
use super::definitions::{Change, Inventory, Roots};
use super::manifest::{Phase, Shape};
use super::pinned::{ask, oid_array, text_array, texts, unexpected};
use crate::upstream::Session;

#[derive(Deserialize)]
pub struct Found {
    #[serde(flatten)]
    pub shape: Shape,
    /// Why this connection cannot save all of its rows.
    pub obstacle: Option<String>,
    /// Why it cannot keep other writers out.
    pub unlockable: Option<String>,
    pub size: Option<u64>,
    has_timescaledb: bool,
}

/// Describes those of the relations that store rows.
pub async fn describe(
    session: &mut dyn Session,
    oids: &[u32],
) -> Result<Vec<Found>, RecoveryError> {
    let mut found: Vec<Found> =
        ask(session, include_str!("tables.sql"), &[&oid_array(oids)]).await?;
    if found.first().is_some_and(|table| table.has_timescaledb) {
        let compressed = texts(session, include_str!("compressed.sql"), &[]).await?;
        for table in found.iter_mut().filter(|t| compressed.contains(&t.shape.oid.to_string())) {
            table.obstacle =
                Some("TimescaleDB keeps some of its rows compressed, in another table".into());
        }
    }
    Ok(found)
}

#[derive(Deserialize)]
pub struct ForeignKey {
    pub oid: u32,
    pub table: String,
    pub owner: String,
    /// The statement that drops it.
    pub drop: String,
}

/// The foreign keys in the way of changing rows, and how to make them again.
/// `shrinking` are those of the tables that lose rows.
pub async fn foreign_keys(
    session: &mut dyn Session,
    tables: &[u32],
    shrinking: &[u32],
) -> Result<(Vec<ForeignKey>, Change), RecoveryError> {
    let params = [&*oid_array(tables), &oid_array(shrinking)];
    let keys: Vec<ForeignKey> = ask(session, include_str!("foreign_keys.sql"), &params).await?;
    let roots: Vec<_> = keys.iter().map(|key| format!("pg_constraint/{}", key.oid)).collect();
    let mut lifted = Inventory::read(session, Roots::ForeignKeys(&roots)).await?;
    mark_borrowed_rights(session, &mut lifted).await?;
    Ok((keys, Change::dropping(&lifted)))
}

/// A function that a restore would run with rights that its owner lacks.
#[derive(Deserialize)]
struct Borrowed {
    origin: u32,
    table: String,
    reason: String,
}

async fn borrowed(
    session: &mut dyn Session,
    relations: &[u32],
    constraints: &[u32],
) -> Result<Vec<Borrowed>, RecoveryError> {
    if relations.is_empty() && constraints.is_empty() {
        return Ok(Vec::new());
    }
    let params = [&*oid_array(relations), &oid_array(constraints)];
    ask(session, include_str!("borrowed.sql"), &params).await
}

/// Gives an obstacle to each object whose making would run such a function.
pub async fn mark_borrowed_rights(
    session: &mut dyn Session,
    inventory: &mut Inventory,
) -> Result<(), RecoveryError> {
    let is_constraint = |key: &str| key.starts_with("pg_constraint/");
    let reads_rows = |key: &str| is_constraint(key) || key.starts_with("pg_class/");
    let mut objects: Vec<_> = inventory.0.iter_mut().filter(|(key, _)| reads_rows(key)).collect();
    let relations: Vec<_> = objects.iter().filter_map(|(_, object)| object.home).collect();
    let constraints: Vec<_> =
        objects.iter().filter(|(key, _)| is_constraint(key)).map(|(_, o)| o.oid).collect();
    for Borrowed { origin, reason, .. } in borrowed(session, &relations, &constraints).await? {
        for (_, object) in
            objects.iter_mut().filter(|(_, o)| o.oid == origin || o.home == Some(origin))
        {
            object.obstacle.get_or_insert_with(|| reason.clone());
        }
    }
    Ok(())
}

/// Checks that `undo_role` could change the rows of these tables and make these
/// changes, and that no function would run with rights that its owner lacks.
pub async fn check_rights(
    session: &mut dyn Session,
    changed: &[u32],
    changes: &[&Change],
    undo_role: Option<&str>,
) -> Result<(), RecoveryError> {
    let mut obstacles: Vec<_> = changes.iter().flat_map(|c| c.obstacles.clone()).collect();
    let found = borrowed(session, changed, &[]).await?;
    obstacles.extend(found.iter().map(|found| format!("table {}: {}", found.table, found.reason)));
    let rights: Vec<_> = changes.iter().flat_map(|c| &c.objects.schema_rights).collect();
    let makes_schema = changes.iter().any(|c| c.objects.phases(..=Phase::Schema).next().is_some());
    let params = [
        &*oid_array(changed),
        &text_array(changes.iter().flat_map(|change| &change.roles)),
        undo_role.unwrap_or_default(),
        &serde_json::to_string(&rights).map_err(unexpected)?,
        &makes_schema.to_string(),
    ];
    obstacles.extend(texts(session, include_str!("obstacles.sql"), &params).await?);
    RecoveryError::unless_empty(&obstacles)
}
