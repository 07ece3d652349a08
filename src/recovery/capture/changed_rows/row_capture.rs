//! Opens the cursors before a statement, and saves each table's old and new rows after it.

use std::collections::BTreeMap;

use super::save_new_rows;
use super::save_old_rows::OldRowCursors;
use super::statement_xid::StatementXid;
use crate::catalog::Activity;
use crate::recovery::capture::plan;
use crate::recovery::capture::save_method::Method;
use crate::recovery::capture::save_table::TableSaver;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::{Fate, Table, TableLayout};
use crate::recovery::handle::Recovery;
use crate::risk::Effect;
use crate::upstream::Session;

pub struct RowCapture {
    counts: Activity,
    tables: Vec<(TableLayout, OldRowCursors)>,
    runs_code: bool,
}

/// How many row versions of one table a statement created (`made`) and updated or deleted
/// (`ended`). Includes the work of its rolled-back subtransactions, so these are upper bounds.
#[derive(Clone, Copy, Default)]
struct VersionCounts {
    made: u64,
    ended: u64,
}

impl RowCapture {
    /// Declares the cursors. Call it directly in the statement's savepoint: rolling back a
    /// nested one would close them.
    pub async fn begin(
        session: &mut dyn Session,
        tables: Vec<(TableLayout, Method<'_>)>,
        runs_code: bool,
    ) -> Result<Self, RecoveryError> {
        let (mut watched, mut declarations) = (Vec::new(), Vec::new());
        for (layout, method) in tables {
            let cursors = OldRowCursors::plan(&layout, method, &mut declarations);
            watched.push((layout, cursors));
        }
        if !declarations.is_empty() {
            session.batch(&declarations.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        }
        Ok(Self { counts: Activity::read(session, false).await?, tables: watched, runs_code })
    }

    /// Saves the changed rows of every table but those `saved` whole, and returns the tables
    /// that changed. The session must be pinned.
    pub async fn save_changed(
        mut self,
        recovery: &Recovery,
        session: &mut dyn Session,
        saver: &TableSaver<'_>,
        xid: Option<u64>,
        saved: &[u32],
    ) -> Result<Vec<Table>, RecoveryError> {
        let version_counts = self.version_counts(session).await?;
        let is_new = |oid: &u32| {
            !saved.contains(oid) && self.tables.iter().all(|(layout, _)| layout.oid != *oid)
        };
        let unforeseen: Vec<u32> = version_counts.keys().copied().filter(is_new).collect();
        if !unforeseen.is_empty() {
            let layouts = plan::savable(recovery, session, &unforeseen, &unforeseen, &unforeseen);
            self.tables.extend(layouts.await?.into_iter().map(|s| (s, OldRowCursors::default())));
        }
        let close_commands: Vec<String> =
            self.tables.iter().flat_map(|(_, d)| d.close_commands()).collect();
        let mut tables = Vec::new();
        for (layout, cursors) in self.tables {
            let Some((version_counts, xid)) = version_counts.get(&layout.oid).zip(xid) else {
                continue;
            };
            let statement_xid = StatementXid { xid, has_subtransactions: self.runs_code };
            let old_rows =
                cursors.save(session, saver, &layout, statement_xid, version_counts.ended).await?;
            let after = save_new_rows::save(
                session,
                saver,
                &layout,
                statement_xid,
                version_counts.made,
                &old_rows.ctids,
            )
            .await?;
            if old_rows.file.is_some() || after.is_some() {
                let (fate, before) = (Fate::Changed, old_rows.file);
                tables.push(Table { layout, fate, before, after, partial: true });
            }
        }
        if !close_commands.is_empty() {
            session.batch(&close_commands.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        }
        Ok(tables)
    }

    async fn version_counts(
        &self,
        session: &mut dyn Session,
    ) -> Result<BTreeMap<u32, VersionCounts>, RecoveryError> {
        let now = self.counts.again(session).await?;
        if !(self.counts.counting && now.counting) {
            let why = "pghold cannot tell which rows change while track_counts is off";
            return Err(RecoveryError::Unsupported(why.into()));
        }
        let mut version_counts = BTreeMap::<u32, VersionCounts>::new();
        for change in now.changes_since(&self.counts) {
            let (table, rows) =
                (version_counts.entry(change.oid).or_default(), change.rows.unwrap_or(0));
            table.made += if change.effect == Effect::Delete { 0 } else { rows };
            table.ended += if change.effect == Effect::Insert { 0 } else { rows };
        }
        Ok(version_counts)
    }
}
