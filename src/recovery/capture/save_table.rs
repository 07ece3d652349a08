//! Copies tables, or chosen rows of them, into row files. The session must be pinned.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::{RowFile, TableLayout};
use crate::recovery::session::query::ctid_array;
use crate::recovery::session::search_path;
use crate::recovery::storage::budget::Budget;
use crate::recovery::storage::folder::Folder;
use crate::recovery::storage::row_file::Writer;
use crate::sql::{quote_ident, quote_literal};
use crate::upstream::{CopySink, Session};

/// Postgres parses a UNION recursively, so its length must be limited.
const TABLES_PER_STATEMENT: usize = 200;

pub struct TableSaver<'a> {
    pub folder: &'a Folder,
    pub budget: &'a Arc<Budget>,
    pub encoding: &'a str,
}

impl TableSaver<'_> {
    pub async fn save(
        &self,
        session: &mut dyn Session,
        table: &TableLayout,
    ) -> Result<Option<RowFile>, RecoveryError> {
        self.run(session, &self.copy(&table.target())).await
    }

    /// Saves the rows at these ctids.
    pub async fn save_at(
        &self,
        session: &mut dyn Session,
        table: &TableLayout,
        ctids: &[String],
    ) -> Result<Option<RowFile>, RecoveryError> {
        if ctids.is_empty() {
            return Ok(None);
        }
        self.run(session, &self.copy_where(table, &format!("ctid = ANY ({})", ctid_array(ctids))))
            .await
    }

    pub fn writer(&self) -> Writer {
        Writer::new(self.folder, self.budget)
    }

    pub fn copy_where(&self, table: &TableLayout, condition: &str) -> String {
        let columns: Vec<_> =
            table.columns.iter().map(|column| quote_ident(&column.name)).collect();
        let (columns, name) = (columns.join(", "), table.name.quoted());
        self.copy(&format!("(SELECT {columns} FROM ONLY {name} WHERE {condition})"))
    }

    async fn run(
        &self,
        session: &mut dyn Session,
        copy: &str,
    ) -> Result<Option<RowFile>, RecoveryError> {
        let mut writer = self.writer();
        match session.copy_out(copy, &mut writer).await {
            Ok(()) => writer.finish().await,
            Err(error) => {
                writer.abandon().await;
                Err(error.into())
            }
        }
    }

    /// Saves several tables as of one moment, without locks, by reading them in one statement:
    /// even under READ COMMITTED, a statement sees one snapshot. Planning it may parse an
    /// index's function, so it runs on the agent's search `path`.
    pub async fn save_together(
        &self,
        session: &mut dyn Session,
        tables: &[&TableLayout],
        path: &[String],
    ) -> Result<Vec<Option<RowFile>>, RecoveryError> {
        if let [table] = tables {
            return Ok(vec![self.save(session, table).await?]);
        }
        let mut files = Vec::new();
        session.batch(&[&search_path::set(path)]).await?;
        for group in tables.chunks(TABLES_PER_STATEMENT) {
            let mut splitter = Splitter::new(self, group);
            let copied = session.copy_out(&self.copy(&union(group)), &mut splitter).await;
            if let Err(error) = copied {
                splitter.writer.abandon().await;
                return Err(error.into());
            }
            splitter.advance_to(group.len()).await;
            files.extend(splitter.files.into_iter().collect::<Result<Vec<_>, _>>()?);
        }
        session.batch(&[&search_path::set(&[])]).await?;
        Ok(files)
    }

    fn copy(&self, source: &str) -> String {
        format!("COPY {source} TO STDOUT (ENCODING {})", quote_literal(self.encoding))
    }
}

/// Each row is its table's number, its values as COPY would print them, and
/// NULLs up to the width of the widest table.
fn union(tables: &[&TableLayout]) -> String {
    let width = tables.iter().map(|table| table.columns.len()).max().unwrap_or(0);
    let select = |(number, table): (usize, &&TableLayout)| {
        let values = table.columns.iter().map(|column| {
            let name = quote_ident(&column.name);
            format!(
                ", CASE WHEN pg_catalog.num_nulls({name}) OPERATOR(pg_catalog.=) 0 \
                 THEN pg_catalog.concat({name}) COLLATE \"C\" END"
            )
        });
        let padding = ", NULL::text".repeat(width - table.columns.len());
        let values: String = values.collect();
        format!("SELECT {number}{values}{padding} FROM ONLY {}", table.name.quoted())
    };
    format!("({})", tables.iter().enumerate().map(select).collect::<Vec<_>>().join(" UNION ALL "))
}

/// Splits the output of `union` into one file for each table.
struct Splitter<'a> {
    saver: &'a TableSaver<'a>,
    tables: &'a [&'a TableLayout],
    files: Vec<Result<Option<RowFile>, RecoveryError>>,
    /// Writes table number `files.len()`.
    writer: Writer,
    /// The position in the current row. Field 0 is the table's number.
    field: usize,
    number: usize,
}

impl<'a> Splitter<'a> {
    fn new(saver: &'a TableSaver<'a>, tables: &'a [&'a TableLayout]) -> Self {
        let writer = saver.writer();
        Self { saver, tables, files: Vec::new(), writer, field: 0, number: 0 }
    }

    async fn advance_to(&mut self, number: usize) {
        while self.files.len() < number {
            let next = self.saver.writer();
            self.files.push(std::mem::replace(&mut self.writer, next).finish().await);
        }
    }
}

#[async_trait]
impl CopySink for Splitter<'_> {
    async fn write(&mut self, chunk: Bytes) -> std::io::Result<()> {
        for piece in chunk.split_inclusive(|byte| matches!(byte, b'\t' | b'\n')) {
            let (value, end) = match piece.split_last() {
                Some((&end @ (b'\t' | b'\n'), value)) => (value, Some(end)),
                _ => (piece, None),
            };
            if self.field == 0 {
                let append = |n: usize, digit: &u8| {
                    n.saturating_mul(10).saturating_add(usize::from(digit & 0xf))
                };
                self.number = value.iter().fold(self.number, append);
                if end.is_none() {
                    continue;
                }
                if !(self.files.len()..self.tables.len()).contains(&self.number) {
                    return Err(std::io::Error::other("Postgres sent the tables out of order"));
                }
                self.advance_to(self.number).await;
            }
            let width = self.tables[self.number].columns.len();
            if (1..=width).contains(&self.field) {
                self.writer.push(if self.field < width { piece } else { value }).await;
            }
            match end {
                Some(b'\n') => {
                    self.writer.push(b"\n").await;
                    (self.field, self.number) = (0, 0);
                }
                Some(_) => self.field += 1,
                None => {}
            }
        }
        Ok(())
    }
}
