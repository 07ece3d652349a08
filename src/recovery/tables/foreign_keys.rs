//! The foreign keys that an undo must drop while it changes rows, and the queries
//! that find rows which violate a key. The session must be pinned.

use serde::Deserialize;

use super::rights::mark_escalations;
use crate::recovery::definitions::change::Change;
use crate::recovery::definitions::inventory::{Inventory, Roots};
use crate::recovery::error::RecoveryError;
use crate::recovery::session::query::{oid_array, query_rows};
use crate::upstream::Session;

/// A row of `orphans.sql`.
#[derive(Deserialize)]
pub struct OrphanQuery {
    pub names: Vec<String>,
    pub schema: String,
    pub owner: String,
    pub query: String,
    pub table: u32,
    pub estimated_rows: u64,
    pub readable: bool,
}

/// Queries for the rows that violate these foreign keys, or any foreign key of these tables.
pub async fn orphans(
    session: &mut dyn Session,
    keys: &[u32],
    tables: &[u32],
) -> Result<Vec<OrphanQuery>, RecoveryError> {
    query_rows(session, include_str!("orphans.sql"), &[&oid_array(keys), &oid_array(tables)]).await
}

#[derive(Deserialize)]
pub struct ForeignKey {
    pub oid: u32,
    pub table: String,
    pub owner: String,
    /// The statement that drops it.
    pub drop: String,
}

/// The foreign keys to drop while rows of `tables` are changed, and the DDL that recreates
/// them. `shrinking` are the tables that lose rows.
pub async fn foreign_keys(
    session: &mut dyn Session,
    tables: &[u32],
    shrinking: &[u32],
) -> Result<(Vec<ForeignKey>, Change), RecoveryError> {
    let params = [&*oid_array(tables), &oid_array(shrinking)];
    let keys: Vec<ForeignKey> =
        query_rows(session, include_str!("foreign_keys.sql"), &params).await?;
    let roots: Vec<_> = keys.iter().map(|key| format!("pg_constraint/{}", key.oid)).collect();
    let mut lifted = Inventory::read(session, Roots::ForeignKeys(&roots)).await?;
    mark_escalations(session, &mut lifted).await?;
    Ok((keys, Change::dropping(&lifted)))
}
