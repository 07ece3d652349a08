//! Opens the SQLite file with one writer and three readers, and implements [`Db`] on them.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ToSql, params_from_iter};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::file::{self, DATABASE, Lock};
use crate::store::change::ChangeFeed;
use crate::store::error::StoreError;
use crate::store::tables::db::{Access, Db, DbHandle, Engine, Row, Rows, Value};
use crate::store::tables::sql_store::SqlStore;

type Shared = Arc<Mutex<Connection>>;

struct Sqlite {
    reader: Shared,
    searcher: Shared,
    bulk_reader: Shared,
    writer: Shared,
    _lock: Arc<Lock>,
}

impl SqlStore {
    /// Opens the file in a locked folder, creating it if need be.
    pub(in crate::store) fn sqlite(folder: &Path, lock: Arc<Lock>) -> Result<Self, StoreError> {
        let share = |connection: Connection| {
            connection.set_prepared_statement_cache_capacity(64);
            Arc::new(Mutex::new(connection))
        };
        let path = folder.join(DATABASE);
        let engine = Sqlite {
            writer: share(file::open_writer(&path)?),
            reader: share(file::open_reader(&path)?),
            searcher: share(file::open_reader(&path)?),
            bulk_reader: share(file::open_reader(&path)?),
            _lock: lock,
        };
        Ok(Self {
            engine: Arc::new(engine),
            node: String::new(),
            feed: ChangeFeed::new(),
            engine_announces: false,
        })
    }
}

struct LockedConnection(OwnedMutexGuard<Connection>);

impl AsRef<dyn Db> for LockedConnection {
    fn as_ref(&self) -> &(dyn Db + 'static) {
        &*self.0
    }
}

#[async_trait]
impl Engine for Sqlite {
    async fn acquire(&self, access: Access) -> Result<DbHandle, StoreError> {
        let connection = match access {
            Access::Read => &self.reader,
            Access::Search => &self.searcher,
            Access::Bulk => &self.bulk_reader,
            Access::Write | Access::Append => &self.writer,
        };
        Ok(Box::new(LockedConnection(Arc::clone(connection).lock_owned().await)))
    }
}

impl Db for Connection {
    fn begin(&self, access: Access) -> Result<(), StoreError> {
        Ok(self.execute_batch(match access {
            Access::Write => "PRAGMA synchronous = FULL; BEGIN IMMEDIATE",
            Access::Append => "PRAGMA synchronous = NORMAL; BEGIN IMMEDIATE",
            Access::Read | Access::Search | Access::Bulk => "BEGIN",
        })?)
    }

    fn change(&self, sql: &str, values: &[Value]) -> Result<u64, StoreError> {
        Ok(self.prepare_cached(sql)?.execute(params_from_iter(values))? as u64)
    }

    fn all(&self, sql: &str, values: &[Value]) -> Result<Vec<Row>, StoreError> {
        (self as &dyn Db).scan(sql, values, |rows| rows.collect())
    }

    fn stream(
        &self,
        sql: &str,
        values: &[Value],
        read: &mut dyn FnMut(&mut Rows<'_>),
    ) -> Result<(), StoreError> {
        let mut statement = self.prepare_cached(sql)?;
        let columns = statement.column_count();
        read(&mut statement.query_and_then(params_from_iter(values), |row| {
            let values = (0..columns).map(|column| row.get_ref(column).map(owned));
            Ok(Row(values.collect::<Result<Vec<_>, _>>()?.into_iter()))
        })?);
        Ok(())
    }

    fn lock(&self, _: &[&str]) -> Result<(), StoreError> {
        Ok(())
    }

    /// The folder's lock keeps out every node but this one, which has no name.
    fn is_running(&self, node: &str) -> Result<bool, StoreError> {
        Ok(node.is_empty())
    }

    fn needs_hints(&self) -> bool {
        true
    }
}

/// A value of a kind that pghold never stores becomes null, which the caller reports as damage.
fn owned(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Text(text) => str::from_utf8(text).ok().into(),
        ValueRef::Blob(bytes) => bytes.into(),
        ValueRef::Null | ValueRef::Real(_) => Value::Null,
    }
}

impl ToSql for Value {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(place)
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self(format!("{DATABASE}: {error}"))
    }
}
