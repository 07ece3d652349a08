//! The locks that keep other writers out from the before-image to the commit.

use std::collections::{BTreeMap, HashSet};

use super::definitions::{Roots, Stored};
use super::pinned::{self, RELEASE, SAVEPOINT};
use super::subject::Subject;
use super::{RecoveryError, amendment, manifest::Name, reach};
use crate::risk::Effect;
use crate::sql::quote_literal;
use crate::upstream::{Session, SessionError};

/// Locks what a refined statement will change, until its transaction ends.
pub async fn lock(session: &mut dyn Session, statement: &Subject<'_>) -> Result<(), RecoveryError> {
    let scope = statement.scope()?;
    amendment::lock(session, &scope).await?;
    let mut tables = BTreeMap::new();
    // Parents first, as a write takes them; then one order for all, against deadlocks.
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
        let path = reach::enter(session).await?;
        let relations = async {
            let keys = reach::keys(session, &scope, &path).await?;
            Roots::new(scope.unbounded, &keys).relations(session).await
        }
        .await;
        for Stored { oid, relation } in pinned::leave(session, relations).await? {
            add(relation.kind, oid, relation.name);
        }
    }
    // DROP and TRUNCATE need the strongest lock, and trading up to it could deadlock.
    // On every table at once it would stop all readers, so there the risk is taken.
    let exclusive =
        !scope.unbounded && (scope.drops() || !scope.changed_by(&[Effect::Truncate]).is_empty());
    let names: Vec<_> = tables.into_values().collect();
    acquire(session, &names, if exclusive { "ACCESS EXCLUSIVE" } else { "EXCLUSIVE" }).await
}

/// The relations on which this transaction holds a lock in one of these modes.
pub(super) async fn held(
    session: &mut dyn Session,
    modes: &[&str],
) -> Result<HashSet<u32>, RecoveryError> {
    let sql = "SELECT relation::text FROM pg_locks
        WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = ANY ($1::text[])";
    let oids = pinned::texts(session, sql, &[&pinned::text_array(modes)]).await?;
    Ok(oids.iter().filter_map(|oid| oid.parse().ok()).collect())
}

pub(super) fn statement(tables: &[Name], mode: &str) -> String {
    let names: Vec<_> = tables.iter().map(|name| format!("ONLY {}", name.quoted())).collect();
    format!("LOCK TABLE {} IN {mode} MODE", names.join(", "))
}

async fn acquire(
    session: &mut dyn Session,
    tables: &[Name],
    mode: &str,
) -> Result<(), RecoveryError> {
    let Some(first) = tables.first() else { return Ok(()) };
    // Rolling back would release the locks, so the timeout is put back by hand.
    let timeout =
        pinned::texts(session, "SELECT pg_catalog.current_setting('lock_timeout')", &[]).await?;
    let restore = format!("SET LOCAL lock_timeout = {}", quote_literal(&timeout.concat()));
    let limit = pinned::lock_timeout(session);
    let locked =
        session.batch(&[SAVEPOINT, &limit, &statement(tables, mode), &restore, RELEASE]).await;
    match locked {
        Err(SessionError::Server { code, message }) => {
            let others = if tables.len() > 1 { " and the tables that change with it" } else { "" };
            let message = format!("pghold cannot lock {first}{others}: {message}");
            pinned::roll_back(session, Err(SessionError::Server { code, message }.into())).await
        }
        other => Ok(other?),
    }
}
