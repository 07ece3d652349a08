//! What an operator is shown beyond tables and counts. It is asked for only when a request is filed.

use std::collections::HashMap;

use super::count::{Filters, filters};
use super::dependents::{Dependent, listing, roots};
use super::rewrite::rewrites;
use super::samples::{Sample, samples};
use super::selection::Selections;
use super::trial::Trial;
use super::walk::{Step, Walk};
use crate::catalog::{Bound, Session, SessionError};
use crate::risk::{Assessment, Effect, Via};
use crate::sql::Statement;

#[derive(Debug, Default)]
pub struct Preview {
    /// By table and effect.
    pub samples: HashMap<(u32, Effect), Sample>,
    pub dependents: Vec<Dependent>,
    /// With those that the list leaves out.
    pub dependent_count: u64,
    /// Whether each table that it alters is rewritten, if pghold can tell.
    pub rewrites: HashMap<u32, Option<bool>>,
}

/// `assessment` holds its facts. Rows are sampled only given the bound values.
pub async fn preview(
    session: &mut dyn Session,
    assessment: &Assessment,
    statement: &Statement,
    bound: Option<&Bound>,
) -> Result<Preview, SessionError> {
    let targets = &assessment.targets;
    let walk = Walk::run(session, targets, true).await?;
    let (dependents, dependent_count) = listing(session, &roots(targets, &walk.steps)).await?;
    let mut preview = Preview { dependents, dependent_count, ..Preview::default() };
    let mut trial = Trial::begin(session).await?;

    let defines =
        |effect| matches!(effect, Effect::Alter | Effect::RetypeColumn | Effect::DropColumn);
    let mut altered: Vec<_> = (walk.steps.iter())
        .filter(|step| defines(step.effect) && step.via != Via::Dependency)
        .filter(|step| matches!(walk.relation(step).kind, 'r' | 'p' | 'm'))
        .collect();
    if !statement.tokens().is(0, "vacuum") {
        // Any other table that it names is only referred to.
        let first = altered.first().and_then(|step| targets.get(step.target?));
        let name = |step: &Step| Some(&targets.get(step.target?)?.name);
        altered.retain(|step| name(step) == first.map(|target| &target.name));
    }
    if let Some(first) = altered.first() {
        let rewritten = rewrites(&mut trial, statement, first.oid).await?;
        preview.rewrites = altered.iter().map(|step| (step.oid, rewritten)).collect();
    }

    if let Some(bound) = bound {
        let mut selections = None;
        let countable = assessment.facts.as_ref().is_some_and(|facts| facts.countable);
        if countable && walk.steps.iter().any(|step| step.writes_rows()) {
            let all = Selections::of(trial.session, &walk, targets, statement).await?;
            selections =
                (filters(&mut trial, &all, bound).await? != Filters::Barred).then_some(all);
        }
        preview.samples = samples(&mut trial, &walk, selections.as_ref(), bound).await?;
    }
    trial.end().await?;
    Ok(preview)
}
