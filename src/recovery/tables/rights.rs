//! Checks that an undo has the privileges it needs, and that it would run no function
//! with privileges that the function's owner lacks. The session must be pinned.

use serde::Deserialize;

use crate::recovery::definitions::change::Change;
use crate::recovery::definitions::inventory::Inventory;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::objects::Phase;
use crate::recovery::handle::Recovery;
use crate::recovery::session::query::{oid_array, query_rows, query_texts, text_array, unexpected};
use crate::upstream::Session;

/// A function that an undo would run with privileges that its owner lacks.
#[derive(Deserialize)]
struct Escalation {
    origin: u32,
    table: String,
    reason: String,
}

async fn escalations(
    session: &mut dyn Session,
    relations: &[u32],
    constraints: &[u32],
) -> Result<Vec<Escalation>, RecoveryError> {
    if relations.is_empty() && constraints.is_empty() {
        return Ok(Vec::new());
    }
    let params = [&*oid_array(relations), &oid_array(constraints)];
    query_rows(session, include_str!("escalations.sql"), &params).await
}

/// Sets `obstacle` on each object that cannot be recreated without running such a function.
pub async fn mark_escalations(
    session: &mut dyn Session,
    inventory: &mut Inventory,
) -> Result<(), RecoveryError> {
    let is_constraint = |key: &str| key.starts_with("pg_constraint/");
    let reads_rows = |key: &str| is_constraint(key) || key.starts_with("pg_class/");
    let mut objects: Vec<_> = inventory.0.iter_mut().filter(|(key, _)| reads_rows(key)).collect();
    let relations: Vec<_> = objects.iter().filter_map(|(_, object)| object.home).collect();
    let constraints: Vec<_> =
        objects.iter().filter(|(key, _)| is_constraint(key)).map(|(_, o)| o.oid).collect();
    for Escalation { origin, reason, .. } in escalations(session, &relations, &constraints).await? {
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
    let found = escalations(session, changed, &[]).await?;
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
    obstacles.extend(query_texts(session, include_str!("missing_rights.sql"), &params).await?);
    RecoveryError::unless_empty(&obstacles)
}

impl Recovery {
    /// Checks that an undo could change the rows of these tables and make these changes.
    pub(in crate::recovery) async fn check_rights(
        &self,
        session: &mut dyn Session,
        changed: &[u32],
        changes: &[&Change],
    ) -> Result<(), RecoveryError> {
        let obstacle = self.undo_obstacle.as_ref().map(|why| format!("any rows: {why}"));
        RecoveryError::unless_empty(obstacle.as_slice())?;
        check_rights(session, changed, changes, self.undo_role.as_deref()).await
    }
}
