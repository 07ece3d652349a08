//! The locks that keep other writers out from the before-image to the commit.

use super::pinned::{self, LOCK_TIMEOUT, RELEASE, SAVEPOINT};
use super::scope::Scope;
use super::{RecoveryError, manifest::Name};
use crate::catalog::{Session, SessionError};
use crate::risk::{Assessment, Effect};
use crate::sql::quote_literal;

/// Locks what a refined statement will change, until its transaction ends.
pub async fn lock(session: &mut dyn Session, statement: &Assessment) -> Result<(), RecoveryError> {
    let scope = Scope::of(statement)?;
    let tables =
        scope.dropped.iter().chain(&scope.changed).filter(|t| matches!(t.relkind, 'r' | 'p'));
    let mut tables: Vec<_> = tables.collect();
    // DROP and TRUNCATE need the strongest lock, and trading up to it could deadlock.
    let exclusive = tables.iter().any(|t| matches!(t.effect, Effect::Drop | Effect::Truncate));
    // Parents first, as a write takes them; then one order for all, against deadlocks.
    tables.sort_by_key(|table| (table.relkind != 'p', table.oid));
    let names: Vec<_> =
        tables.iter().map(|t| Name { schema: t.schema.clone(), name: t.name.clone() }).collect();
    acquire(session, &names, if exclusive { "ACCESS EXCLUSIVE" } else { "EXCLUSIVE" }).await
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
    let locked = session
        .batch(&[SAVEPOINT, LOCK_TIMEOUT, &statement(tables, mode), &restore, RELEASE])
        .await;
    match locked {
        Err(SessionError::Server { code, message }) => {
            let others = if tables.len() > 1 { " and the tables that change with it" } else { "" };
            let message = format!("pghold cannot lock {first}{others}: {message}");
            pinned::leave(session, Err(SessionError::Server { code, message }.into())).await
        }
        other => Ok(other?),
    }
}
