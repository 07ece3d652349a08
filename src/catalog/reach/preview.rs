//! What an operator is shown beyond tables and counts. It is asked for only when a request is filed.

use std::collections::HashMap;

use super::bounded::Bounded;
use super::count::{Filters, filters};
use super::dependents::{Dependent, listing, roots};
use super::rewrite::rewrites;
use super::route::Route;
use super::row_keys::{Keyed, RowKeys};
use super::samples::{Sample, samples};
use super::selection::{Selections, list};
use super::walk::Walk;
use crate::risk::{Assessment, Effect, Via};
use crate::sql::Statement;
use crate::upstream::{Bound, Session, SessionError};

#[derive(Debug, Default)]
pub struct Preview {
    /// By table and effect.
    pub samples: HashMap<(u32, Effect), Sample>,
    pub row_keys: RowKeys,
    pub dependents: Vec<Dependent>,
    /// With those that the list leaves out.
    pub dependent_count: u64,
    /// Whether each table that it alters is rewritten, if pghold can tell.
    pub rewrites: HashMap<u32, Option<bool>>,
}

/// Which of a statement's rows to read.
pub struct RowsWanted<'a> {
    pub bound: &'a Bound,
    pub samples: bool,
    /// The tables and effects whose rows are to be named by their keys.
    pub keys: Vec<(u32, Effect)>,
}

/// `assessment` holds its facts.
pub async fn preview(
    session: &mut dyn Session,
    assessment: &Assessment,
    statement: &Statement,
    rows: Option<RowsWanted<'_>>,
) -> Result<Preview, SessionError> {
    let targets = &assessment.targets;
    let walk = Walk::run(session, targets, true).await?;
    let (dependents, dependent_count) = listing(session, &roots(targets, &walk.routes)).await?;
    let mut preview = Preview { dependents, dependent_count, ..Preview::default() };
    let mut bounded = Bounded::begin(session).await?;

    let defines =
        |effect| matches!(effect, Effect::Alter | Effect::RetypeColumn | Effect::DropColumn);
    let mut altered: Vec<_> = (walk.routes.iter())
        .filter(|route| defines(route.effect) && route.via != Via::Dependency)
        .filter(|route| matches!(walk.relation(route).kind, 'r' | 'p' | 'm'))
        .collect();
    if !statement.tokens().is(0, "vacuum") {
        // Any other table that it names is only referred to.
        let first = altered.first().and_then(|route| targets.get(route.target?));
        let name = |route: &Route| Some(&targets.get(route.target?)?.name);
        altered.retain(|route| name(route) == first.map(|target| &target.name));
    }
    if let Some(first) = altered.first() {
        let rewritten = rewrites(&mut bounded, statement, first.oid).await?;
        preview.rewrites = altered.iter().map(|route| (route.oid, rewritten)).collect();
    }

    if let Some(RowsWanted { bound, samples: sampled, keys }) = rows {
        let (mut selections, mut steady) = (None, false);
        let countable = assessment.facts.as_ref().is_some_and(|facts| facts.countable);
        if countable && walk.routes.iter().any(|route| route.writes_rows()) {
            let all = Selections::of(bounded.session, &walk, targets, statement).await?;
            let filters = filters(&mut bounded, &all, bound).await?;
            selections = (filters != Filters::Barred).then_some(all);
            steady = filters == Filters::Steady;
        }
        let mut keyed = None;
        if let Some(all) = selections.as_ref().filter(|_| steady && !keys.is_empty()) {
            let keyed = keyed.insert(Keyed::of(bounded.session, all).await?);
            preview.row_keys = keyed.digests(&mut bounded, &keys, bound).await?;
        }
        // Where the approval is for certain rows, the sample is drawn from those.
        let changed_rows = |id, columns: &[&str]| {
            let all = selections.as_ref()?;
            let selection = all.get(id).filter(|selection| selection.has_columns())?;
            match keyed.as_ref().zip(preview.row_keys.get(&id)) {
                Some((keyed, digests)) => keyed.among(selection, digests, &list("r", columns)),
                None => Some(all.rows(selection, columns)),
            }
        };
        if sampled {
            preview.samples = samples(&mut bounded, &walk, changed_rows, bound).await?;
        }
    }
    bounded.end().await?;
    Ok(preview)
}
