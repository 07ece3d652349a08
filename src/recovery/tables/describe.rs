//! Reads tables' columns, keys and sizes, and whether this connection can save them. The
//! session must be pinned.

use serde::Deserialize;

use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::TableLayout;
use crate::recovery::session::query::{oid_array, query_rows, query_texts};
use crate::upstream::Session;

#[derive(Deserialize)]
pub struct TableDescription {
    #[serde(flatten)]
    pub layout: TableLayout,
    /// Why this connection cannot save all of its rows.
    pub obstacle: Option<String>,
    /// Why this connection cannot lock the table.
    pub unlockable: Option<String>,
    pub size: Option<u64>,
    has_timescaledb: bool,
}

/// Describes those of the relations that store rows.
pub async fn describe(
    session: &mut dyn Session,
    oids: &[u32],
) -> Result<Vec<TableDescription>, RecoveryError> {
    let mut found: Vec<TableDescription> =
        query_rows(session, include_str!("describe.sql"), &[&oid_array(oids)]).await?;
    if found.first().is_some_and(|table| table.has_timescaledb) {
        let compressed = query_texts(session, include_str!("compressed.sql"), &[]).await?;
        for table in found.iter_mut().filter(|t| compressed.contains(&t.layout.oid.to_string())) {
            table.obstacle =
                Some("TimescaleDB keeps some of its rows compressed, in another table".into());
        }
    }
    Ok(found)
}
