//! Saves the row versions that a statement created by inserting or updating.

use async_trait::async_trait;
use bytes::Bytes;

use super::statement_xid::StatementXid;
use crate::recovery::capture::save_table::TableSaver;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::{RowFile, TableLayout};
use crate::recovery::session::query::{ctid_array, query_texts, unexpected};
use crate::recovery::storage::row_file::Writer;
use crate::sql::quote_literal;
use crate::upstream::{CopySink, Session};

/// New rows are mostly at the end of a table, so the search goes backwards in growing ranges of
/// pages.
const FIRST_PAGES: u64 = 64;
const GROWTH: u64 = 8;
/// How far past the savepoint's XID to look for those of its subtransactions.
const NESTED_IDS: u64 = 100_000_000;

/// `made` is an upper bound on the number of rows. `replaced` are the ctids of the old versions.
pub async fn save(
    session: &mut dyn Session,
    saver: &TableSaver<'_>,
    layout: &TableLayout,
    statement_xid: StatementXid,
    made: u64,
    replaced: &[String],
) -> Result<Option<RowFile>, RecoveryError> {
    if made == 0 {
        return Ok(None);
    }
    let conditions = conditions(session, layout, statement_xid, made, replaced).await?;
    let mut sink = Counted { writer: saver.writer(), rows: 0 };
    for condition in conditions {
        if let Err(error) = session.copy_out(&saver.copy_where(layout, &condition), &mut sink).await
        {
            sink.writer.abandon().await;
            return Err(error.into());
        }
        if sink.rows >= made {
            break;
        }
    }
    sink.writer.finish().await
}

/// WHERE conditions that find the new rows, cheapest first. Each new row matches exactly one.
async fn conditions(
    session: &mut dyn Session,
    layout: &TableLayout,
    statement_xid: StatementXid,
    made: u64,
    replaced: &[String],
) -> Result<Vec<String>, RecoveryError> {
    let (table, xid) = (layout.name.quoted(), format!("'{}'::xid", statement_xid.short()));
    if replaced.len() as u64 >= made {
        let sql = format!(
            "SELECT ctid::text FROM ONLY {table} WHERE xmin = {xid}
             AND ctid = ANY (ARRAY(SELECT currtid2({}, place) FROM unnest({}) place))",
            quote_literal(&table),
            ctid_array(replaced)
        );
        let successors = query_texts(session, &sql, &[]).await?;
        if successors.len() as u64 == made {
            return Ok(vec![format!("ctid = ANY ({})", ctid_array(&successors))]);
        }
    }
    let size = "SELECT (pg_relation_size($1::oid) / current_setting('block_size')::int8)::text";
    let pages = query_texts(session, size, &[&layout.oid.to_string()]).await?.concat();
    let (mut end, mut step): (u64, u64) = (pages.parse().map_err(unexpected)?, FIRST_PAGES);
    let mut conditions = Vec::new();
    while end > 0 {
        let start = end.saturating_sub(step);
        conditions.push(format!("ctid >= '({start},0)' AND ctid < '({end},0)' AND xmin = {xid}"));
        (end, step) = (start, step * GROWTH);
    }
    if statement_xid.has_subtransactions {
        // A visible row whose inserting transaction is still in progress must be this
        // transaction's.
        let later = format!("age({xid})::int8 - age(xmin)");
        conditions.push(format!(
            "CASE WHEN {later} BETWEEN 1 AND {NESTED_IDS}
             THEN pg_xact_status(({} + {later})::text::xid8) = 'in progress' END",
            statement_xid.xid
        ));
    }
    Ok(conditions)
}

struct Counted {
    writer: Writer,
    rows: u64,
}

#[async_trait]
impl CopySink for Counted {
    async fn write(&mut self, chunk: Bytes) -> std::io::Result<()> {
        self.rows += memchr::memchr_iter(b'\n', &chunk).count() as u64;
        self.writer.write(chunk).await
    }
}
