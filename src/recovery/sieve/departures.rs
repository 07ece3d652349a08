//! The old versions of the rows that a statement updated or deleted.

use std::collections::HashSet;

use super::Author;
use crate::recovery::RecoveryError;
use crate::recovery::manifest::{RowFile, Shape};
use crate::recovery::pinned::{text_array, texts, unexpected};
use crate::recovery::row_file::Writer;
use crate::recovery::rows::Saver;
use crate::recovery::subject::Method;
use crate::sql::{quote_ident, quote_literal};
use crate::upstream::{Row, Session};

/// Batches start small and double while they stay under this, since a row can be of any size.
const BATCH_BYTES: usize = 1 << 20;
const FIRST_BATCH: usize = 16;
const LARGEST_BATCH: usize = 4096;

/// Ended by a transaction no older than this one, unless a multixact's number only looks so.
const RECENT: &str = "pg_catalog.age(xmax) OPERATOR(pg_catalog.<=) \
    (SELECT pg_catalog.age(pg_catalog.pg_current_xact_id()::pg_catalog.xid))";

/// Cursors over the rows that may go, likeliest first. One that is never read costs nothing.
#[derive(Default)]
pub struct Departures {
    cursors: Vec<String>,
    /// No other transaction can write, and the cursors cover the whole table.
    locked: bool,
}

pub struct Gone {
    pub file: Option<RowFile>,
    /// Where they were, if that was forecast.
    pub places: Vec<String>,
}

impl Departures {
    /// Adds to `declarations`, which run under the agent's settings and so qualify every name.
    pub fn plan(shape: &Shape, method: Method<'_>, declarations: &mut Vec<String>) -> Self {
        let conditions = match method {
            Method::Forecast([]) | Method::Whole => Vec::new(),
            Method::Forecast(places) => {
                vec![format!("ctid OPERATOR(pg_catalog.=) ANY ({})", place_array(places))]
            }
            Method::Scan => vec![
                RECENT.to_owned(),
                format!("xmax OPERATOR(pg_catalog.<>) '0'::pg_catalog.xid AND NOT ({RECENT})"),
            ],
        };
        // The values are spelled when they are fetched, under pinned settings. In
        // hexadecimal they pass through any client_encoding.
        let values = shape.columns.iter().map(|column| {
            format!(
                ", CASE WHEN pg_catalog.num_nulls({0}) OPERATOR(pg_catalog.=) 0 THEN pg_catalog.encode(\
                 pg_catalog.convert_to(pg_catalog.concat({0}), pg_catalog.getdatabaseencoding()), 'hex') END",
                quote_ident(&column.name)
            )
        });
        let (values, table) = (values.collect::<String>(), shape.name.quoted());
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

    pub fn closings(&self) -> impl Iterator<Item = String> {
        self.cursors.iter().map(|cursor| format!("CLOSE {cursor}"))
    }

    /// `ended` is the most that there can be.
    pub async fn save(
        &self,
        session: &mut dyn Session,
        saver: &Saver<'_>,
        shape: &Shape,
        author: Author,
        ended: u64,
    ) -> Result<Gone, RecoveryError> {
        let mut writer = saver.writer();
        match self.copy(session, &mut writer, shape, author, ended).await {
            Ok(places) => Ok(Gone { file: writer.finish().await?, places }),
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
        shape: &Shape,
        author: Author,
        ended: u64,
    ) -> Result<Vec<String>, RecoveryError> {
        let (mut found, mut places, xid) = (0, Vec::new(), author.short().to_string());
        for cursor in &self.cursors {
            // The statement's code could have moved it.
            let mut command = format!("MOVE ABSOLUTE 0 IN {cursor}");
            session.batch(&[&command]).await?;
            let mut batch = FIRST_BATCH;
            while found < ended {
                command = format!("FETCH {batch} FROM {cursor}");
                let mut rows = session.query(&command, &[]).await?;
                let last = rows.len() < batch;
                let bytes: usize = rows.iter().flatten().flatten().map(String::len).sum();
                batch = (batch * BATCH_BYTES / bytes.max(1)).clamp(1, LARGEST_BATCH.min(4 * batch));
                // Without a lock, another transaction may have ended it.
                rows.retain(|row| self.locked || field(row, 1) == xid);
                let standing = standing(session, shape, &rows).await?;
                for row in rows.iter().filter(|row| !standing.contains(field(row, 0))) {
                    writer.push(&line(row.get(2..).unwrap_or_default())?).await;
                    places.extend((!self.locked).then(|| field(row, 0).to_owned()));
                    found += 1;
                }
                if last {
                    break;
                }
            }
        }
        if found < ended && !self.locked {
            return Err(RecoveryError::Unforeseen(shape.name.to_string()));
        }
        Ok(places)
    }
}

/// A constant of type `tid[]`.
pub fn place_array(places: &[String]) -> String {
    format!("{}::pg_catalog.tid[]", quote_literal(&text_array(places)))
}

/// The places of those rows that are still there: they were only locked.
async fn standing(
    session: &mut dyn Session,
    shape: &Shape,
    rows: &[Row],
) -> Result<HashSet<String>, RecoveryError> {
    if rows.is_empty() {
        return Ok(HashSet::new());
    }
    let sql =
        format!("SELECT ctid::text FROM ONLY {} WHERE ctid = ANY ($1::tid[])", shape.name.quoted());
    let places = text_array(rows.iter().map(|row| field(row, 0)));
    Ok(texts(session, &sql, &[&places]).await?.into_iter().collect())
}

fn field(row: &Row, index: usize) -> &str {
    row.get(index).and_then(Option::as_deref).unwrap_or_default()
}

/// A row as COPY would print it. No server encoding has ASCII bytes within a character.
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
