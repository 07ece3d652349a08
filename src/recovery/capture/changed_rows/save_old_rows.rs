//! Saves the old versions of the rows that a statement updated or deleted.

use std::collections::HashSet;

use super::statement_xid::StatementXid;
use crate::recovery::capture::save_method::Method;
use crate::recovery::capture::save_table::TableSaver;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::{RowFile, TableLayout};
use crate::recovery::session::query::{ctid_array, query_texts, text_array, unexpected};
use crate::recovery::storage::row_file::Writer;
use crate::sql::quote_ident;
use crate::upstream::{Row, Session};

/// A row can be of any size, so a FETCH starts small and grows while its result stays under this.
const BATCH_BYTES: usize = 1 << 20;
const FIRST_BATCH: usize = 16;
const LARGEST_BATCH: usize = 4096;

/// Matches rows whose `xmax` is no older than this transaction. A multixact ID in `xmax` can
/// match by chance, or fail to.
const RECENT: &str = "pg_catalog.age(xmax) OPERATOR(pg_catalog.<=) \
    (SELECT pg_catalog.age(pg_catalog.pg_current_xact_id()::pg_catalog.xid))";

/// Cursors over the rows that may be updated or deleted, likeliest first. A cursor that is
/// never read costs nothing.
#[derive(Default)]
pub struct OldRowCursors {
    cursors: Vec<String>,
    /// No other transaction can write, and the cursors cover the whole table.
    locked: bool,
}

pub struct OldRows {
    pub file: Option<RowFile>,
    /// Their ctids, if those were forecast.
    pub ctids: Vec<String>,
}

impl OldRowCursors {
    /// Adds the DECLARE commands to `declarations`. They run under the agent's settings, so
    /// they qualify every name.
    pub fn plan(layout: &TableLayout, method: Method<'_>, declarations: &mut Vec<String>) -> Self {
        let conditions = match method {
            Method::Forecast([]) | Method::Whole => Vec::new(),
            Method::Forecast(ctids) => {
                vec![format!("ctid OPERATOR(pg_catalog.=) ANY ({})", ctid_array(ctids))]
            }
            Method::Scan => vec![
                RECENT.to_owned(),
                format!("xmax OPERATOR(pg_catalog.<>) '0'::pg_catalog.xid AND NOT ({RECENT})"),
            ],
        };
        // The values are converted to text when they are fetched, under pinned settings. Hex
        // encoding gets them through any client_encoding.
        let values = layout.columns.iter().map(|column| {
            format!(
                ", CASE WHEN pg_catalog.num_nulls({0}) OPERATOR(pg_catalog.=) 0 THEN pg_catalog.encode(\
                 pg_catalog.convert_to(pg_catalog.concat({0}), pg_catalog.getdatabaseencoding()), 'hex') END",
                quote_ident(&column.name)
            )
        });
        let (values, table) = (values.collect::<String>(), layout.name.quoted());
        let mut cursors = Vec::new();
        for condition in conditions {
            let cursor = format!("pghold_rows_{}", declarations.len());
            declarations.push(format!(
                "DECLARE {cursor} SCROLL CURSOR FOR SELECT ctid::pg_catalog.text, \
                 xmax::pg_catalog.text{values} FROM ONLY {table} WHERE {condition}"
            ));
            cursors.push(cursor);
        }
        Self { cursors, locked: method.locks() }
    }

    pub fn close_commands(&self) -> impl Iterator<Item = String> {
        self.cursors.iter().map(|cursor| format!("CLOSE {cursor}"))
    }

    /// `ended` is an upper bound on the number of rows.
    pub async fn save(
        &self,
        session: &mut dyn Session,
        saver: &TableSaver<'_>,
        layout: &TableLayout,
        statement_xid: StatementXid,
        ended: u64,
    ) -> Result<OldRows, RecoveryError> {
        let mut writer = saver.writer();
        match self.copy(session, &mut writer, layout, statement_xid, ended).await {
            Ok(ctids) => Ok(OldRows { file: writer.finish().await?, ctids }),
            Err(error) => {
                writer.abandon().await;
                Err(error)
            }
        }
    }

    async fn copy(
        &self,
        session: &mut dyn Session,
        writer: &mut Writer,
        layout: &TableLayout,
        statement_xid: StatementXid,
        ended: u64,
    ) -> Result<Vec<String>, RecoveryError> {
        let (mut found, mut ctids, xid) = (0, Vec::new(), statement_xid.short().to_string());
        for cursor in &self.cursors {
            // The statement's code could have moved the cursor.
            let mut command = format!("MOVE ABSOLUTE 0 IN {cursor}");
            session.batch(&[&command]).await?;
            let mut batch = FIRST_BATCH;
            while found < ended {
                command = format!("FETCH {batch} FROM {cursor}");
                let mut rows = session.query(&command, &[]).await?;
                let last = rows.len() < batch;
                let bytes: usize = rows.iter().flatten().flatten().map(String::len).sum();
                batch = (batch * BATCH_BYTES / bytes.max(1)).clamp(1, LARGEST_BATCH.min(4 * batch));
                // Without a table lock, another transaction may have changed the row.
                rows.retain(|row| self.locked || field(row, 1) == xid);
                let still_visible = still_visible(session, layout, &rows).await?;
                for row in rows.iter().filter(|row| !still_visible.contains(field(row, 0))) {
                    writer.push(&line(row.get(2..).unwrap_or_default())?).await;
                    ctids.extend((!self.locked).then(|| field(row, 0).to_owned()));
                    found += 1;
                }
                if last {
                    break;
                }
            }
        }
        if found < ended && !self.locked {
            return Err(RecoveryError::Unforeseen(layout.name.to_string()));
        }
        Ok(ctids)
    }
}

/// The ctids of the rows that are still visible: their `xmax` was only a row lock.
async fn still_visible(
    session: &mut dyn Session,
    layout: &TableLayout,
    rows: &[Row],
) -> Result<HashSet<String>, RecoveryError> {
    if rows.is_empty() {
        return Ok(HashSet::new());
    }
    let sql = format!(
        "SELECT ctid::text FROM ONLY {} WHERE ctid = ANY ($1::tid[])",
        layout.name.quoted()
    );
    let ctids = text_array(rows.iter().map(|row| field(row, 0)));
    Ok(query_texts(session, &sql, &[&ctids]).await?.into_iter().collect())
}

fn field(row: &Row, index: usize) -> &str {
    row.get(index).and_then(Option::as_deref).unwrap_or_default()
}

/// Formats a row as COPY would. Escaping by byte is safe, since no server encoding has ASCII
/// bytes inside a multibyte character.
fn line(values: &[Option<String>]) -> Result<Vec<u8>, RecoveryError> {
    let mut line = Vec::new();
    for (index, value) in values.iter().enumerate() {
        line.extend((index > 0).then_some(b'\t'));
        let Some(value) = value else {
            line.extend(b"\\N");
            continue;
        };
        for byte in hex::decode(value).map_err(unexpected)? {
            match byte {
                b'\\' => line.extend(b"\\\\"),
                b'\n' => line.extend(b"\\n"),
                b'\r' => line.extend(b"\\r"),
                b'\t' => line.extend(b"\\t"),
                _ => line.push(byte),
            }
        }
    }
    line.push(b'\n');
    Ok(line)
}
