//! Runs pghold's own queries, each in its own transaction.

use std::time::Duration;

use async_trait::async_trait;

use super::session::{Bound, CopySink, OwnSession, Row, Session, SessionError};

const BEGIN: [&str; 3] =
    ["BEGIN", "SET LOCAL search_path = pg_catalog, pg_temp", "SET LOCAL statement_timeout = '10s'"];

/// Wraps each call in a transaction with a safe `search_path` and a statement timeout. The settings
/// are local to it, because a pooler may give the backend to another client afterwards.
pub struct Isolated(pub OwnSession);

impl Isolated {
    /// After an error, COMMIT rolls back.
    async fn end<T>(&mut self, result: Result<T, SessionError>) -> Result<T, SessionError> {
        let ended = self.0.batch(&["COMMIT"]).await;
        result.and_then(|value| ended.map(|()| value))
    }
}

#[async_trait]
impl Session for Isolated {
    fn server_version(&self) -> u32 {
        self.0.server_version()
    }

    fn lock_timeout(&self) -> Duration {
        self.0.lock_timeout()
    }

    async fn query(&mut self, sql: &str, params: &[&str]) -> Result<Vec<Row>, SessionError> {
        self.0.batch(&BEGIN).await?;
        let rows = self.0.query(sql, params).await;
        self.end(rows).await
    }

    async fn query_bound(&mut self, sql: &str, bound: &Bound) -> Result<Vec<Row>, SessionError> {
        self.0.batch(&BEGIN).await?;
        let rows = self.0.query_bound(sql, bound).await;
        self.end(rows).await
    }

    async fn batch(&mut self, statements: &[&str]) -> Result<(), SessionError> {
        let done = self.0.batch(&[&BEGIN, statements].concat()).await;
        self.end(done).await
    }

    async fn copy_out(&mut self, sql: &str, sink: &mut dyn CopySink) -> Result<(), SessionError> {
        self.0.batch(&BEGIN).await?;
        let done = self.0.copy_out(sql, sink).await;
        self.end(done).await
    }
}
