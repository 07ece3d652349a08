//! Finds and locks the live tables that a snapshot names.

use super::error::{Conflict, UndoError, unless_conflicts};
use super::transaction::UndoTransaction;
use crate::recovery::format::tables::{Table, TableLayout};
use crate::recovery::session::query::{query_rows, text_array};
use crate::recovery::tables::{describe, locks};

/// Finds the tables by name and not by OID, since an earlier undo may have recreated them.
pub async fn find_and_lock(
    undo: &mut UndoTransaction<'_>,
    saved: &[&Table],
) -> Result<Vec<TableLayout>, UndoError> {
    let names: Vec<_> = saved.iter().map(|table| table.layout.name.clone()).collect();
    describe(undo, saved).await?;
    undo.session.client.batch_execute(&locks::lock_statement(&names, "ACCESS EXCLUSIVE")).await?;
    describe(undo, saved).await
}

async fn describe(
    undo: &mut UndoTransaction<'_>,
    saved: &[&Table],
) -> Result<Vec<TableLayout>, UndoError> {
    #[derive(serde::Deserialize)]
    struct Resolved {
        oid: Option<u32>,
    }
    let names = text_array(saved.iter().map(|table| table.layout.name.quoted()));
    let sql = "SELECT to_regclass(unnest($1::text[]))::oid::int8 AS oid";
    let resolved: Vec<Resolved> = query_rows(undo.session, sql, &[&names]).await?;
    let oids: Vec<_> = resolved.iter().filter_map(|table| table.oid).collect();
    let found = describe::describe(undo.session, &oids).await?;
    let (mut live, mut conflicts) = (Vec::new(), Vec::new());
    for Table { layout, .. } in saved {
        match found.iter().find(|table| table.layout.name == layout.name) {
            Some(table) => live.push(table.layout.clone()),
            None => conflicts
                .push(Conflict::new(&layout.name, "the table has been dropped or renamed since")),
        }
    }
    unless_conflicts(conflicts)?;
    Ok(live)
}
