//! Counts the rows that a statement would change, by running its filters.

use std::collections::{BTreeSet, HashMap};

use super::bounded::Bounded;
use super::explain::EXPLAIN;
use super::selection::{Selection, Selections};
use crate::risk::Effect;
use crate::sql::{Kind, Script, Syntax};
use crate::upstream::{Bound, SessionError};

/// Volatile functions that leave nothing behind. Any other may: an advisory lock outlives a rollback.
const ONLY_UNSTEADY: [&str; 8] = [
    "clock_timestamp",
    "gen_random_uuid",
    "pg_sleep",
    "random",
    "random_normal",
    "timeofday",
    "uuidv4",
    "uuidv7",
];

const VOLATILE: &str = "SELECT DISTINCT proname::pg_catalog.text FROM pg_catalog.pg_proc
    WHERE proname OPERATOR(pg_catalog.=) ANY ($1::pg_catalog.name[])
      AND provolatile OPERATOR(pg_catalog.=) 'v'";

#[derive(Clone, Copy)]
pub struct Count {
    pub rows: u64,
    pub exact: bool,
}

/// What running a statement's filters would be like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Filters {
    Steady,
    /// Another run may choose other rows.
    Unsteady,
    /// They must not be run, or cannot be.
    Barred,
}

/// Judges by the text and by the plan, which shows what views and row security add.
pub async fn filters(
    bounded: &mut Bounded<'_>,
    selections: &Selections<'_>,
    bound: &Bound,
) -> Result<Filters, SessionError> {
    let selects: Vec<String> =
        selections.iter().flat_map(Selection::stated).map(|s| format!("({s})")).collect();
    if selects.is_empty() {
        return Ok(Filters::Barred);
    }
    let sql = selects.join(" UNION ALL ");
    let Some(plan) = bounded.query(&format!("{EXPLAIN}{sql}"), bound).await? else {
        return Ok(Filters::Barred);
    };
    let plan = plan.concat().into_iter().flatten().collect::<String>();
    let mut names = called(&plan);
    // A plan leaves out a few expressions, such as those of VALUES and LIMIT.
    names.extend(called_in_text(&sql));
    if names.is_empty() {
        return Ok(Filters::Steady);
    }
    let names = format!("{{{}}}", Vec::from_iter(names).join(","));
    let volatile = bounded.session.query(VOLATILE, &[&names]).await?.concat();
    Ok(match volatile.iter().flatten().all(|name| ONLY_UNSTEADY.contains(&name.as_str())) {
        true if volatile.is_empty() => Filters::Steady,
        true => Filters::Unsteady,
        false => Filters::Barred,
    })
}

/// By table and effect. The statement's own writes come first, so that a slow cascade spares them.
pub async fn counts(
    bounded: &mut Bounded<'_>,
    selections: &Selections<'_>,
    bound: &Bound,
) -> Result<HashMap<(u32, Effect), Count>, SessionError> {
    let mut counts = HashMap::new();
    let filters = filters(bounded, selections, bound).await?;
    let tables = selections.iter().filter(|selection| selection.table.kind != 'v');
    let (cascades, own): (Vec<_>, Vec<_>) = tables.partition(|selection| selection.is_cascade());
    for wanted in [own, cascades] {
        if wanted.is_empty() || filters == Filters::Barred || bounded.slow {
            continue;
        }
        let row = bounded.query(&selections.count(&wanted), bound).await?.unwrap_or_default();
        for (selection, rows) in wanted.iter().zip(row.concat()) {
            let exact = selection.exact && filters == Filters::Steady;
            let rows = rows.and_then(|rows| rows.parse().ok());
            counts.extend(rows.map(|rows| (selection.id(), Count { rows, exact })));
        }
    }
    Ok(counts)
}

/// Built-in functions have plain names, and a user's have been judged by their bodies.
fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn called(plan: &str) -> BTreeSet<String> {
    let names = plan.split('(').filter_map(|before| before.rsplit(|c| !is_plain(c)).next());
    names.filter(|name| !name.is_empty()).map(str::to_owned).collect()
}

fn called_in_text(sql: &str) -> Vec<String> {
    let Ok(script) = Script::parse(sql.as_bytes(), Syntax::default()) else {
        return called(&sql.to_lowercase()).into_iter().collect();
    };
    let mut names = Vec::new();
    for tokens in script.statements.iter().map(|statement| statement.tokens()) {
        let calls = (0..tokens.len()).filter(|&at| {
            matches!(tokens.kind(at), Kind::Name | Kind::Word(None)) && tokens.is(at + 1, "(")
        });
        let plain = calls.map(|at| tokens.value(at)).filter(|name| name.chars().all(is_plain));
        names.extend(plain.map(str::to_owned));
    }
    names
}
