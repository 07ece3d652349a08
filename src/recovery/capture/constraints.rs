//! Notes which constraints the saved rows already violated. The session must be pinned.
//!
//! Postgres trusts a validated constraint, yet rows can violate one: they were loaded with
//! triggers off, or a check's function now returns something else. An undo can tell that from a
//! conflict only if it was noted before the statement. No check is evaluated here.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::plan::CapturePlan;
use super::save_method::{Method, StatementToSave};
use super::scope::Scope;
use crate::recovery::definitions::inventory::MUTABLE_CHECKS;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::Constraints;
use crate::recovery::session::pinned::{self, SAVEPOINT};
use crate::recovery::session::query::{self, ctid_array, oid_array, query_texts};
use crate::recovery::session::search_path;
use crate::recovery::tables::foreign_keys::{OrphanQuery, orphans};
use crate::upstream::{Session, SessionError};

/// If the changed rows cannot be forecast, a table with more rows than this is not searched.
const LARGEST_SEARCH: u64 = 100_000;
const QUERIES_PER_STATEMENT: usize = 100;

pub async fn read(
    session: &mut dyn Session,
    statement: &StatementToSave<'_>,
    scope: &Scope<'_>,
    plan: &CapturePlan,
) -> Result<Constraints, RecoveryError> {
    #[derive(Deserialize)]
    struct Found {
        checks: Vec<String>,
        has_keys: bool,
    }
    let tables: Vec<_> = plan.step.tables.iter().map(|table| table.layout.oid).collect();
    let dropped = plan.inventory.constraints();
    if tables.is_empty() && dropped.is_empty() {
        return Ok(Constraints::default());
    }
    let sql = format!(
        "SELECT ARRAY(SELECT pg_describe_object(k.tableoid, oid, 0)
                      FROM pg_constraint k JOIN ({MUTABLE_CHECKS}) fallible USING (oid)
                      WHERE conrelid = ANY ($1::oid[] || 0::oid) AND oid >= 16384) AS checks,
                EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND conrelid = ANY ($1::oid[])) AS has_keys"
    );
    let Found { checks, has_keys } =
        query::query_one(session, &sql, &[&oid_array(&tables)]).await?;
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
            Method::Forecast(ctids) => {
                let ctids = ctid_array(ctids);
                key.query += &format!(" AND c.ctid OPERATOR(pg_catalog.=) ANY ({ctids})");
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

/// Returns one character for each key: `t` if some row violates it, else `f`. `None` if
/// Postgres refuses the query.
async fn search(
    session: &mut dyn Session,
    keys: &[OrphanQuery],
    path: &[String],
) -> Result<Option<String>, RecoveryError> {
    let searches: Vec<_> = keys.iter().map(|key| format!("EXISTS ({})", key.query)).collect();
    let sql = format!("SELECT pg_catalog.concat({})", searches.join(", "));
    SAVEPOINT.begin(session, &[&search_path::set(path)]).await?;
    let found = match query_texts(session, &sql, &[]).await {
        Err(RecoveryError::Session(SessionError::Server { code, .. }))
            if code.starts_with("42") =>
        {
            Ok(None)
        }
        found => found.map(|mut rows| rows.pop()),
    };
    pinned::roll_back(session, found).await
}
