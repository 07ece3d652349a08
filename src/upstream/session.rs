//! A connection on which pghold runs statements of its own.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use tokio_postgres::types::{Format, IsNull, Kind, ToSql, Type, to_sql_checked};

const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// One result row, a value per column.
pub type Row = Vec<Option<String>>;

/// Reads rows whose one column is JSON.
pub fn from_json<T: DeserializeOwned>(rows: &[Row]) -> Result<Vec<T>, SessionError> {
    let values = rows.iter().filter_map(|row| row.first()?.as_deref());
    let parsed = values.map(serde_json::from_str).collect::<Result<_, _>>();
    parsed.map_err(|e| std::io::Error::other(format!("unexpected catalog data: {e}")).into())
}

/// The agent's connection, or one of pghold's own.
///
/// A transaction block is always open, so savepoints work, and an error aborts
/// it until a ROLLBACK TO. Strings are UTF-8 whatever `client_encoding` says.
/// On an agent's connection every setting and every unqualified name, operators
/// and types included, is under the agent's control.
#[async_trait]
pub trait Session: Send {
    /// `server_version_num`.
    fn server_version(&self) -> u32;

    /// How long a snapshot or an undo waits for a lock.
    fn lock_timeout(&self) -> Duration;

    /// Runs one statement. Every parameter and result column has type `text`.
    async fn query(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Row>, SessionError>;

    /// Runs one statement with the values that the agent bound. Result columns
    /// have type `text` or `json`.
    async fn query_bound(&mut self, sql: &str, bound: &Bound) -> Result<Vec<Row>, SessionError>;

    /// Runs statements in one round trip, up to the first error, and drops their rows.
    async fn batch(&mut self, statements: &[&str]) -> Result<(), SessionError>;

    /// Runs a COPY TO STDOUT and hands its bytes to `sink`, in chunks that need not end at a row.
    async fn copy_out(&mut self, sql: &str, sink: &mut dyn CopySink) -> Result<(), SessionError>;
}

#[async_trait]
pub trait CopySink: Send {
    async fn write(&mut self, chunk: Bytes) -> std::io::Result<()>;
}

/// The parameters of one Bind message.
#[derive(Clone, Debug, Default)]
pub struct Bound {
    pub parameters: Vec<Parameter>,
}

#[derive(Clone, Debug)]
pub struct Parameter {
    pub type_oid: u32,
    pub binary: bool,
    pub value: Option<Bytes>,
}

impl Parameter {
    pub fn sql_type(&self) -> Type {
        let unknown = || Type::new(String::new(), self.type_oid, Kind::Simple, String::new());
        Type::from_oid(self.type_oid).unwrap_or_else(unknown)
    }
}

/// Sends the client's bytes unchanged.
impl ToSql for Parameter {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.extend_from_slice(self.value.as_deref().unwrap_or_default());
        Ok(if self.value.is_some() { IsNull::No } else { IsNull::Yes })
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        if self.binary { Format::Binary } else { Format::Text }
    }

    to_sql_checked!();
}

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    /// Postgres answered with an error.
    #[error("{message}")]
    Server { code: String, message: String },
    /// The connection or the sink failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<tokio_postgres::Error> for SessionError {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.as_db_error() {
            Some(db) => {
                Self::Server { code: db.code().code().to_owned(), message: db.message().to_owned() }
            }
            None => Self::Io(std::io::Error::other(error)),
        }
    }
}

/// One of pghold's own connections. Whoever uses it as a `Session` opens the transaction.
pub struct OwnSession {
    pub client: tokio_postgres::Client,
    pub lock_timeout: Duration,
    /// Notified on a NOTIFY, a notice, and the end of the connection.
    pub news: Arc<Notify>,
    /// The backend's process ID.
    pub pid: i32,
    server_version: u32,
}

impl OwnSession {
    pub async fn new(client: tokio_postgres::Client) -> Result<Self, SessionError> {
        let row = client
            .query_typed_one(
                "SELECT pg_catalog.current_setting('server_version_num')::pg_catalog.int4,
                        pg_catalog.pg_backend_pid()",
                &[],
            )
            .await?;
        let server_version = row.try_get::<_, i32>(0)?.unsigned_abs();
        Ok(Self {
            client,
            lock_timeout: DEFAULT_LOCK_TIMEOUT,
            news: Arc::default(),
            pid: row.try_get(1)?,
            server_version,
        })
    }

    async fn texts(
        &self,
        sql: &str,
        params: Vec<(&(dyn ToSql + Sync), Type)>,
    ) -> Result<Vec<Row>, SessionError> {
        let rows = self.client.query_typed(sql, &params).await?;
        let text = |row: &tokio_postgres::Row, i: usize| {
            Ok(row.try_get::<_, Option<AnyText>>(i)?.map(|t| t.0))
        };
        rows.iter().map(|row| (0..row.len()).map(|i| text(row, i)).collect()).collect()
    }
}

/// Reads both `text` and `json`, whose binary format is just their text.
struct AnyText(String);

impl<'a> tokio_postgres::types::FromSql<'a> for AnyText {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(String::from_utf8(raw.to_vec())?))
    }

    fn accepts(ty: &Type) -> bool {
        matches!(*ty, Type::TEXT | Type::JSON)
    }
}

#[async_trait]
impl Session for OwnSession {
    fn server_version(&self) -> u32 {
        self.server_version
    }

    fn lock_timeout(&self) -> Duration {
        self.lock_timeout
    }

    async fn query(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Row>, SessionError> {
        self.texts(sql, params.iter().map(|p| (p as _, Type::TEXT)).collect()).await
    }

    async fn query_bound(&mut self, sql: &str, bound: &Bound) -> Result<Vec<Row>, SessionError> {
        self.texts(sql, bound.parameters.iter().map(|p| (p as _, p.sql_type())).collect()).await
    }

    async fn batch(&mut self, statements: &[&str]) -> Result<(), SessionError> {
        Ok(self.client.batch_execute(&statements.join("\n;")).await?)
    }

    async fn copy_out(&mut self, sql: &str, sink: &mut dyn CopySink) -> Result<(), SessionError> {
        let mut stream = std::pin::pin!(self.client.copy_out(sql).await?);
        while let Some(chunk) = stream.try_next().await? {
            sink.write(chunk).await?;
        }
        Ok(())
    }
}
