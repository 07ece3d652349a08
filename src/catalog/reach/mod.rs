//! How far a statement reaches, and how many rows it changes.
//!
//! Where the catalog leaves doubt the answer is too wide, never too narrow. The
//! queries run on the agent's connection, so they qualify every relation,
//! function, operator and type, and avoid the syntax that looks up a bare `=`
//! (IN, USING, NULLIF, simple CASE).

pub mod bounded;
mod count;
#[cfg(test)]
mod count_tests;
pub mod ctids;
mod dependents;
mod estimate;
pub mod explain;
mod locks;
mod preview;
#[cfg(test)]
mod preview_tests;
mod relation;
mod rewrite;
mod route;
mod row_keys;
mod samples;
mod selection;
mod shown_rows;
#[cfg(test)]
mod tests;
mod unique_key;
mod view;
mod walk;

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use crate::risk::{Assessment, Effect, Facts, Reached, Target, Via};
use crate::sql::{ObjectName, Statement};
use crate::upstream::{Bound, Session, SessionError, from_json};
pub use ctids::{Ctids, ctids};
pub use dependents::Dependent;
use estimate::Estimate;
pub(super) use estimate::Probe;
pub use locks::{Lock, lock};
pub use preview::{Preview, RowsWanted, preview};
pub use row_keys::{MAX_NAMED_ROWS, RowKeys};
pub use samples::Sample;
pub use shown_rows::ShownRows;
pub(super) use walk::{Fired, Walk};

/// The facts for a statement's own targets, without the code that it runs.
#[cfg(test)]
pub async fn reach(
    session: &mut dyn Session,
    assessment: &Assessment,
    estimate: Option<(&Statement, &Bound)>,
) -> Result<Facts, SessionError> {
    let walk = Walk::run(session, &assessment.targets, estimate.is_some()).await?;
    let probe = if assessment.unknown_reach { Probe::Nothing } else { Probe::Count };
    facts(session, walk, assessment, estimate, probe).await
}

/// Those of the named relations that exist, with their partitions and children.
pub async fn tables(
    session: &mut dyn Session,
    names: Vec<ObjectName>,
) -> Result<Vec<Reached>, SessionError> {
    let targets: Vec<_> =
        names.into_iter().map(|name| Target::relation(name, Effect::Alter)).collect();
    let walk = Walk::run(session, &targets, false).await?;
    Ok(merge(&walk, &vec![Estimate::default(); walk.routes.len()]))
}

/// Sums up a walk. Rows are estimated only if `estimate` holds the statement and its bound
/// values, and the statement itself is used for that as far as `probe` says. Leaves the
/// session's settings and transaction as they were.
///
/// A table's `rows` and `table_rows` include those of the partitions and
/// children that the statement reaches through it, so a total leaves out
/// `Via::Child`, and views.
pub(super) async fn facts(
    session: &mut dyn Session,
    walk: Walk,
    assessment: &Assessment,
    estimate: Option<(&Statement, &Bound)>,
    probe: Probe,
) -> Result<Facts, SessionError> {
    let estimates = match estimate {
        Some((statement, bound)) => {
            estimate::estimate(session, &walk, assessment, statement, bound, probe).await?
        }
        None => vec![Estimate::default(); walk.routes.len()],
    };
    let tables = merge(&walk, &estimates);
    let parents = parents(&walk, &tables);
    Ok(Facts {
        tables,
        parents,
        counted_in: counted_in(&walk),
        missing: walk.missing,
        unknown: walk.unknown,
        countable: probe == Probe::Count,
        ..Facts::default()
    })
}

/// For each partition or child, the table through which the statement reaches it.
fn counted_in(walk: &Walk) -> HashMap<(u32, Effect), u32> {
    let children = walk.routes.iter().filter(|route| route.via == Via::Child);
    children
        .filter_map(|route| Some(((route.oid, route.effect), walk.routes[route.from?].oid)))
        .collect()
}

fn parents(walk: &Walk, tables: &[Reached]) -> Vec<Reached> {
    let above = |table: &Reached| -> Vec<Reached> {
        let parent = |parent: &relation::Parent| Reached {
            oid: parent.oid,
            schema: parent.schema.clone(),
            name: parent.name.clone(),
            relkind: parent.kind,
            via: Via::Child,
            every_row: false,
            rows: None,
            exact: false,
            table_rows: None,
            ..table.clone()
        };
        walk.parents(table.oid).iter().map(parent).collect()
    };
    tables.iter().filter(|t| t.via != Via::Child && !t.temporary).flat_map(above).collect()
}

/// Folds the routes to each relation into one entry per effect.
fn merge(walk: &Walk, estimates: &[Estimate]) -> Vec<Reached> {
    let mut tables: Vec<Reached> = Vec::new();
    let mut positions = HashMap::new();
    for (route, estimate) in walk.routes.iter().zip(estimates) {
        let relation = walk.relation(route);
        let reached = Reached {
            oid: relation.oid,
            schema: relation.schema.clone(),
            name: relation.name.clone(),
            relkind: relation.kind,
            temporary: relation.temporary,
            effect: route.effect,
            via: route.via,
            every_row: route.every_row,
            columns: route.columns.clone(),
            rows: estimate.rows,
            exact: estimate.exact,
            table_rows: estimate.table_rows,
        };
        match positions.entry((route.oid, route.effect)) {
            Entry::Occupied(known) => absorb(&mut tables[*known.get()], reached),
            Entry::Vacant(new) => {
                new.insert(tables.len());
                tables.push(reached);
            }
        }
    }
    tables
}

fn absorb(first: &mut Reached, other: Reached) {
    if first.via == Via::Child {
        first.via = other.via;
    }
    if first.columns.is_empty() || other.columns.is_empty() {
        first.columns.clear();
    } else {
        first.columns.extend(other.columns);
        first.columns.sort_unstable();
        first.columns.dedup();
    }
    first.table_rows = first.table_rows.max(other.table_rows);
    let inserts = first.effect == Effect::Insert;
    (first.rows, first.exact) = match (first.every_row, other.every_row) {
        (true, true) if !inserts => (first.rows.max(other.rows), first.exact && other.exact),
        (true, false) if !inserts => (first.rows, first.exact),
        (false, true) if !inserts => (other.rows, other.exact),
        _ => {
            let most = first.table_rows.filter(|_| !inserts).unwrap_or(u64::MAX);
            let sum = first.rows.zip(other.rows).map(|(a, b)| a.saturating_add(b).min(most));
            (sum, first.exact && other.exact)
        }
    };
    first.every_row |= other.every_row;
}
