//! One connection to the state database, as a blocking [`Db`].

use std::error::Error;
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::BytesMut;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio_postgres::Client;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

use crate::store::error::StoreError;
use crate::store::tables::db::{Access, Db, Row, Rows, Value, values};
use crate::upstream::{Pooling, SHARED_BACKENDS, SessionError, USE_SESSION_MODE, Upstream};

/// A running node holds this advisory lock. It is shared, so that a lost connection which still
/// holds it does not stop the node from taking it again.
pub(super) const NODE_LOCK_KEY: &str = "hashtextextended('node ' || ?, 0)";

/// The first and the largest FETCH size. Each FETCH is twice the one before.
const FETCH: (usize, usize) = (128, 1024);

pub struct Connection {
    client: Arc<Client>,
    pub news: Arc<Notify>,
    /// Drives the socket, whichever thread asks.
    runtime: Handle,
    /// How long an answer may take before the server counts as lost.
    timeout: Duration,
    lost: AtomicBool,
}

pub fn failed(cause: impl Display) -> StoreError {
    StoreError(format!("the state database: {cause}"))
}

impl Connection {
    pub async fn open(url: Upstream, node: String, timeout: Duration) -> Result<Self, StoreError> {
        let opened = async {
            let (mut session, way) = url.examine(url.database()).await?;
            // Check for a pooler before setting anything: the settings need a backend that
            // stays this node's.
            if url.pooling_of(&mut session, way.pooled, url.database()).await? == Pooling::Shared {
                let why = format!(
                    "it is {SHARED_BACKENDS}, and the state needs LISTEN and advisory locks. \
                     {USE_SESSION_MODE}"
                );
                return Err(std::io::Error::other(why).into());
            }
            session.client.batch_execute(include_str!("settings.sql")).await?;
            let name = "SELECT set_config('pghold.node', $1, false)";
            session.client.query_typed(name, &[(&node, Type::TEXT)]).await?;
            Ok::<_, SessionError>(session)
        };
        let opened = tokio::time::timeout(timeout, opened).await.map_err(|_| timed_out(timeout))?;
        let session =
            opened.map_err(|cause| failed(format!("cannot connect to {url}: {cause}")))?;
        Ok(Self {
            client: Arc::new(session.client),
            news: session.news,
            runtime: Handle::current(),
            timeout,
            lost: false.into(),
        })
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(Relaxed) || self.client.is_closed()
    }

    /// Runs several statements that have no values.
    pub fn script(&self, sql: &str) -> Result<(), StoreError> {
        let (client, sql) = (Arc::clone(&self.client), sql.to_owned());
        self.wait(async move { client.batch_execute(&sql).await })
    }

    fn wait<T: Send + 'static>(
        &self,
        answer: impl Future<Output = Result<T, tokio_postgres::Error>> + Send + 'static,
    ) -> Result<T, StoreError> {
        if self.is_lost() {
            return Err(failed("the connection was lost"));
        }
        let timeout = self.timeout;
        let task = self.runtime.spawn(async move { tokio::time::timeout(timeout, answer).await });
        let Ok(answer) = self.runtime.block_on(task).map_err(failed)? else {
            self.lost.store(true, Relaxed);
            return Err(timed_out(timeout));
        };
        answer.map_err(|error| failed(SessionError::from(error)))
    }
}

fn timed_out(timeout: Duration) -> StoreError {
    failed(format!("no answer in {} seconds", timeout.as_secs()))
}

impl Db for Connection {
    fn begin(&self, access: Access) -> Result<(), StoreError> {
        self.script(match access {
            Access::Write => "BEGIN",
            Access::Append => "BEGIN; SET LOCAL synchronous_commit = off",
            Access::Read | Access::Search | Access::Bulk => {
                "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
            }
        })
    }

    fn change(&self, sql: &str, values: &[Value]) -> Result<u64, StoreError> {
        let (client, sql, values) = (Arc::clone(&self.client), numbered(sql), values.to_vec());
        self.wait(async move { client.execute_typed(&sql, &typed(&values)).await })
    }

    fn all(&self, sql: &str, values: &[Value]) -> Result<Vec<Row>, StoreError> {
        let (client, sql, values) = (Arc::clone(&self.client), numbered(sql), values.to_vec());
        self.wait(async move {
            let read = |row: &tokio_postgres::Row| {
                let values: Result<Vec<_>, _> = (0..row.len()).map(|i| row.try_get(i)).collect();
                Ok(Row(values?.into_iter()))
            };
            client.query_typed(&sql, &typed(&values)).await?.iter().map(read).collect()
        })
    }

    fn stream(
        &self,
        sql: &str,
        values: &[Value],
        read: &mut dyn FnMut(&mut Rows<'_>),
    ) -> Result<(), StoreError> {
        self.change(&format!("DECLARE scan NO SCROLL CURSOR FOR {sql}"), values)?;
        let (mut page, mut next) = (Vec::new().into_iter(), Some(FETCH.0));
        read(&mut std::iter::from_fn(|| {
            if page.len() == 0 {
                let size = next.take()?;
                page = match self.all(&format!("FETCH {size} FROM scan"), &[]) {
                    Ok(rows) => rows.into_iter(),
                    Err(error) => return Some(Err(error)),
                };
                next = (page.len() == size).then_some(FETCH.1.min(2 * size));
            }
            page.next().map(Ok)
        }));
        // If the reader failed, this fails too. Ignore it so as not to hide that error.
        let _ = self.script("CLOSE scan");
        Ok(())
    }

    fn lock(&self, name: &[&str]) -> Result<(), StoreError> {
        let sql = "SELECT pg_advisory_xact_lock(hashtextextended(?, 0))";
        self.change(sql, &values![name.join(" ")]).map(drop)
    }

    fn is_running(&self, node: &str) -> Result<bool, StoreError> {
        is_running(self, node)
    }

    fn needs_hints(&self) -> bool {
        false
    }
}

/// Rewrites `?` and `?1` as `$1`. No query has a question mark in a literal.
fn numbered(sql: &str) -> String {
    let mut parts = sql.split('?');
    let mut numbered = parts.next().unwrap_or_default().to_owned();
    for (number, part) in (1..).zip(parts) {
        let _ = match part.starts_with(|c: char| c.is_ascii_digit()) {
            true => write!(numbered, "${part}"),
            false => write!(numbered, "${number}{part}"),
        };
    }
    numbered
}

fn typed(values: &[Value]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    let type_of = |value: &Value| match value {
        Value::Null => Type::UNKNOWN,
        Value::Integer(_) => Type::INT8,
        Value::Text(_) => Type::TEXT,
        Value::Bytes(_) => Type::BYTEA,
    };
    values.iter().map(|value| (value as _, type_of(value))).collect()
}

/// Postgres text cannot hold NUL. So NUL is stored as U+0001 and `0`, and U+0001 as U+0001 and `1`.
impl ToSql for Value {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match self {
            Self::Null => return Ok(IsNull::Yes),
            Self::Integer(number) => out.extend_from_slice(&number.to_be_bytes()),
            Self::Text(text) => {
                out.extend_from_slice(
                    text.replace('\x01', "\x011").replace('\0', "\x010").as_bytes(),
                );
            }
            Self::Bytes(bytes) => out.extend_from_slice(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl FromSql<'_> for Value {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(match *kind {
            Type::INT8 => i64::from_sql(kind, raw)?.into(),
            Type::BOOL => bool::from_sql(kind, raw)?.into(),
            Type::TEXT => {
                str::from_utf8(raw)?.replace("\x010", "\0").replace("\x011", "\x01").into()
            }
            _ => raw.into(),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, Box<dyn Error + Sync + Send>> {
        Ok(Self::Null)
    }

    fn accepts(kind: &Type) -> bool {
        matches!(*kind, Type::INT8 | Type::BOOL | Type::TEXT | Type::BYTEA)
    }
}

pub fn is_running(db: &dyn Db, node: &str) -> Result<bool, StoreError> {
    let sql = format!(
        "SELECT count(*) FROM pg_locks
         WHERE locktype = 'advisory' AND objsubid = 1
           AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
           AND (classid::int8 << 32) | objid::int8 = {NODE_LOCK_KEY}"
    );
    Ok(db.value::<i64>(&sql, &values![node])? > 0)
}
