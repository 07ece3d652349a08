//! What saving and undoing both need to know about tables. The session must be pinned.

use serde::Deserialize;

use super::RecoveryError;
use super::definitions::{self, Closure};
use super::manifest::Shape;
use super::pinned::{ask, oid_array, text_array, texts, unexpected};
use crate::catalog::Session;

#[derive(Deserialize)]
pub struct Found {
    #[serde(flatten)]
    pub shape: Shape,
    /// Why this connection cannot save all of its rows.
    pub obstacle: Option<String>,
    pub size: Option<u64>,
}

/// Describes those of the relations that store rows.
pub async fn describe(
    session: &mut dyn Session,
    oids: &[u32],
) -> Result<Vec<Found>, RecoveryError> {
    ask(session, include_str!("tables.sql"), &[&oid_array(oids)]).await
}

#[derive(Deserialize)]
pub struct ForeignKey {
    oid: u32,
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
) -> Result<(Vec<ForeignKey>, Closure), RecoveryError> {
    let params = [&*oid_array(tables), &oid_array(shrinking)];
    let keys: Vec<ForeignKey> = ask(session, include_str!("foreign_keys.sql"), &params).await?;
    let oids: Vec<_> = keys.iter().map(|key| key.oid).collect();
    Ok((keys, definitions::describe(session, &[], &oids).await?))
}

/// Checks that `undo_role` could change these tables and make these objects,
/// and that no function would run with rights that its owner lacks.
pub async fn check_rights(
    session: &mut dyn Session,
    changed: &[u32],
    closures: &[&Closure],
    undo_role: Option<&str>,
) -> Result<(), RecoveryError> {
    let (mut tables, mut constraints, mut roles) = (changed.to_vec(), Vec::new(), Vec::new());
    for closure in closures {
        tables.extend(&closure.relations);
        constraints.extend(&closure.constraints);
        roles.extend(closure.objects.definitions.iter().filter_map(|d| d.role.as_deref()));
    }
    let rights: Vec<_> = closures.iter().flat_map(|c| &c.objects.schema_rights).collect();
    roles.sort_unstable();
    roles.dedup();
    let params = [
        &*oid_array(&tables),
        &oid_array(&constraints),
        &text_array(roles),
        undo_role.unwrap_or_default(),
        &oid_array(changed),
        &serde_json::to_string(&rights).map_err(unexpected)?,
    ];
    RecoveryError::unless_empty(&texts(session, include_str!("obstacles.sql"), &params).await?)
}
