//! Saves only the rows that a statement changes, without touching the statement.
//!
//! Postgres keeps every old version of a row until the transaction ends. A cursor
//! declared before the statement, and read after it, still sees them; and a new
//! version bears the ID of the statement's savepoint. The server's own counters
//! say how many of each there can be, which proves that none was missed.

mod arrivals;
mod departures;

use std::collections::BTreeMap;

use self::departures::Departures;
pub use self::departures::place_array;
use super::manifest::{Fate, Shape, Table};
use super::rows::Saver;
use super::subject::Method;
use super::{Recovery, RecoveryError, plan};
use crate::catalog::Activity;
use crate::risk::Effect;
use crate::upstream::Session;

pub struct Sieve {
    counts: Activity,
    tables: Vec<(Shape, Departures)>,
    runs_code: bool,
}

/// The row versions of one table that a statement made and ended, those of
/// its own rolled-back subtransactions included.
#[derive(Clone, Copy, Default)]
struct Turnover {
    made: u64,
    ended: u64,
}

/// The statement's savepoint.
#[derive(Clone, Copy)]
struct Author {
    xid: u64,
    /// Its code may have opened subtransactions.
    nests: bool,
}

impl Sieve {
    /// Call it in the statement's savepoint, outside any other: rolling that back would close the cursors.
    pub async fn set(
        session: &mut dyn Session,
        tables: Vec<(Shape, Method<'_>)>,
        runs_code: bool,
    ) -> Result<Self, RecoveryError> {
        let (mut watched, mut declarations) = (Vec::new(), Vec::new());
        for (shape, method) in tables {
            let departures = Departures::plan(&shape, method, &mut declarations);
            watched.push((shape, departures));
        }
        if !declarations.is_empty() {
            session.batch(&declarations.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        }
        Ok(Self { counts: Activity::read(session, false).await?, tables: watched, runs_code })
    }

    /// Gives the tables that changed, apart from those `saved` whole. The session must be pinned.
    pub async fn sift(
        mut self,
        recovery: &Recovery,
        session: &mut dyn Session,
        saver: &Saver<'_>,
        xid: Option<u64>,
        saved: &[u32],
    ) -> Result<Vec<Table>, RecoveryError> {
        let turnover = self.turnover(session).await?;
        let is_new = |oid: &u32| {
            !saved.contains(oid) && self.tables.iter().all(|(shape, _)| shape.oid != *oid)
        };
        let unforeseen: Vec<u32> = turnover.keys().copied().filter(is_new).collect();
        if !unforeseen.is_empty() {
            let shapes = plan::savable(recovery, session, &unforeseen, &unforeseen, &unforeseen);
            self.tables.extend(shapes.await?.into_iter().map(|s| (s, Departures::default())));
        }
        let closings: Vec<String> = self.tables.iter().flat_map(|(_, d)| d.closings()).collect();
        let mut tables = Vec::new();
        for (shape, departures) in self.tables {
            let Some((turnover, xid)) = turnover.get(&shape.oid).zip(xid) else { continue };
            let author = Author { xid, nests: self.runs_code };
            let gone = departures.save(session, saver, &shape, author, turnover.ended).await?;
            let after =
                arrivals::save(session, saver, &shape, author, turnover.made, &gone.places).await?;
            if gone.file.is_some() || after.is_some() {
                let (fate, before) = (Fate::Changed, gone.file);
                tables.push(Table { shape, fate, before, after, partial: true });
            }
        }
        if !closings.is_empty() {
            session.batch(&closings.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        }
        Ok(tables)
    }

    async fn turnover(
        &self,
        session: &mut dyn Session,
    ) -> Result<BTreeMap<u32, Turnover>, RecoveryError> {
        let now = self.counts.again(session).await?;
        if !(self.counts.counting && now.counting) {
            let why = "pghold cannot tell which rows change while track_counts is off";
            return Err(RecoveryError::Unsupported(why.into()));
        }
        let mut turnover = BTreeMap::<u32, Turnover>::new();
        for change in now.changes_since(&self.counts) {
            let (table, rows) = (turnover.entry(change.oid).or_default(), change.rows.unwrap_or(0));
            table.made += if change.effect == Effect::Delete { 0 } else { rows };
            table.ended += if change.effect == Effect::Insert { 0 } else { rows };
        }
        Ok(turnover)
    }
}

impl Author {
    /// As `xmin` and `xmax` show it.
    fn short(self) -> u64 {
        self.xid & 0xffff_ffff
    }
}
