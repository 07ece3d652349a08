//! Copies one store into another that is empty, whole or not at all.

use super::audit::chain;
use super::db::{Access, Db};
use super::sql_store::SqlStore;
use crate::store::error::StoreError;

/// Each table, its columns, and the order that its rows must keep.
const TABLES: [(&str, &str, &str); 5] = [
    (
        "approvals",
        "id, code, snapshot_id, former_snapshot_id, workspace, agent_id, database, fingerprint,
         created_at, revision, status, due_at, stands_until, closed_at, snapshot_unneeded, xid,
         has_snapshot, operation, risk_level, execution, executed_second, document",
        "rowid",
    ),
    ("documents", "kind, workspace, agent_id, key, revision, made_at, ends_at, document", "rowid"),
    ("strikes", "workspace, agent_id, at", "at"),
    (
        "audit",
        "class, workspace, agent_id, event, status, operation, approval_id, first_at, last_at,
         count, payload, number, hash",
        "id",
    ),
    ("audit_heads", "workspace, number, hash", "workspace"),
];

const ROWS_AT_ONCE: usize = 64;

#[derive(Debug, PartialEq)]
pub struct Copied {
    pub approvals: i64,
    /// Grants, quarantines, alerts and the like.
    pub records: i64,
    pub audit_entries: i64,
}

impl SqlStore {
    pub async fn copy_into(&self, target: &Self) -> Result<Copied, StoreError> {
        let source = self.engine.acquire(Access::Bulk).await?;
        let copy = move |to: &dyn Db| {
            (*source).as_ref().transact(Access::Bulk, |from| copy(from, to), |_| true)
        };
        target.engine.run(Access::Write, copy).await
    }
}

pub fn is_empty(db: &dyn Db) -> Result<bool, StoreError> {
    for (table, ..) in TABLES {
        if db.first(&format!("SELECT NULL FROM {table} LIMIT 1"), &[])?.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn copy(from: &dyn Db, to: &dyn Db) -> Result<Copied, StoreError> {
    to.lock(&["copy"])?;
    if !is_empty(to)? {
        return Err(StoreError("the state database is in use already; name an empty one".into()));
    }
    for (table, columns, order) in TABLES {
        let row = format!("({})", vec!["?"; columns.split(',').count()].join(", "));
        from.scan(&format!("SELECT {columns} FROM {table} ORDER BY {order}"), &[], |rows| {
            loop {
                let some = rows.take(ROWS_AT_ONCE).collect::<Result<Vec<_>, _>>()?;
                if some.is_empty() {
                    return Ok(());
                }
                let placeholders = vec![&*row; some.len()].join(", ");
                let values: Vec<_> = some.into_iter().flat_map(|row| row.0).collect();
                to.change(
                    &format!("INSERT INTO {table} ({columns}) VALUES {placeholders}"),
                    &values,
                )?;
            }
        })?;
    }
    let copied = count(to)?;
    if copied != count(from)? || chain::lengths(to)? != chain::lengths(from)? {
        return Err(StoreError("the copy differs from the original, so it was not kept".into()));
    }
    Ok(copied)
}

fn count(db: &dyn Db) -> Result<Copied, StoreError> {
    Ok(Copied {
        approvals: db.value("SELECT count(*) FROM approvals", &[])?,
        records: db.value("SELECT count(*) FROM documents", &[])?,
        audit_entries: db
            .value("SELECT CAST(coalesce(sum(count), 0) AS bigint) FROM audit", &[])?,
    })
}
