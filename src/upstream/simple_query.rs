//! Simple queries for the checks on a new connection, whether it is a client's or pghold's own.

use async_trait::async_trait;
use tokio_postgres::SimpleQueryMessage;

use super::session::{OwnSession, SessionError};

/// A connection that is logged in, and in no transaction.
#[async_trait]
pub trait SimpleQuery: Send {
    /// The last row of a simple query, with a NULL as an empty string.
    async fn last_row(&mut self, sql: &str) -> Result<Vec<String>, SessionError>;

    async fn backend_pid(&mut self) -> Result<String, SessionError> {
        Ok(self.last_row("SELECT pg_catalog.pg_backend_pid()").await?.concat())
    }
}

#[async_trait]
impl SimpleQuery for OwnSession {
    async fn last_row(&mut self, sql: &str) -> Result<Vec<String>, SessionError> {
        let values = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or_default().to_owned()).collect())
            }
            _ => None,
        };
        Ok(self.client.simple_query(sql).await?.iter().rev().find_map(values).unwrap_or_default())
    }
}
