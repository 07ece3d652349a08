//! Snapshots and undo against real Postgres, with pg_dump as the oracle.

mod conflicts;
mod drops;
mod failing_store;
mod lossless_ddl;
mod objects;
mod refusals;
mod rights;
mod rows;
mod sessions;
mod sharing;
mod storage;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::catalog;
use crate::risk::{self, Assessment};
use crate::sql::{Script, Syntax};
use crate::store::SnapshotId;
use crate::test_postgres::{self, Database};
use crate::upstream::{OwnSession, Session};

const OWNER: &str = "owner";
const SUPERUSER: &str = "postgres";

impl Recovery {
    async fn undo(
        &self,
        session: &mut OwnSession,
        id: &SnapshotId,
        options: UndoOptions,
    ) -> Result<UndoReport, UndoError> {
        let (ids, progress) = (std::slice::from_ref(id), Progress::default());
        self.prepare_undo(session, ids, options, None, &progress).await?.finish(session).await
    }
}

struct Fixture {
    db: Database<'static>,
    recovery: Recovery,
    folder: tempfile::TempDir,
}

impl Fixture {
    fn new(setup: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let recovery = Recovery::open(&folder.path().join("snapshots")).unwrap();
        Self { db: test_postgres::shared().database(setup), recovery, folder }
    }

    async fn session(&self, role: &str) -> OwnSession {
        OwnSession::new(self.db.connect(role).await).await.unwrap()
    }

    async fn begin(&self, role: &str) -> OwnSession {
        let mut session = self.session(role).await;
        session.batch(&["BEGIN"]).await.unwrap();
        session
    }

    /// Takes the preview of one statement.
    async fn capture(
        &self,
        session: &mut OwnSession,
        sql: &str,
    ) -> Result<SnapshotId, RecoveryError> {
        let id = SnapshotId::random().unwrap();
        let assessment = assess(session, sql).await;
        self.recovery.capture(session, &id, &[(&assessment).into()]).await?;
        Ok(id)
    }

    /// Takes a statement from preview to commit, as the gate does.
    async fn run(&self, role: &str, sql: &str) -> SnapshotId {
        self.run_on(&mut self.session(role).await, sql).await
    }

    async fn run_on(&self, session: &mut OwnSession, sql: &str) -> SnapshotId {
        session.batch(&["BEGIN"]).await.unwrap();
        let id = self.capture(session, sql).await.unwrap();
        execute(&mut self.recovery.record(&id), session, sql).await.unwrap();
        session.batch(&["COMMIT"]).await.unwrap();
        id
    }

    async fn undo_with(
        &self,
        role: &str,
        id: &SnapshotId,
        options: UndoOptions,
    ) -> Result<UndoReport, UndoError> {
        self.recovery.undo(&mut self.session(role).await, id, options).await
    }

    async fn undo(&self, id: &SnapshotId) -> Result<UndoReport, UndoError> {
        self.undo_with(OWNER, id, UndoOptions::default()).await
    }

    /// Runs and undoes each statement, as the plain owner and as a superuser.
    async fn round_trips(&self, statements: &[&str]) {
        let original = self.db.dump();
        for role in [OWNER, SUPERUSER] {
            let mut session = self.session(role).await;
            for sql in statements {
                let id = self.run_on(&mut session, sql).await;
                let report = self.recovery.undo(&mut session, &id, UndoOptions::default()).await;
                let report = report.unwrap_or_else(|error| panic!("{sql} as {role}: {error:?}"));
                assert!(!report.tables.is_empty(), "{sql} changed nothing");
                assert_same(&original, &self.db.dump(), &format!("{sql} as {role}"));
            }
        }
    }

    /// Why a statement's preview is refused. Checks that the refusal leaves no trace.
    async fn refusal(&self, role: &str, sql: &str) -> String {
        let mut session = self.begin(role).await;
        let stored = self.files();
        let error = self.capture(&mut session, sql).await.expect_err(sql);
        assert_eq!(self.files(), stored);
        session.batch(&["SELECT 1", "ROLLBACK"]).await.unwrap();
        error.to_string()
    }

    fn path(&self, id: &SnapshotId) -> PathBuf {
        self.folder.path().join("snapshots").join(id.as_str())
    }

    fn files(&self) -> Vec<PathBuf> {
        let list =
            |folder: PathBuf| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> = list(self.folder.path().join("snapshots")).flat_map(list).collect();
        files.sort();
        files
    }

    fn row_files(&self) -> Vec<PathBuf> {
        self.files()
            .into_iter()
            .filter(|path| path.extension().is_some_and(|e| e == "zst"))
            .collect()
    }
}

async fn assess(session: &mut OwnSession, sql: &str) -> Assessment {
    let script = Script::parse(sql.as_bytes(), Syntax::default()).unwrap();
    let written = risk::assess(&script.statements[0]);
    let code = catalog::code_map(session).await.unwrap();
    let (mut assessment, facts) =
        catalog::reach_through_code(session, &code, &written, &[], None).await.unwrap();
    risk::refine(&mut assessment, facts, &risk::Limits::default());
    assessment
}

async fn execute(
    recording: &mut Recording<'_>,
    session: &mut OwnSession,
    sql: &str,
) -> Result<(), RecoveryError> {
    let assessment = assess(session, sql).await;
    lock(session, &(&assessment).into()).await?;
    recording.before(session, &(&assessment).into()).await?;
    session.batch(&[sql]).await?;
    recording.after(session).await
}

#[track_caller]
fn assert_same(expected: &str, actual: &str, context: &str) {
    let only_in = |a: &str, b: &str| {
        a.lines()
            .filter(|line| !b.lines().any(|other| other == *line))
            .collect::<Vec<_>>()
            .join("\n")
    };
    assert!(
        expected == actual,
        "{context}: the dumps differ\nlost:\n{}\ngained:\n{}",
        only_in(expected, actual),
        only_in(actual, expected)
    );
}

#[track_caller]
fn assert_says(text: impl std::fmt::Display, words: &str) {
    assert!(text.to_string().contains(words), "expected {words:?} in: {text}");
}

/// Roles belong to the whole server, so each test names its own.
fn create_role(name: &str) {
    let db = Database { cluster: test_postgres::shared(), name: "postgres".into() };
    db.sql_as_superuser(&format!(
        "CREATE ROLE {name} LOGIN PASSWORD '{}'",
        test_postgres::PASSWORD
    ));
}
