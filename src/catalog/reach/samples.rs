//! A few of the rows that a statement changes, for the operator's eyes.
//!
//! Values are cut and masked in the query, so the rest never leaves the server.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::bounded::Bounded;
use super::relation::quoted;
use super::route::Route;
use super::walk::Walk;
use crate::risk::{Effect, Via};
use crate::sql::quote_ident;
use crate::upstream::{Bound, SessionError};

const TABLES: usize = 5;
const ROWS: usize = 5;
const COLUMNS: usize = 20;
const CHARACTERS: usize = 100;

/// Parts of the names of columns whose values are masked, without separators.
const SECRET_WORDS: [&str; 7] =
    ["password", "passwd", "token", "secret", "authorization", "apikey", "privatekey"];
const MASK: &str = "[masked]";

#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Sample {
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Option<String>>>,
}

/// Without the rows, which no log may hold.
impl std::fmt::Debug for Sample {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sample").field("columns", &self.columns).finish_non_exhaustive()
    }
}

/// By table and effect. `changed_rows` gives the SELECT of some columns of the rows that change,
/// if there is one. Otherwise only a table whose every row is affected is sampled.
pub async fn samples(
    bounded: &mut Bounded<'_>,
    walk: &Walk,
    changed_rows: impl Fn((u32, Effect), &[&str]) -> Option<String>,
    bound: &Bound,
) -> Result<HashMap<(u32, Effect), Sample>, SessionError> {
    let mut samples = HashMap::new();
    let mut tried = Vec::new();
    for route in walk.routes.iter().filter(|s| s.effect > Effect::Insert && s.via != Via::Child) {
        let id = (route.oid, route.effect);
        if samples.len() == TABLES || tried.len() == 4 * TABLES || bounded.slow {
            break;
        }
        let columns = shown_columns(walk, route);
        if tried.contains(&id) || columns.is_empty() {
            continue;
        }
        let source = match changed_rows(id, &columns) {
            Some(source) => source,
            _ if takes_whole_table(walk, route) => {
                let list: Vec<String> = columns.iter().map(|name| quote_ident(name)).collect();
                let only = if route.only { "ONLY " } else { "" };
                format!("SELECT {} FROM {only}{}", list.join(", "), quoted(walk.relation(route)))
            }
            _ => continue,
        };
        tried.push(id);
        let values: Vec<String> = columns.iter().map(|name| value(name)).collect();
        // A LIMIT that the planner could see would tempt it to scan for the first match.
        let sql = format!(
            "WITH \"pghold sample\" AS MATERIALIZED ({source}) \
             SELECT {} FROM \"pghold sample\" LIMIT {ROWS}",
            values.join(", ")
        );
        if let Some(mut rows) = bounded.query(&sql, bound).await?.filter(|rows| !rows.is_empty()) {
            rows.iter_mut().flatten().flatten().for_each(shorten);
            let columns = columns.into_iter().map(str::to_owned).collect();
            samples.insert(id, Sample { columns, rows });
        }
    }
    Ok(samples)
}

/// Reading a view, a foreign table or a table under row security could run code.
fn takes_whole_table(walk: &Walk, route: &Route) -> bool {
    let table = walk.relation(route);
    (!route.writes_rows() || route.every_row && route.via == Via::Named)
        && matches!(table.kind, 'r' | 'p' | 'm')
        && !table.row_security
}

/// Of a wide table, the columns that change and then the first ones.
fn shown_columns<'a>(walk: &'a Walk, route: &Route) -> Vec<&'a str> {
    let mut columns: Vec<_> = walk.relation(route).columns.iter().collect();
    columns.sort_by_key(|column| (!route.columns.contains(&column.name), column.number));
    columns.truncate(COLUMNS);
    columns.sort_by_key(|column| column.number);
    columns.into_iter().map(|column| column.name.as_str()).collect()
}

/// `concat` uses a type's output function, where a cast to text could be a user's code.
fn value(name: &str) -> String {
    let column = quote_ident(name);
    let shown = match is_secret(name) {
        true => format!("'{MASK}'::pg_catalog.text"),
        false => format!("pg_catalog.left(pg_catalog.concat({column}), {})", CHARACTERS + 1),
    };
    format!("CASE WHEN pg_catalog.num_nulls({column}) OPERATOR(pg_catalog.=) 0 THEN {shown} END")
}

fn is_secret(name: &str) -> bool {
    let letters = name.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    SECRET_WORDS.iter().any(|word| letters.contains(word))
}

fn shorten(value: &mut String) {
    if let Some((end, _)) = value.char_indices().nth(CHARACTERS) {
        value.replace_range(end.., "...");
    }
}
