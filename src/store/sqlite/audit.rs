//! The `audit` table.

use rusqlite::types::Value;
use rusqlite::{Connection, params, params_from_iter};

use crate::store::pack::{self, Extent, MAX_SPAN};
use crate::store::page::{self, Head};
use crate::store::{Class, Entry, Filter, Pack, StoreError};

pub fn insert(db: &Connection, Pack { key, extent, payload }: &Pack) -> Result<(), StoreError> {
    let mut statement = db.prepare_cached(
        "INSERT INTO audit (class, workspace, agent_id, event, status, operation,
                            first_at, last_at, count, payload)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    )?;
    statement.execute(params![
        key.class as u8,
        key.workspace,
        key.agent_id,
        key.event,
        key.status,
        key.operation,
        extent.first_at,
        extent.last_at,
        extent.count,
        payload,
    ])?;
    Ok(())
}

/// Deletes the oldest packs of a class until it is within `budget` bytes.
pub fn trim(db: &Connection, class: Class, budget: u64) -> Result<(), StoreError> {
    let mut delete_oldest = db.prepare_cached(
        "DELETE FROM audit
         WHERE id = (SELECT id FROM audit WHERE class = ?1 ORDER BY last_at LIMIT 1)
           AND (SELECT bytes FROM audit_size WHERE class = ?1) > ?2",
    )?;
    let budget = i64::try_from(budget).unwrap_or(i64::MAX);
    while delete_oldest.execute(params![class as u8, budget])? > 0 {}
    Ok(())
}

pub fn entries(db: &Connection, filter: &Filter) -> Result<Vec<Entry<'static>>, StoreError> {
    let (sql, values) = heads_query(filter);
    let mut heads = db.prepare_cached(&sql)?;
    let heads = heads.query_and_then(params_from_iter(values), |row| {
        let extent = Extent { first_at: row.get(1)?, last_at: row.get(2)?, count: row.get(3)? };
        Ok(Head { id: row.get(0)?, extent })
    })?;
    let mut by_id = db.prepare_cached(
        "SELECT workspace, agent_id, event, status, operation, payload FROM audit WHERE id = ?",
    )?;
    page::cut(filter, heads, |id| {
        let (shared, payload) = by_id.query_row([id], |row| {
            let text = |column| row.get::<_, String>(column).map(Into::into);
            let shared = Entry {
                workspace: text(0)?,
                agent_id: text(1)?,
                event: text(2)?,
                status: text(3)?,
                operation: text(4)?,
                ..Entry::default()
            };
            Ok((shared, row.get::<_, Vec<u8>>(5)?))
        })?;
        pack::unpack(&shared, &payload)
    })
}

fn heads_query(filter: &Filter) -> (String, Vec<Value>) {
    let period = page::period(filter);
    let mut sql = format!(
        "SELECT id, first_at, last_at, count FROM audit INDEXED BY {}
         WHERE workspace = ? AND last_at >= ? AND last_at < ? AND first_at < ?",
        index_for(filter)
    );
    let mut values: Vec<Value> = vec![
        filter.workspace.clone().into(),
        period.start.into(),
        period.end.saturating_add(MAX_SPAN).into(),
        period.end.into(),
    ];
    let Filter { agent_id, status, operation, .. } = filter;
    for (column, wanted) in [("agent_id", agent_id), ("status", status), ("operation", operation)] {
        if let Some(wanted) = wanted {
            sql += &format!(" AND {column} = ?");
            values.push(wanted.clone().into());
        }
    }
    (sql + " ORDER BY last_at DESC, id DESC", values)
}

/// SQLite has no statistics here, and left to itself would scan by time. Most
/// entries are executed SELECTs, so any other status or operation narrows the most.
fn index_for(filter: &Filter) -> &'static str {
    match (filter.status.as_deref(), filter.operation.as_deref(), &filter.agent_id) {
        (Some(status), ..) if status != "executed" => "audit_status",
        (_, Some(operation), _) if operation != "SELECT" => "audit_operation",
        (.., Some(_)) => "audit_agent",
        (_, Some(_), _) => "audit_operation",
        (Some(_), ..) => "audit_status",
        (None, None, None) => "audit_time",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_filter_reads_in_order_from_its_own_index() {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(include_str!("format_1.sql")).unwrap();
        let some = || Some("x".to_owned());
        for (filter, index) in [
            (Filter::default(), "audit_time"),
            (Filter { agent_id: some(), ..Filter::default() }, "audit_agent"),
            (Filter { status: some(), ..Filter::default() }, "audit_status"),
            (Filter { operation: some(), ..Filter::default() }, "audit_operation"),
        ] {
            let (sql, values) = heads_query(&filter);
            let mut explain = db.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
            let steps = explain.query_map(params_from_iter(values), |row| row.get(3)).unwrap();
            let steps: Vec<String> = steps.map(Result::unwrap).collect();
            // A second step would be a sort.
            assert!(matches!(&steps[..], [only] if only.contains(index)), "{steps:?}");
        }
    }
}
