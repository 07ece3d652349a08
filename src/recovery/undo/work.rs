//! The undo's transaction, and the one way in which it touches a user's table: as its owner.
//!
//! Storing a row, or just planning a query, can run a function of the owner's.
//! Under SET ROLE that function could RESET ROLE. In a SECURITY DEFINER function
//! it cannot, so each statement runs in one that is made for it and then dropped.

use std::ops::RangeBounds;
use std::pin::pin;

use bytes::Bytes;
use futures_util::SinkExt;
use serde::Deserialize;
use tokio_postgres::SimpleQueryMessage;

use super::safety::Safety;
use crate::catalog::OwnSession;
use crate::recovery::manifest::{Definition, Objects, Phase, RowFile};
use crate::recovery::pinned::{SETTINGS, ask_one, lock_timeout, texts};
use crate::recovery::row_file::Reader;
use crate::recovery::storage::Folder;
use crate::recovery::{Conflict, Progress, RecoveryError, UndoError, UndoOptions};
use crate::sql::{quote_ident, quote_literal};

const EXECUTE: &str = "BEGIN EXECUTE $1; RETURN NULL; END";
const QUERY: &str = "DECLARE answer text; BEGIN EXECUTE $1 INTO answer; RETURN answer; END";

pub struct Work<'a> {
    pub session: &'a mut OwnSession,
    pub options: UndoOptions,
    pub role: String,
    pub database: String,
    /// Of the snapshot whose rows are being read.
    pub folder: &'a Folder,
    /// Takes what a forced undo overwrites.
    pub safety: Option<Safety>,
    /// For the report of the statement that is being undone.
    pub notes: Vec<String>,
    progress: &'a Progress,
}

impl<'a> Work<'a> {
    pub async fn begin(
        session: &'a mut OwnSession,
        folder: &'a Folder,
        options: UndoOptions,
        progress: &'a Progress,
    ) -> Result<Self, UndoError> {
        #[derive(Deserialize)]
        struct Who {
            role: String,
            database: String,
        }
        session.client.batch_execute(&settings(session)).await?;
        let Who { role, database } =
            ask_one(session, "SELECT current_user AS role, current_database() AS database", &[])
                .await?;
        Ok(Self {
            session,
            options,
            role,
            database,
            folder,
            safety: None,
            notes: Vec::new(),
            progress,
        })
    }

    /// Runs a statement about `table` as `role`.
    pub async fn execute(&self, role: &str, table: &str, sql: &str) -> Result<(), UndoError> {
        self.run(role, EXECUTE, sql).await.map(drop).map_err(|error| blame(table, error))
    }

    /// Runs a query of one value as `role`.
    pub async fn value(
        &self,
        role: &str,
        table: &str,
        sql: &str,
    ) -> Result<Option<String>, UndoError> {
        self.run(role, QUERY, sql).await.map_err(|error| blame(table, error))
    }

    pub async fn define(
        &self,
        objects: &Objects,
        phases: impl RangeBounds<Phase>,
    ) -> Result<(), UndoError> {
        for Definition { role, relation, sql, .. } in objects.phases(phases).collect::<Vec<_>>() {
            self.execute(role.as_ref().unwrap_or(&self.role), relation, sql).await?;
        }
        Ok(())
    }

    async fn run(
        &self,
        role: &str,
        body: &str,
        sql: &str,
    ) -> Result<Option<String>, tokio_postgres::Error> {
        let call = if role == self.role {
            sql.to_owned()
        } else {
            format!(
                "CREATE FUNCTION pg_temp.pghold_as_owner(text) RETURNS text
                     LANGUAGE plpgsql SECURITY DEFINER AS '{body}';
                 ALTER FUNCTION pg_temp.pghold_as_owner OWNER TO {};
                 SELECT pg_temp.pghold_as_owner({});
                 DROP FUNCTION pg_temp.pghold_as_owner",
                quote_ident(role),
                quote_literal(sql)
            )
        };
        // The owner's code may have changed settings, or left a cursor to be run at commit.
        let messages = self
            .session
            .client
            .simple_query(&format!("{call};\nCLOSE ALL; {}", settings(self.session)))
            .await?;
        Ok(messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten().map(str::to_owned),
            _ => None,
        }))
    }

    /// A deferred trigger would fire at the commit, with this connection's rights.
    pub async fn refuse_deferred_triggers(&mut self) -> Result<(), RecoveryError> {
        let probes = texts(self.session, include_str!("deferred_triggers.sql"), &[]).await?;
        Ok(self.session.client.batch_execute(&probes.join(";")).await?)
    }

    /// Streams a row file into `target`, with this connection's own rights.
    pub async fn copy_in(
        &self,
        table: &str,
        target: &str,
        encoding: &str,
        file: &RowFile,
    ) -> Result<(), UndoError> {
        let failed = |error| blame(table, error);
        let sql = format!("COPY {target} FROM STDIN (ENCODING {})", quote_literal(encoding));
        let mut sink = pin!(self.session.client.copy_in::<_, Bytes>(&sql).await.map_err(failed)?);
        let mut reader = Reader::open(self.folder, file);
        while let Some(chunk) = reader.next().await? {
            self.progress.pass(&chunk);
            sink.send(chunk).await.map_err(failed)?;
        }
        sink.finish().await.map(drop).map_err(failed)
    }
}

fn settings(session: &OwnSession) -> String {
    format!(
        "SET LOCAL client_encoding = 'UTF8'; {}; {}",
        SETTINGS.join("; "),
        lock_timeout(session)
    )
}

/// An error that says the data or the schema no longer fits is a conflict.
fn blame(table: &str, error: tokio_postgres::Error) -> UndoError {
    let misfit = |code: &str| {
        code != "42501"
            && ["22", "23", "2B", "3F", "42"].iter().any(|class| code.starts_with(class))
    };
    match error.as_db_error() {
        Some(db) if misfit(db.code().code()) => {
            let detail = db.detail().map(|detail| format!(": {detail}")).unwrap_or_default();
            let message = format!("{}{detail}", db.message());
            UndoError::Conflicts(vec![Conflict { table: table.to_owned(), message }])
        }
        _ => error.into(),
    }
}

pub fn unless_conflicts(conflicts: Vec<Conflict>) -> Result<(), UndoError> {
    if conflicts.is_empty() { Ok(()) } else { Err(UndoError::Conflicts(conflicts)) }
}
