//! Takes the locks that keep other writers out, from saving the old rows until the commit.

use std::collections::BTreeMap;

use super::save_method::StatementToSave;
use super::{lossless_ddl, targets};
use crate::recovery::definitions::inventory::{RelationWithOid, Roots};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::name::Name;
use crate::recovery::session::{pinned, query};
use crate::recovery::tables::locks::lock_statement;
use crate::risk::Effect;
use crate::sql::quote_literal;
use crate::upstream::{Session, SessionError};

/// Locks what a statement will change, until its transaction ends.
pub async fn lock(
    session: &mut dyn Session,
    statement: &StatementToSave<'_>,
) -> Result<(), RecoveryError> {
    let scope = statement.scope()?;
    lossless_ddl::lock(session, &scope).await?;
    let mut tables = BTreeMap::new();
    // Lock parents first, as a write does, and then in OID order to avoid deadlocks.
    let mut add = |kind: char, oid: u32, name: Name| {
        if matches!(kind, 'r' | 'p') {
            tables.insert((kind != 'p', oid), name);
        }
    };
    for table in scope.changed.iter().filter(|table| !scope.unlocked.contains(&table.oid)) {
        add(
            table.relkind,
            table.oid,
            Name { schema: table.schema.clone(), name: table.name.clone() },
        );
    }
    if scope.unbounded || scope.drops() {
        let path = targets::enter(session).await?;
        let relations = async {
            let keys = targets::keys(session, &scope, &path).await?;
            Roots::new(scope.unbounded, &keys).relations(session).await
        }
        .await;
        for RelationWithOid { oid, relation } in pinned::leave(session, relations).await? {
            add(relation.kind, oid, relation.name);
        }
    }
    // DROP and TRUNCATE need ACCESS EXCLUSIVE, and upgrading to it later could deadlock. An
    // unbounded statement locks every table, where that mode would block all readers, so it
    // risks the upgrade.
    let exclusive =
        !scope.unbounded && (scope.drops() || !scope.changed_by(&[Effect::Truncate]).is_empty());
    let names: Vec<_> = tables.into_values().collect();
    acquire(session, &names, if exclusive { "ACCESS EXCLUSIVE" } else { "EXCLUSIVE" }).await
}

async fn acquire(
    session: &mut dyn Session,
    tables: &[Name],
    mode: &str,
) -> Result<(), RecoveryError> {
    let Some(first) = tables.first() else { return Ok(()) };
    // Rolling back the savepoint would release the locks, so restore the timeout explicitly.
    let timeout =
        query::query_texts(session, "SELECT pg_catalog.current_setting('lock_timeout')", &[])
            .await?;
    let restore = format!("SET LOCAL lock_timeout = {}", quote_literal(&timeout.concat()));
    let limit = pinned::lock_timeout(session);
    let locked =
        pinned::run_in_savepoint(session, &[&limit, &lock_statement(tables, mode), &restore]).await;
    match locked {
        Err(SessionError::Server { code, message }) => {
            let others = if tables.len() > 1 { " and the tables that change with it" } else { "" };
            let message = format!("pghold cannot lock {first}{others}: {message}");
            pinned::roll_back(session, Err(SessionError::Server { code, message }.into())).await
        }
        other => Ok(other?),
    }
}
