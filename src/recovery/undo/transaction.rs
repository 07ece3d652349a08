//! The undo's transaction. Every statement on a user's table runs as that table's owner.
//!
//! Storing a row, or just planning a query, can run one of the owner's functions. Under SET
//! ROLE that function could RESET ROLE. Inside a SECURITY DEFINER function it cannot, so each
//! statement runs in a temporary one that is dropped afterwards.
//!
//! The owner's functions may need the application's search path. So pghold's statements on rows
//! are parsed on the pinned path, and only executed on the application's.

use std::collections::{HashMap, HashSet};
use std::pin::pin;

use bytes::Bytes;
use futures_util::SinkExt;
use serde::Deserialize;
use tokio_postgres::SimpleQueryMessage;

use super::classify_error::{AS_OWNER, classify};
use super::error::UndoError;
use super::options::UndoOptions;
use super::safety_snapshot::SafetySnapshot;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::name::Name;
use crate::recovery::format::objects::Definition;
use crate::recovery::format::tables::{RowFile, TableLayout};
use crate::recovery::progress::Progress;
use crate::recovery::session::pinned::{self, SAVEPOINT};
use crate::recovery::session::query::{query_one, query_texts};
use crate::recovery::session::search_path::{self, Path, Schemas};
use crate::recovery::storage::folder::Folder;
use crate::recovery::storage::row_file::Reader;
use crate::sql::{quote_ident, quote_literal};
use crate::upstream::{OwnSession, Session};

pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE";

/// What an undo must remember from one definition to the next.
#[derive(Default)]
pub struct DefinitionState {
    /// Checks that were added NOT VALID, and are still to be validated.
    pub unvalidated: Vec<Definition>,
    /// The tables that hold exactly their saved rows.
    pub as_saved: Vec<Name>,
    /// The recreated tables into which later writes were merged. A forced undo discards those
    /// writes.
    pub merged: Vec<Name>,
    /// The objects that a forced undo could not recreate.
    pub left_out: HashSet<String>,
}

/// A role, with the search path for the functions that run on one of its tables.
pub struct Owner {
    pub role: String,
    path: Path,
}

pub struct UndoTransaction<'a> {
    pub session: &'a mut OwnSession,
    pub options: UndoOptions,
    pub role: String,
    pub database: String,
    /// The folder of the snapshot whose rows are being read.
    pub folder: &'a Folder,
    /// Receives what a forced undo overwrites.
    pub safety: Option<SafetySnapshot>,
    /// For the report of the statement that is being undone.
    pub notes: Vec<String>,
    /// What was not restored exactly.
    pub warnings: Vec<String>,
    /// Notes of the snapshot that have proved untrue.
    pub stale_notes: Vec<String>,
    pub definition_state: DefinitionState,
    /// Whether each foreign key held for the saved rows and the live ones, where that is known.
    pub foreign_keys: HashMap<String, bool>,
    /// From the step being undone: see `Constraints::checks` and `SnapshotStep::search_path`.
    pub mutable_checks: Option<Vec<String>>,
    pub agents_path: Vec<String>,
    /// A cache by role. Creating objects invalidates it.
    pub schemas: HashMap<String, Schemas>,
    progress: &'a Progress,
}

impl<'a> UndoTransaction<'a> {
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
            query_one(session, "SELECT current_user AS role, current_database() AS database", &[])
                .await?;
        Ok(Self {
            session,
            options,
            role,
            database,
            folder,
            safety: None,
            notes: Vec::new(),
            warnings: Vec::new(),
            stale_notes: Vec::new(),
            definition_state: DefinitionState::default(),
            foreign_keys: HashMap::new(),
            mutable_checks: None,
            agents_path: Vec::new(),
            schemas: HashMap::new(),
            progress,
        })
    }

    /// Loads the step's search path, and what it knows about constraints.
    pub fn start_step(&mut self, step: &SnapshotStep) {
        self.agents_path.clone_from(&step.search_path);
        self.mutable_checks = step.constraints.as_ref().map(|known| known.checks.clone());
        for (key, intact) in step.constraints.iter().flat_map(|known| &known.foreign_keys) {
            *self.foreign_keys.entry(key.clone()).or_insert(true) &= intact;
        }
    }

    pub fn server_version(&self) -> u32 {
        self.session.server_version()
    }

    pub fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    pub async fn schemas_of(&mut self, role: &str) -> Result<&Schemas, UndoError> {
        if !self.schemas.contains_key(role) {
            self.schemas.insert(role.to_owned(), Schemas::read(self.session, role).await?);
        }
        Ok(&self.schemas[role])
    }

    /// `role`, with the search path for its tables in `schema`.
    pub async fn owner(&mut self, role: &str, schema: &String) -> Result<Owner, UndoError> {
        let agents = self.agents_path.clone();
        let path = self.schemas_of(role).await?.for_functions(&[], Some(schema), &agents);
        Ok(Owner { role: role.to_owned(), path })
    }

    /// Runs a statement about `table` as `role`.
    pub async fn execute(&self, role: &str, table: &str, sql: &str) -> Result<(), UndoError> {
        self.execute_on(&Path::default(), role, table, sql).await
    }

    /// The same, with more schemas on the search path.
    pub async fn execute_on(
        &self,
        path: &Path,
        role: &str,
        table: &str,
        sql: &str,
    ) -> Result<(), UndoError> {
        let set = search_path::set(&path.schemas);
        let call = if role == self.role {
            format!("{set}; {sql}")
        } else {
            let body = "BEGIN EXECUTE $1; END";
            let function =
                format!("(text) RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS '{body}'");
            call_as(role, &function, &quote_literal(&format!("{set}; {sql}")))
        };
        let failed = |error| classify(table, &format!("{set}; {sql}"), path, error);
        self.run(&call).await.map(drop).map_err(failed)
    }

    /// Runs a query of one value that reads only pghold's temporary tables.
    pub async fn value(&self, table: &str, sql: &str) -> Result<Option<String>, UndoError> {
        self.run(sql).await.map_err(|error| classify(table, sql, &Path::default(), error))
    }

    /// Runs one INSERT, UPDATE or DELETE on a user's table.
    pub async fn write(&self, owner: &Owner, table: &str, sql: &str) -> Result<(), UndoError> {
        self.on_rows(owner, table, sql, "void").await.map(drop)
    }

    /// Runs a query of one value on a user's table.
    pub async fn read(
        &self,
        owner: &Owner,
        table: &str,
        sql: &str,
    ) -> Result<Option<String>, UndoError> {
        self.on_rows(owner, table, sql, "text").await
    }

    pub async fn analyze(&mut self, owner: &Owner, table: &str) -> Result<(), UndoError> {
        self.savepoint().await?;
        let analyzed =
            self.execute_on(&owner.path, &owner.role, table, &format!("ANALYZE {table}")).await;
        // An index's function may fail here. Missing statistics are no reason to fail the undo.
        self.keep_if_ok(analyzed).await.map(drop)
    }

    async fn on_rows(
        &self,
        Owner { role, path }: &Owner,
        table: &str,
        sql: &str,
        result: &str,
    ) -> Result<Option<String>, UndoError> {
        let function = format!(
            "() RETURNS {result} SECURITY DEFINER SET search_path = {} BEGIN ATOMIC {sql}; END",
            search_path::list(&path.schemas)
        );
        self.run(&call_as(role, &function, "")).await.map_err(|e| classify(table, sql, path, e))
    }

    /// Opens a savepoint, which `keep_if_ok` ends.
    pub async fn savepoint(&mut self) -> Result<(), UndoError> {
        Ok(SAVEPOINT.begin(self.session, &[]).await?)
    }

    /// Releases the savepoint on success. If Postgres refused the work, rolls back to it, which
    /// leaves the transaction usable. Any other failure is the outer error.
    pub async fn keep_if_ok<T>(
        &mut self,
        outcome: Result<T, UndoError>,
    ) -> Result<Result<T, UndoError>, UndoError> {
        match outcome {
            Ok(_) => SAVEPOINT.release(self.session).await?,
            Err(UndoError::Conflicts(_) | UndoError::Rejected(_)) => {
                SAVEPOINT.roll_back(self.session, &[]).await?
            }
            Err(error) => return Err(error),
        }
        Ok(outcome)
    }

    async fn run(&self, call: &str) -> Result<Option<String>, tokio_postgres::Error> {
        // The owner's code may have changed settings, or left a cursor to be run at commit.
        let sql = format!("{call};\nCLOSE ALL; {}", settings(self.session));
        let messages = self.session.client.simple_query(&sql).await?;
        Ok(messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.try_get(0).ok().flatten().map(str::to_owned),
            _ => None,
        }))
    }

    /// A deferred trigger would fire at the commit, with this connection's rights.
    pub async fn refuse_deferred_triggers(&mut self) -> Result<(), RecoveryError> {
        let probes = query_texts(self.session, include_str!("deferred_triggers.sql"), &[]).await?;
        Ok(self.session.client.batch_execute(&probes.join(";")).await?)
    }

    /// Streams a row file into a table that belongs to this connection's role.
    pub async fn copy_into_own(
        &mut self,
        layout: &TableLayout,
        encoding: &str,
        file: &RowFile,
    ) -> Result<(), UndoError> {
        let Owner { path, .. } = self.owner(&layout.owner, &layout.name.schema).await?;
        self.session.client.batch_execute(&search_path::set(&path.schemas)).await?;
        self.stream(&path, &layout.name.to_string(), &layout.target(), encoding, file).await?;
        Ok(self.run("").await.map(drop)?)
    }

    /// Streams a row file into a `target` that runs no user's code.
    pub async fn copy_in(
        &self,
        table: &str,
        target: &str,
        encoding: &str,
        file: &RowFile,
    ) -> Result<(), UndoError> {
        self.stream(&Path::default(), table, target, encoding, file).await
    }

    /// COPY from a client cannot run inside a function, so it has this connection's rights.
    async fn stream(
        &self,
        path: &Path,
        table: &str,
        target: &str,
        encoding: &str,
        file: &RowFile,
    ) -> Result<(), UndoError> {
        let sql = format!("COPY {target} FROM STDIN (ENCODING {})", quote_literal(encoding));
        let failed = |error| classify(table, &sql, path, error);
        let mut sink = pin!(self.session.client.copy_in::<_, Bytes>(&sql).await.map_err(failed)?);
        let mut reader = Reader::open(self.folder, file);
        while let Some(chunk) = reader.next().await? {
            self.progress.pass(&chunk);
            sink.send(chunk).await.map_err(failed)?;
        }
        sink.finish().await.map(drop).map_err(failed)
    }
}

/// SQL that creates a function with this signature and body, calls it as `role`, and drops it.
fn call_as(role: &str, function: &str, argument: &str) -> String {
    format!(
        "CREATE FUNCTION pg_temp.{AS_OWNER}{function};
         ALTER FUNCTION pg_temp.{AS_OWNER} OWNER TO {};
         SELECT pg_temp.{AS_OWNER}({argument});
         DROP FUNCTION pg_temp.{AS_OWNER}",
        quote_ident(role)
    )
}

fn settings(session: &OwnSession) -> String {
    format!("SET LOCAL client_encoding = 'UTF8'; {}", pinned::settings(session).join("; "))
}
