//! The `ctid`s of the rows that a statement is about to update or delete.

use std::collections::{HashMap, HashSet};

use super::bounded::Bounded;
use super::count::{Filters, filters};
use super::route::Route;
use super::selection::Selections;
use super::walk::Walk;
use crate::risk::{Assessment, Effect, Via};
use crate::sql::Statement;
use crate::upstream::{Bound, Session, SessionError};

/// For one table and effect. It bounds the memory that a statement takes.
const MAX_PLACES: usize = 100_000;

/// By table, the `ctid`s of its own rows. A table whose rows cannot all be foreseen has no entry.
///
/// They are a forecast: other transactions, and the statement itself, may prove it wrong.
pub type Ctids = HashMap<u32, Vec<String>>;

/// Runs the statement's filters, and follows its cascades. `assessment` holds its facts.
pub async fn ctids(
    session: &mut dyn Session,
    assessment: &Assessment,
    statement: &Statement,
    bound: &Bound,
) -> Result<Ctids, SessionError> {
    let loses = |effect| matches!(effect, Effect::Update | Effect::Delete);
    let countable = assessment.facts.as_ref().is_some_and(|facts| facts.countable);
    if !countable || !assessment.targets.iter().any(|target| loses(target.effect)) {
        return Ok(Ctids::new());
    }
    let walk = Walk::run(session, &assessment.targets, true).await?;
    let selections = Selections::of(session, &walk, &assessment.targets, statement).await?;
    let mut bounded = Bounded::begin(session).await?;
    let steady = filters(&mut bounded, &selections, bound).await? == Filters::Steady;

    let (mut ctids, mut selected) = (Ctids::new(), HashSet::new());
    let losing = || walk.routes.iter().filter(|route| loses(route.effect));
    let filtered = |id| losing().any(|route| (route.oid, route.effect) == id && !route.every_row);
    for selection in selections.iter().filter(|s| s.has_columns() && s.table.kind != 'v') {
        if !steady || bounded.slow || !filtered(selection.id()) {
            continue;
        }
        let rows = selections.rows(selection, &["tableoid", "ctid"]);
        let sql = format!(
            "SELECT a::pg_catalog.text, b::pg_catalog.text FROM ({rows}) AS place (a, b) LIMIT {MAX_PLACES}"
        );
        let Some(rows) = bounded.query(&sql, bound).await?.filter(|rows| rows.len() < MAX_PLACES)
        else {
            continue;
        };
        selected.insert(selection.id());
        for row in rows {
            if let Ok([Some(table), Some(place)]) = <[_; 2]>::try_from(row) {
                ctids.entry(table.parse().unwrap_or_default()).or_default().push(place);
            }
        }
    }
    bounded.end().await?;

    // A partition's or a child's rows are selected with its parent's.
    let is_selected = |route: &Route| {
        let mut chain = std::iter::successors(Some(route), |route| walk.routes.get(route.from?));
        chain.find(|s| s.via != Via::Child).is_some_and(|s| selected.contains(&(s.oid, s.effect)))
    };
    for route in losing() {
        ctids.entry(route.oid).or_default();
    }
    for route in losing().filter(|route| !is_selected(route)) {
        ctids.remove(&route.oid);
    }
    Ok(ctids)
}
