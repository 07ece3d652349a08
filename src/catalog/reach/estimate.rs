//! How many rows each route changes, without running the statement.
//!
//! Rows are counted where that is safe and quick, and are otherwise the
//! planner's estimate. Whatever fails leaves a number unknown.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::bounded::Bounded;
use super::count::{self, Count};
use super::explain::{EXPLAIN, QueryPlan};
use super::relation::{Relation, quoted};
use super::route::Route;
use super::selection::Selections;
use super::walk::Walk;
use crate::risk::{Assessment, Effect, Via};
use crate::sql::Statement;
use crate::upstream::{Bound, Session, SessionError};

/// Tables are counted, smallest first, until this much has been read. The
/// statistics of a small table are often absent, and always cheap to better.
const COUNTED_BYTES: u64 = 2 << 20;
const COUNTED_TABLES: usize = 100;

/// How far the statement's own text may be used. Read-only does not stop every effect of code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Probe {
    Nothing,
    QueryPlan,
    /// Its filters may be run.
    Count,
}

#[derive(Clone, Copy, Default)]
pub struct Estimate {
    pub rows: Option<u64>,
    pub exact: bool,
    pub table_rows: Option<u64>,
}

#[derive(Default)]
struct Measured {
    /// The rows of small tables, without their children.
    counts: HashMap<u32, u64>,
    /// By table and effect, over all routes.
    changed: HashMap<(u32, Effect), Count>,
    plan: Option<QueryPlan>,
    /// The size that the planner supposes for a counted table without statistics.
    supposed: HashMap<u32, f64>,
}

/// Gives one estimate per route.
pub async fn estimate(
    session: &mut dyn Session,
    walk: &Walk,
    assessment: &Assessment,
    statement: &Statement,
    bound: &Bound,
    probe: Probe,
) -> Result<Vec<Estimate>, SessionError> {
    let stated = |route: &Route| assessment.targets.get(route.target?)?.rows;
    let small = small_tables(walk);
    let in_code =
        |route: &Route| route.target.is_some_and(|index| assessment.targets[index].in_code);
    let unstated = || walk.routes.iter().filter(|s| s.writes_rows() && stated(s).is_none());
    let mut planned: Vec<&Route> = unstated()
        .filter(|route| {
            probe >= Probe::QueryPlan && !in_code(route) && walk.relation(route).kind != 'v'
        })
        .filter(|route| route.via == Via::View || route.via == Via::Named && !route.every_row)
        .collect();

    let mut measured = Measured::default();
    let countable = probe == Probe::Count && walk.unknown.is_empty() && unstated().next().is_some();
    if !small.is_empty() || !planned.is_empty() || countable {
        let mut bounded = Bounded::begin(session).await?;
        measured.count_tables(&mut bounded, &small).await?;
        if countable {
            let selections =
                Selections::of(bounded.session, walk, &assessment.targets, statement).await?;
            measured.changed = count::counts(&mut bounded, &selections, bound).await?;
        }
        planned.retain(|route| !measured.changed.contains_key(&(route.oid, route.effect)));
        measured.explain(&mut bounded, walk, &planned, statement, bound).await?;
        bounded.end().await?;
    }

    let mut estimates = sizes(walk, &measured.counts);
    // The part of its table that each route changes.
    let mut shares: Vec<Option<f64>> = Vec::new();
    let mut credited = HashSet::new();
    let tokens = statement.tokens();
    let says = |phrase| (0..tokens.len()).any(|at| tokens.has(at, phrase));
    let (may_conflict, filtered) = (says("on conflict"), says("where") || says("merge into"));
    for (index, route) in walk.routes.iter().enumerate() {
        let Estimate { table_rows, exact: counted, .. } = estimates[index];
        let id = (route.oid, route.effect);
        if let Some(&Count { rows, exact }) = measured.changed.get(&id)
            && route.via != Via::Child
        {
            // Statistics can lag behind.
            let least = if route.effect == Effect::Insert { 0 } else { rows };
            let table_rows = table_rows.map(|size| size.max(least));
            shares.push(table_rows.map(|of| (rows as f64 / of.max(1) as f64).min(1.)));
            // The routes to a table are added up later, unless one takes every row.
            let rows = if credited.insert(id) || route.every_row { rows } else { 0 };
            estimates[index] = Estimate { rows: Some(rows), exact, table_rows };
            continue;
        }
        let relation = walk.relation(route);
        let inherited = route.from.and_then(|from| shares[from]);
        let through_view = ancestors(walk, route).any(|s| walk.relation(s).kind == 'v');
        let (rows, exact) = match (route.effect, route.via) {
            (Effect::Create | Effect::Alter, _) => (None, false),
            _ if !route.writes_rows() => (table_rows, counted),
            (Effect::Update | Effect::Delete, _) if route.every_row && !through_view => {
                (table_rows, counted && !filtered && !in_code(route))
            }
            (_, Via::Named | Via::View) => match stated(route) {
                Some(rows) => (Some(rows), route.effect == Effect::Insert && !may_conflict),
                None if in_code(route) => (None, false),
                None => (measured.planned_rows(relation, route.effect, table_rows), false),
            },
            // Round a cycle of foreign keys, one row can take any number with it.
            (_, Via::ForeignKey) if ancestors(walk, route).any(|s| s.oid == route.oid) => {
                (None, false)
            }
            // References are taken to be spread evenly.
            (_, Via::ForeignKey) => {
                (inherited.zip(table_rows).map(|(share, of)| whole(share * of as f64)), false)
            }
            (_, Via::Child | Via::Dependency) => (None, false),
        };
        estimates[index] = Estimate { rows, exact: exact && rows.is_some(), table_rows };
        let share = rows.zip(table_rows).map(|(rows, of)| (rows as f64 / of.max(1) as f64).min(1.));
        shares.push(if route.via == Via::Child { inherited } else { share });
    }
    // A write to a view changes what it changes in the base.
    for (index, route) in walk.routes.iter().enumerate().rev() {
        if let (Via::View, Some(view)) = (route.via, route.from) {
            estimates[view] = estimates[index];
        }
    }
    Ok(estimates)
}

impl Measured {
    async fn count_tables(
        &mut self,
        bounded: &mut Bounded<'_>,
        small: &[&Relation],
    ) -> Result<(), SessionError> {
        if small.is_empty() {
            return Ok(());
        }
        let count = |table: &&Relation| {
            format!("(SELECT pg_catalog.count(*) FROM ONLY {})::pg_catalog.text", quoted(table))
        };
        let counts: Vec<String> = small.iter().map(count).collect();
        let rows =
            bounded.query(&format!("SELECT {}", counts.join(", ")), &Bound::default()).await?;
        for (table, count) in small.iter().zip(rows.unwrap_or_default().concat()) {
            self.counts.extend(count.and_then(|count| Some((table.oid, count.parse().ok()?))));
        }
        Ok(())
    }

    async fn explain(
        &mut self,
        bounded: &mut Bounded<'_>,
        walk: &Walk,
        planned: &[&Route],
        statement: &Statement,
        bound: &Bound,
    ) -> Result<(), SessionError> {
        if planned.is_empty() {
            return Ok(());
        }
        let output = bounded.query(&format!("{EXPLAIN}{}", statement.text), bound).await?;
        self.plan = output.as_deref().and_then(QueryPlan::parse);
        for route in planned.iter().filter(|route| route.effect != Effect::Insert) {
            let table = walk.relation(route);
            let unanalyzed = table.size.as_ref().is_some_and(|size| size.analyzed_pages <= 0);
            if unanalyzed && (self.counts.contains_key(&table.oid) || table.is_partitioned()) {
                let explain = format!("{EXPLAIN}SELECT FROM {}", quoted(table));
                let output = bounded.query(&explain, &Bound::default()).await?;
                let plan = output.as_deref().and_then(QueryPlan::parse);
                self.supposed.extend(plan.map(|plan| (table.oid, plan.rows)));
            }
        }
        Ok(())
    }

    fn planned_rows(&self, table: &Relation, effect: Effect, size: Option<u64>) -> Option<u64> {
        let plan = self.plan.as_ref()?;
        let mut rows = plan.rows_written(table, effect)?;
        let Some(size) = size.filter(|_| effect != Effect::Insert) else {
            return Some(whole(rows));
        };
        // The planner takes a table without statistics to fill at least ten pages.
        // Its selectivity holds, but for the real size.
        if let Some(supposed) = self.supposed.get(&table.oid).filter(|_| !plan.lists_keys()) {
            rows *= (size as f64 / supposed.max(1.)).min(1.);
        }
        Some(whole(rows).min(size))
    }
}

/// The tables worth counting. An INSERT's risk does not depend on its table's size.
fn small_tables(walk: &Walk) -> Vec<&Relation> {
    let mut by_size = BTreeMap::new();
    for route in &walk.routes {
        let table = walk.relation(route);
        if !matches!(route.effect, Effect::Create | Effect::Alter | Effect::Insert)
            && matches!(table.kind, 'r' | 'm')
            && !table.row_security
            && let Some(bytes) = table.size.as_ref().filter(|s| s.readable).and_then(|s| s.bytes)
        {
            by_size.insert((bytes, table.oid), table);
        }
    }
    let mut total = 0;
    let affordable = by_size.into_iter().take_while(|((bytes, _), _)| {
        total += bytes;
        total <= COUNTED_BYTES
    });
    affordable.map(|(_, table)| table).take(COUNTED_TABLES).collect()
}

/// Each route's `table_rows`, with those of the children that it reaches; `exact` if all were counted.
fn sizes(walk: &Walk, counts: &HashMap<u32, u64>) -> Vec<Estimate> {
    let own = |route: &Route| {
        let table = walk.relation(route);
        let (table_rows, exact) = match (counts.get(&table.oid), table.kind) {
            (Some(&count), _) => (Some(count), true),
            (None, 'p') => (Some(0), true),
            (None, 'r' | 'm') => (from_statistics(table), false),
            _ => (None, false),
        };
        Estimate { rows: None, exact, table_rows }
    };
    let mut sizes: Vec<Estimate> = walk.routes.iter().map(own).collect();
    for (index, route) in walk.routes.iter().enumerate().rev() {
        if let (Via::Child, Some(parent)) = (route.via, route.from) {
            let (child, parent) = (sizes[index], &mut sizes[parent]);
            parent.table_rows = parent.table_rows.zip(child.table_rows).map(|(a, b)| a + b);
            parent.exact &= child.exact;
        }
    }
    sizes
}

/// As the planner reckons it: the density at the last ANALYZE, at today's size.
fn from_statistics(table: &Relation) -> Option<u64> {
    let size = table.size.as_ref()?;
    let pages = size.bytes? / size.block_size.max(1);
    if pages == 0 {
        Some(0)
    } else if size.analyzed_pages > 0 && size.analyzed_rows > 0 {
        Some(whole(size.analyzed_rows as f64 * pages as f64 / size.analyzed_pages as f64))
    } else {
        u64::try_from(size.live_rows).ok().filter(|&rows| rows > 0)
    }
}

fn ancestors<'a>(walk: &'a Walk, route: &Route) -> impl Iterator<Item = &'a Route> {
    let before = |route: &Route| route.from.map(|from| &walk.routes[from]);
    std::iter::successors(before(route), move |route| before(route))
}

/// Rounds up, so that only nothing becomes zero, but not for a rounding error.
fn whole(rows: f64) -> u64 {
    (rows * (1. - 1e-12)).ceil() as u64
}
