//! Builds LOCK TABLE statements, and lists the locks that this transaction holds.

use std::collections::HashSet;

use crate::recovery::error::RecoveryError;
use crate::recovery::format::name::Name;
use crate::recovery::session::query;
use crate::upstream::Session;

/// The relations on which this transaction holds a lock in one of these modes.
pub(in crate::recovery) async fn locked_relations(
    session: &mut dyn Session,
    modes: &[&str],
) -> Result<HashSet<u32>, RecoveryError> {
    let sql = "SELECT relation::text FROM pg_locks
        WHERE pid = pg_backend_pid() AND locktype = 'relation' AND mode = ANY ($1::text[])";
    let oids = query::query_texts(session, sql, &[&query::text_array(modes)]).await?;
    Ok(oids.iter().filter_map(|oid| oid.parse().ok()).collect())
}

pub(in crate::recovery) fn lock_statement(tables: &[Name], mode: &str) -> String {
    let names: Vec<_> = tables.iter().map(|name| format!("ONLY {}", name.quoted())).collect();
    format!("LOCK TABLE {} IN {mode} MODE", names.join(", "))
}
