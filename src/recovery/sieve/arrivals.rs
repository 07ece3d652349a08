//! The row versions that a statement made, by inserting or updating.

use async_trait::async_trait;
use bytes::Bytes;

use super::{Author, place_array};
use crate::recovery::RecoveryError;
use crate::recovery::manifest::{RowFile, Shape};
use crate::recovery::pinned::{texts, unexpected};
use crate::recovery::row_file::Writer;
use crate::recovery::rows::Saver;
use crate::sql::quote_literal;
use crate::upstream::{CopySink, Session};

/// New rows are mostly at the end of a table. The search goes back from there, in steps that grow.
const FIRST_PAGES: u64 = 64;
const GROWTH: u64 = 8;
/// How far past the savepoint's ID those of its subtransactions are looked for.
const NESTED_IDS: u64 = 100_000_000;

/// `made` is the most that there can be. `replaced` are the places of old versions.
pub async fn save(
    session: &mut dyn Session,
    saver: &Saver<'_>,
    shape: &Shape,
    author: Author,
    made: u64,
    replaced: &[String],
) -> Result<Option<RowFile>, RecoveryError> {
    if made == 0 {
        return Ok(None);
    }
    let conditions = conditions(session, shape, author, made, replaced).await?;
    let mut sink = Counted { writer: saver.writer(), rows: 0 };
    for condition in conditions {
        if let Err(error) = session.copy_out(&saver.copy_where(shape, &condition), &mut sink).await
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

/// No row meets two of them, and every new version meets one. The cheapest come first.
async fn conditions(
    session: &mut dyn Session,
    shape: &Shape,
    author: Author,
    made: u64,
    replaced: &[String],
) -> Result<Vec<String>, RecoveryError> {
    let (table, xid) = (shape.name.quoted(), format!("'{}'::xid", author.short()));
    if replaced.len() as u64 >= made {
        let sql = format!(
            "SELECT ctid::text FROM ONLY {table} WHERE xmin = {xid}
             AND ctid = ANY (ARRAY(SELECT currtid2({}, place) FROM unnest({}) place))",
            quote_literal(&table),
            place_array(replaced)
        );
        let successors = texts(session, &sql, &[]).await?;
        if successors.len() as u64 == made {
            return Ok(vec![format!("ctid = ANY ({})", place_array(&successors))]);
        }
    }
    let size = "SELECT (pg_relation_size($1::oid) / current_setting('block_size')::int8)::text";
    let pages = texts(session, size, &[&shape.oid.to_string()]).await?.concat();
    let (mut end, mut step): (u64, u64) = (pages.parse().map_err(unexpected)?, FIRST_PAGES);
    let mut conditions = Vec::new();
    while end > 0 {
        let start = end.saturating_sub(step);
        conditions.push(format!("ctid >= '({start},0)' AND ctid < '({end},0)' AND xmin = {xid}"));
        (end, step) = (start, step * GROWTH);
    }
    if author.nests {
        // A row that can be seen, and whose transaction has not ended, is this transaction's.
        let later = format!("age({xid})::int8 - age(xmin)");
        conditions.push(format!(
            "CASE WHEN {later} BETWEEN 1 AND {NESTED_IDS}
             THEN pg_xact_status(({} + {later})::text::xid8) = 'in progress' END",
            author.xid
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
