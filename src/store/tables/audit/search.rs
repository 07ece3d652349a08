//! Finds audit entries by a filter, always through one index.

use super::read::{pack, read_span};
use crate::store::entry::{Entry, Filter};
use crate::store::error::StoreError;
use crate::store::pack::MAX_SPAN;
use crate::store::page::{self, Cursor, PackHeader};
use crate::store::tables::db::{Db, Row, Value, values};

/// How many rows of each index to sample, to find the most selective.
const SAMPLE_ROWS: u32 = 500;

pub fn entries(db: &dyn Db, filter: &Filter) -> Result<Vec<Entry<'static>>, StoreError> {
    let Query { sql, values } = Query::page(db, filter)?;
    db.scan(&sql, &values, |rows| page::cut(filter, rows.map(header), |id| pack(db, id)?.entries()))
}

pub fn export(
    db: &dyn Db,
    filter: &Filter,
    cursor: Option<Cursor>,
) -> Result<(Vec<Entry<'static>>, Option<Cursor>), StoreError> {
    let newest = || db.value("SELECT coalesce(max(id), 0) FROM audit", &[]);
    let cursor = cursor.map_or_else(|| newest().map(Cursor::up_to), Ok)?;
    let mut query = Query::matching(db, filter, cursor.last_at)?;
    query.sql += " AND (last_at > ? OR id > ?) AND id <= ? ORDER BY last_at, id";
    query.values.extend(values![cursor.last_at, cursor.id, cursor.newest_id]);
    db.scan(&query.sql, &query.values, |rows| {
        page::batch(filter, cursor, rows.map(header), |id| pack(db, id)?.entries())
    })
}

fn header(row: Result<Row, StoreError>) -> Result<PackHeader, StoreError> {
    let mut row = row?;
    Ok(PackHeader { id: row.take()?, span: read_span(&mut row)? })
}

/// A column that must have a value, and the index that starts with it.
struct Condition<'a> {
    sql: &'static str,
    index: &'static str,
    value: &'a str,
}

pub struct Query {
    pub sql: String,
    pub values: Vec<Value>,
}

impl Query {
    pub fn page(db: &dyn Db, filter: &Filter) -> Result<Self, StoreError> {
        let mut query = Self::matching(db, filter, i64::MIN)?;
        query.sql += " ORDER BY last_at DESC, id DESC";
        Ok(query)
    }

    /// The packs that match, and end no earlier than `since`.
    fn matching(db: &dyn Db, filter: &Filter, since: i64) -> Result<Self, StoreError> {
        let conditions = [
            // The second term lets the planner use the partial index.
            ("approval_id = ? AND approval_id <> ''", "audit_approval", &filter.approval_id),
            ("agent_id = ?", "audit_agent", &filter.agent_id),
            ("event = ?", "audit_event", &filter.event),
            ("status = ?", "audit_status", &filter.status),
            ("operation = ?", "audit_operation", &filter.operation),
        ];
        let conditions: Vec<_> = (conditions.into_iter())
            .filter_map(|(sql, index, value)| {
                Some(Condition { sql, index, value: value.as_ref()? })
            })
            .collect();

        // The most selective index is the one whose sample reaches furthest back in time.
        let mut sparsest = (Some(i64::MAX), conditions.first().map_or("audit_time", |c| c.index));
        for condition in conditions.iter().filter(|_| conditions.len() > 1 && db.needs_hints()) {
            let only = std::slice::from_ref(condition);
            let Self { sql, values } =
                Self::using_index(&db.index_hint(condition.index), "last_at", filter, since, only);
            let sql = format!("{sql} ORDER BY last_at DESC LIMIT 1 OFFSET {SAMPLE_ROWS}");
            sparsest = sparsest.min((db.column(&sql, &values)?.pop(), condition.index));
        }

        let columns = "id, first_at, last_at, count";
        let mut query =
            Self::using_index(&db.index_hint(sparsest.1), columns, filter, since, &conditions);
        query.sql += " AND first_at < ?";
        query.values.push(page::period(filter).end.into());
        Ok(query)
    }

    fn using_index(
        hint: &str,
        columns: &str,
        filter: &Filter,
        since: i64,
        conditions: &[Condition<'_>],
    ) -> Self {
        let period = page::period(filter);
        let mut sql = format!(
            "SELECT {columns} FROM audit {hint}
             WHERE workspace = ? AND last_at >= ? AND last_at < ?"
        );
        let mut values: Vec<Value> = vec![
            filter.workspace.clone().into(),
            period.start.max(since).into(),
            period.end.saturating_add(MAX_SPAN).into(),
        ];
        for condition in conditions {
            sql += &format!(" AND {}", condition.sql);
            values.push(condition.value.to_owned().into());
        }
        Self { sql, values }
    }
}
