//! What a request tells the operator about a message's effect.

use super::plan::Plan;
use super::step::{Step, lasting};
use crate::catalog::{self, Bound, Preview, Session, SessionError};
use crate::risk::{Effect, Reached, Via};
use crate::sql::Control;
use crate::store::{Impact, TableImpact};

/// Rows are sampled for this many of a message's statements.
const SAMPLED_STATEMENTS: usize = 5;
const LISTED_DEPENDENTS: usize = 100;

/// What the inspection found. It asks Postgres nothing.
pub fn impact(plan: &Plan<'_>) -> Impact {
    Impact {
        tables: plan.steps.iter().flat_map(tables).collect(),
        unbounded: plan.is_unbounded(),
        code_digest: plan.code_digest(),
        ..Impact::default()
    }
}

/// Each step's impact with its dependents and rewrites; and with sample rows, given the bound values.
pub async fn in_detail(
    session: &mut dyn Session,
    plan: &Plan<'_>,
    bound: Option<&Bound>,
) -> Result<Vec<Impact>, SessionError> {
    session.batch(&["SAVEPOINT pghold_impact", "SET LOCAL transaction_read_only = on"]).await?;
    let parts = ask(session, plan, bound).await;
    if !matches!(parts, Err(SessionError::Io(_))) {
        session.batch(&["ROLLBACK TO pghold_impact", "RELEASE pghold_impact"]).await?;
    }
    parts
}

/// The message's impact, from that of each step.
pub fn joined(plan: &Plan<'_>, parts: Vec<Impact>) -> Impact {
    let mut whole = Impact { tables: Vec::new(), ..impact(plan) };
    for part in parts {
        whole.tables.extend(part.tables);
        whole.dependents.extend(part.dependents);
        whole.dependent_count += part.dependent_count;
    }
    whole.dependents.truncate(LISTED_DEPENDENTS);
    whole
}

async fn ask(
    session: &mut dyn Session,
    plan: &Plan<'_>,
    bound: Option<&Bound>,
) -> Result<Vec<Impact>, SessionError> {
    let mut parts = Vec::new();
    let mut sampled = 0;
    for step in &plan.steps {
        if matches!(&step.statement.control, Control::Set { name, .. } if name == "search_path") {
            session.batch(&[&step.statement.text]).await?;
        }
        let has_rows = lasting(&step.assessment).any(|table| table.effect > Effect::Insert);
        let bound = bound.filter(|_| has_rows && sampled < SAMPLED_STATEMENTS);
        sampled += usize::from(bound.is_some());
        let defines = step.assessment.facts.is_some()
            && step.assessment.targets.iter().any(|target| redefines(target.effect));
        let preview = match bound.is_some() || defines {
            true => catalog::preview(session, &step.assessment, step.statement, bound).await?,
            false => Preview::default(),
        };
        parts.push(part(step, preview));
    }
    Ok(parts)
}

fn part(step: &Step<'_>, preview: Preview) -> Impact {
    let Preview { mut samples, dependents, dependent_count, rewrites } = preview;
    let detailed = |table: TableImpact| TableImpact {
        sample: samples.remove(&(table.oid, table.effect)),
        rewrite: rewrites.get(&table.oid).copied().unwrap_or(Some(false)),
        ..table
    };
    Impact {
        tables: tables(step).map(detailed).collect(),
        unbounded: step.is_unbounded(),
        dependents,
        dependent_count,
        ..Impact::default()
    }
}

fn tables(step: &Step<'_>) -> impl Iterator<Item = TableImpact> {
    lasting(&step.assessment).map(|table: &Reached| TableImpact {
        name: table.display_name(),
        oid: table.oid,
        effect: table.effect,
        rows: table.rows,
        exact: table.exact,
        every_row: table.every_row,
        counted_elsewhere: table.via == Via::Child || table.relkind == 'v',
        via: Some(table.via),
        columns: table.columns.clone(),
        table_rows: table.table_rows,
        lock: catalog::lock(step.statement, table),
        rewrite: (!redefines(table.effect)).then_some(false),
        sample: None,
    })
}

fn redefines(effect: Effect) -> bool {
    matches!(effect, Effect::Alter | Effect::DropColumn | Effect::RetypeColumn | Effect::Drop)
}

/// A count is of the database before the message, and an earlier write in it may change the answer.
pub fn doubt_later_counts(plan: &mut Plan<'_>) {
    let writes = |step: &Step<'_>| {
        let mut tables = step.assessment.facts.iter().flat_map(|facts| &facts.tables);
        step.is_unbounded() || tables.any(|table| table.effect >= Effect::Insert)
    };
    let first = plan.steps.iter().position(writes).unwrap_or(plan.steps.len());
    for step in plan.steps.iter_mut().skip(first + 1) {
        let stated = step.assessment.targets.iter().all(|target| target.rows.is_some());
        let facts = step.assessment.facts.iter_mut().filter(|_| !stated);
        for table in facts.flat_map(|facts| &mut facts.tables) {
            // As the planner does, it never promises none.
            (table.rows, table.exact) = (table.rows.map(|rows| rows.max(1)), false);
        }
    }
}
