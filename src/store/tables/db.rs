//! What the tables need of a database.
//!
//! Queries are in the SQL that SQLite and Postgres share, with `?` or `?1` for
//! a value. A `Db` blocks, and is used only on a blocking thread.

use std::fmt;

use async_trait::async_trait;

use crate::store::error::StoreError;
use crate::store::ids::{ApprovalId, SnapshotId};

/// What a connection is wanted for. Slow kinds have connections of their own,
/// so that they never hold up an agent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// One quick query, outside any transaction.
    Read,
    /// Several queries in one snapshot.
    Search,
    /// The same, for exports and verification.
    Bulk,
    /// A transaction that survives a power cut.
    Write,
    /// A transaction that survives the death of the process.
    Append,
}

#[async_trait]
pub trait Engine: Send + Sync {
    async fn acquire(&self, access: Access) -> Result<DbHandle, StoreError>;
}

/// A connection, which goes back to its engine when dropped.
pub type DbHandle = Box<dyn AsRef<dyn Db> + Send>;

pub type Rows<'a> = dyn Iterator<Item = Result<Row, StoreError>> + 'a;

pub trait Db {
    fn begin(&self, access: Access) -> Result<(), StoreError>;

    /// Returns the number of rows changed.
    fn change(&self, sql: &str, values: &[Value]) -> Result<u64, StoreError>;

    fn all(&self, sql: &str, values: &[Value]) -> Result<Vec<Row>, StoreError>;

    /// Fetches rows only as `read` asks for them. Needs a transaction.
    fn stream(
        &self,
        sql: &str,
        values: &[Value],
        read: &mut dyn FnMut(&mut Rows<'_>),
    ) -> Result<(), StoreError>;

    /// Locks `name` until this transaction ends. Others that lock the same name wait.
    fn lock(&self, name: &[&str]) -> Result<(), StoreError>;

    /// Whether the node with this name is running on this store.
    fn is_running(&self, node: &str) -> Result<bool, StoreError>;

    /// Its planner has no statistics, and must be told which index to use.
    fn needs_hints(&self) -> bool;
}

impl dyn Db + '_ {
    /// Commits what `work` did, if it succeeds and `keep` agrees.
    pub fn transact<T>(
        &self,
        access: Access,
        work: impl FnOnce(&dyn Db) -> Result<T, StoreError>,
        keep: impl FnOnce(&T) -> bool,
    ) -> Result<T, StoreError> {
        if access == Access::Read {
            return work(self);
        }
        let mut open = RollbackGuard(Some(self));
        self.begin(access)?;
        let result = work(self)?;
        if keep(&result) {
            self.change("COMMIT", &[])?;
            open.0 = None;
        }
        Ok(result)
    }

    pub fn first(&self, sql: &str, values: &[Value]) -> Result<Option<Row>, StoreError> {
        Ok(self.all(sql, values)?.into_iter().next())
    }

    /// The first column of each row.
    pub fn column<T: FromValue>(&self, sql: &str, values: &[Value]) -> Result<Vec<T>, StoreError> {
        self.all(sql, values)?.iter_mut().map(Row::take).collect()
    }

    /// For a query that always gives one value.
    pub fn value<T: FromValue>(&self, sql: &str, values: &[Value]) -> Result<T, StoreError> {
        self.column(sql, values)?.pop().ok_or_else(damaged)
    }

    pub fn scan<T>(
        &self,
        sql: &str,
        values: &[Value],
        read: impl FnOnce(&mut Rows<'_>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let (mut read, mut result) = (Some(read), None);
        self.stream(sql, values, &mut |rows| result = read.take().map(|read| read(rows)))?;
        result.ok_or_else(damaged)?
    }

    /// The hint to put after a table's name so that it is read through this index. Empty if no
    /// hints are needed.
    pub fn index_hint(&self, index: &str) -> String {
        if self.needs_hints() { format!("INDEXED BY {index}") } else { String::new() }
    }
}

/// Rolls back when dropped, so that not even a panic leaves a transaction open.
struct RollbackGuard<'a>(Option<&'a dyn Db>);

impl Drop for RollbackGuard<'_> {
    fn drop(&mut self) {
        // It fails where an error has ended the transaction already, or the connection.
        let _ = self.0.map(|db| db.change("ROLLBACK", &[]));
    }
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
}

/// An array of [`Value`]s.
macro_rules! values {
    ($($value:expr),* $(,)?) => { [$($crate::store::tables::db::Value::from($value)),*] };
}
pub(in crate::store) use values;

macro_rules! conversions {
    ($($from:ty => $variant:ident),*) => {$(
        impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}
conversions!(i64 => Integer, u32 => Integer, bool => Integer, [u8; 32] => Bytes, &[u8] => Bytes);
conversions!(&str => Text, &String => Text, String => Text);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub trait FromValue: Sized {
    fn from_value(value: Value) -> Option<Self>;
}

macro_rules! from_value {
    ($($variant:ident => $to:ty),*) => {$(
        impl FromValue for $to {
            fn from_value(value: Value) -> Option<Self> {
                let Value::$variant(inner) = value else { return None };
                inner.try_into().ok()
            }
        }
    )*};
}
from_value!(Integer => i64, Integer => u32, Text => String, Bytes => Vec<u8>, Bytes => [u8; 32]);
from_value!(Text => ApprovalId, Text => SnapshotId);

/// Yields its columns once each, in order.
pub struct Row(pub std::vec::IntoIter<Value>);

impl Row {
    pub fn take<T: FromValue>(&mut self) -> Result<T, StoreError> {
        self.0.next().and_then(T::from_value).ok_or_else(damaged)
    }
}

pub fn damaged() -> StoreError {
    StoreError("a stored row is damaged".into())
}

/// A WHERE clause of the conditions that have a value, so that an index can serve it.
#[derive(Default)]
pub struct Conditions {
    terms: Vec<&'static str>,
    pub values: Vec<Value>,
}

impl Conditions {
    pub fn and(mut self, condition: &'static str, value: Option<impl Into<Value>>) -> Self {
        if let Some(value) = value {
            self.terms.push(condition);
            self.values.push(value.into());
        }
        self
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.terms.join(" AND "))
    }
}
