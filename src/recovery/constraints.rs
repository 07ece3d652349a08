//! Which constraints the saved rows broke already. The session must be pinned.
//!
//! Postgres trusts a validated constraint, yet rows can break one: they were loaded with
//! triggers off, or a check's function has changed its answer. An undo can tell that from
//! a conflict only if it was noted before the statement. No check is evaluated here.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::manifest::Constraints;
use super::pinned::{self, SAVEPOINT, ask, oid_array, texts};
use super::plan::Plan;
use super::scope::Scope;
use super::sieve::place_array;
use super::subject::{Method, Subject};
use super::{RecoveryError, search_path};
use crate::upstream::{Session, SessionError};

pub const FALLIBLE: &str = include_str!("fallible.sql");
/// A larger table is not searched for the sake of a few rows that cannot be forecast.
const LARGEST_SEARCH: u64 = 100_000;
const QUERIES_PER_STATEMENT: usize = 100;

/// A row of `orphans.sql`.
#[derive(Deserialize)]
pub struct Orphans {
    pub names: Vec<String>,
    pub schema: String,
    pub owner: String,
    pub query: String,
    pub table: u32,
    estimated_rows: u64,
    readable: bool,
}

/// How to find the rows that break these foreign keys, and those of these tables.
pub async fn orphans(
    session: &mut dyn Session,
    keys: &[u32],
    tables: &[u32],
) -> Result<Vec<Orphans>, RecoveryError> {
    ask(session, include_str!("orphans.sql"), &[&oid_array(keys), &oid_array(tables)]).await
}

pub async fn read(
    session: &mut dyn Session,
    statement: &Subject<'_>,
    scope: &Scope<'_>,
    plan: &Plan,
) -> Result<Constraints, RecoveryError> {
    #[derive(Deserialize)]
    struct Found {
        checks: Vec<String>,
        has_keys: bool,
    }
    let tables: Vec<_> = plan.step.tables.iter().map(|table| table.shape.oid).collect();
    let dropped = plan.inventory.constraints();
    if tables.is_empty() && dropped.is_empty() {
        return Ok(Constraints::default());
    }
    let sql = format!(
        "SELECT ARRAY(SELECT pg_describe_object(k.tableoid, oid, 0)
                      FROM pg_constraint k JOIN ({FALLIBLE}) fallible USING (oid)
                      WHERE conrelid = ANY ($1::oid[] || 0::oid) AND oid >= 16384) AS checks,
                EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND conrelid = ANY ($1::oid[])) AS has_keys"
    );
    let Found { checks, has_keys } = pinned::ask_one(session, &sql, &[&oid_array(&tables)]).await?;
    let mut constraints = Constraints { checks, foreign_keys: BTreeMap::new() };
    if !has_keys && dropped.is_empty() {
        return Ok(constraints);
    }

    let (mut due, mut unknown) = (Vec::new(), Vec::new());
    for mut key in orphans(session, &dropped, &tables).await? {
        let mut searchable = key.readable;
        match statement.method(scope, key.table) {
            Method::Forecast([]) => {
                constraints.note(&key.names, true);
                continue;
            }
            Method::Forecast(places) => {
                let places = place_array(places);
                key.query += &format!(" AND c.ctid OPERATOR(pg_catalog.=) ANY ({places})");
            }
            Method::Scan => searchable &= key.estimated_rows <= LARGEST_SEARCH,
            Method::Whole => {}
        }
        if searchable { due.push(key) } else { unknown.extend(key.names) }
    }
    for keys in due.chunks(QUERIES_PER_STATEMENT) {
        match search(session, keys, &plan.step.search_path).await? {
            Some(found) => {
                for (key, orphaned) in keys.iter().zip(found.chars()) {
                    constraints.note(&key.names, orphaned == 'f');
                }
            }
            None => unknown.extend(keys.iter().flat_map(|key| key.names.clone())),
        }
    }
    constraints.foreign_keys.retain(|name, intact| !*intact || !unknown.contains(name));
    Ok(constraints)
}

/// A `t` or an `f` for each key; `None` if Postgres refuses the search.
async fn search(
    session: &mut dyn Session,
    keys: &[Orphans],
    path: &[String],
) -> Result<Option<String>, RecoveryError> {
    let searches: Vec<_> = keys.iter().map(|key| format!("EXISTS ({})", key.query)).collect();
    let sql = format!("SELECT pg_catalog.concat({})", searches.join(", "));
    session.batch(&[SAVEPOINT, &search_path::set(path)]).await?;
    let found = match texts(session, &sql, &[]).await {
        Err(RecoveryError::Session(SessionError::Server { code, .. }))
            if code.starts_with("42") =>
        {
            Ok(None)
        }
        found => found.map(|mut rows| rows.pop()),
    };
    pinned::roll_back(session, found).await
}
