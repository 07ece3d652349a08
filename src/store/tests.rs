//! What every back end must do. These tests see only the `Store` interface.

use std::time::Duration;

use jiff::Timestamp;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use tempfile::TempDir;

use super::*;
use crate::risk::RiskLevel;
use crate::test_postgres::{self, Database};
use crate::upstream::Upstream;

/// A place for a store, which outlives the stores opened on it.
pub enum Backend {
    Sqlite(TempDir),
    Postgres(Database<'static>),
}

impl Backend {
    pub fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    pub fn postgres() -> Self {
        Self::Postgres(test_postgres::shared().database(""))
    }

    /// In Postgres, as a new node.
    pub async fn open(&self) -> Box<dyn Store> {
        Box::new(match self {
            Self::Sqlite(folder) => SqlStore::in_folder(folder.path()).unwrap(),
            Self::Postgres(database) => {
                let url = Upstream::parse(&database.url("owner")).unwrap();
                SqlStore::postgres(&url, Some(&random_code().unwrap()), None).await.unwrap()
            }
        })
    }

    /// Makes every write of an audit entry or a strike fail, as a full disk would; or mends that.
    pub fn break_writes(&self, broken: bool) {
        for table in ["audit", "strikes"] {
            match self {
                Self::Sqlite(folder) => {
                    let db = rusqlite::Connection::open(folder.path().join("state.db")).unwrap();
                    let fail = "BEGIN SELECT RAISE(FAIL, 'disk is full'); END";
                    let sql = match broken {
                        true => {
                            format!("CREATE TRIGGER no_{table} BEFORE INSERT ON {table} {fail}")
                        }
                        false => format!("DROP TRIGGER no_{table}"),
                    };
                    db.execute_batch(&sql).unwrap();
                }
                Self::Postgres(database) => {
                    let change = match broken {
                        true => "ADD CONSTRAINT no_room CHECK (false) NOT VALID",
                        false => "DROP CONSTRAINT no_room",
                    };
                    database.sql(&format!("ALTER TABLE pghold.{table} {change}"));
                }
            }
        }
    }
}

/// Makes two tests of each `async fn(Backend)`, one for each back end.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod on_sqlite {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::Backend::sqlite()).await;
            })*
        }
        mod on_postgres {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::Backend::postgres()).await;
            })*
        }
    };
}
pub(crate) use on_both;

/// The virtual clock.
pub fn at(second: i64) -> Timestamp {
    Timestamp::from_second(1_700_000_000 + second).unwrap()
}

pub fn agent(id: &str) -> Agent {
    Agent { id: id.into(), workspace: "default".into() }
}

pub fn request(agent: &str, sql: &str) -> Request {
    Request {
        workspace: "default".into(),
        agent_id: agent.into(),
        server: "127.0.0.1:5432".into(),
        identity: None,
        database: "shop".into(),
        sql: sql.into(),
        parameters: vec![Some("1".into()), None],
        fingerprint: sql.into(),
        operation: "DROP TABLE".into(),
        risk_level: RiskLevel::Critical,
        reasons: vec!["drops a table".into()],
        impact: Impact::default(),
        snapshot_id: Some(SnapshotId::random().unwrap()),
        snapshot_later: false,
        shape: sql.replace(|c: char| c.is_ascii_digit(), ""),
        context: None,
    }
}

pub fn everything() -> Filter {
    Filter { workspace: "default".into(), limit: usize::MAX, ..Filter::default() }
}

pub fn pending(sql: &str) -> Approval {
    Approval::new(request("bot", sql), at(0), at(300)).unwrap()
}

pub fn event(name: &str) -> Pack {
    let entry =
        Entry { at: at(0), workspace: "default".into(), event: name.into(), ..Entry::default() };
    Pack::single(&entry).unwrap()
}

fn quarantine(agent: &str, until: Timestamp) -> Suspension {
    Suspension {
        workspace: "default".into(),
        agent_id: Some(agent.into()),
        since: at(0),
        until: Some(until),
        by: None,
        reason: None,
        allow_reads: false,
    }
}

fn statement(at: Timestamp, status: &'static str, sql: String) -> Entry<'static> {
    Entry {
        at,
        workspace: "default".into(),
        agent_id: "bot".into(),
        event: STATEMENT.into(),
        status: status.into(),
        operation: "SELECT".into(),
        risk_level: Some(RiskLevel::Safe),
        sql: sql.into(),
        ..Entry::default()
    }
}

fn packs(entries: &[Entry<'_>]) -> Vec<Pack> {
    let mut packer = Packer::default();
    entries.iter().for_each(|entry| packer.push(entry));
    packer.finish().unwrap()
}

/// Row `n` of a trail that gains a row a second. Only the oldest 100 match the
/// rare filters, so a scan would have to pass all the others.
pub fn trail_row(n: i64, entries: i64) -> Pack {
    let pick = |usual: &str| if n < 100 { "rare".into() } else { usual.to_owned().into() };
    let mut packer = Packer::default();
    for aid in n * entries..(n + 1) * entries {
        packer.push(&Entry {
            at: at(n),
            workspace: "default".into(),
            agent_id: pick(&format!("bot{}", n % 5)),
            event: pick(STATEMENT),
            status: pick(["executed", "failed"][n as usize % 2]),
            operation: pick("SELECT"),
            approval_id: pick(""),
            risk_level: Some(RiskLevel::Safe),
            sql: format!("SELECT abalance FROM pgbench_accounts WHERE aid = {aid}").into(),
            ..Entry::default()
        });
    }
    packer.finish().unwrap().remove(0)
}

/// Filters for that trail, each with its index and the rows on its first page.
pub fn trail_filters() -> [(Filter, &'static str, usize); 10] {
    let (all, is) = (|| Filter { limit: 100, ..everything() }, |text: &str| Some(text.to_owned()));
    [
        (all(), "audit_time", 100),
        (Filter { from: Some(at(0)), to: Some(at(100)), ..all() }, "audit_time", 100),
        (Filter { agent_id: is("rare"), ..all() }, "audit_agent", 100),
        (Filter { status: is("rare"), ..all() }, "audit_status", 100),
        (Filter { operation: is("rare"), ..all() }, "audit_operation", 100),
        (Filter { event: is("rare"), ..all() }, "audit_event", 100),
        (Filter { approval_id: is("rare"), ..all() }, "audit_approval", 100),
        (Filter { agent_id: is("bot1"), status: is("failed"), ..all() }, "audit_agent", 100),
        (Filter { agent_id: is("rare"), status: is("failed"), ..all() }, "audit_agent", 0),
        (Filter { agent_id: is("bot1"), operation: is("rare"), ..all() }, "audit_operation", 0),
    ]
}

pub async fn events(store: &dyn Store) -> Vec<String> {
    store.entries(everything()).await.unwrap().into_iter().map(|e| e.event.into()).collect()
}

async fn approvals_strikes_and_quarantines_are_there_after_reopening(backend: Backend) {
    let approval = pending("DROP TABLE \"é\0\x010\"");
    let store = backend.open().await;
    store.insert(&approval, None, event("filed")).await.unwrap();
    store.add_strike(&agent("a"), at(1), at(0)).await.unwrap();
    store.add_strike(&agent("b"), at(1), at(0)).await.unwrap();
    let batch = Batch {
        documents: vec![Stored::new(quarantine("b", at(60))).document().unwrap()],
        pardon: Some(agent("b")),
        events: vec![event("quarantined")],
        ..Batch::default()
    };
    assert!(store.save(batch).await.unwrap());
    drop(store);

    let store = backend.open().await;
    for key in [approval.id.as_str(), approval.token(), &approval.code] {
        let found = store.find(key).await.unwrap().unwrap();
        assert_eq!(format!("{found:?}"), format!("{approval:?}"));
    }
    assert_eq!(store.add_strike(&agent("a"), at(2), at(0)).await.unwrap(), 2);
    assert_eq!(store.add_strike(&agent("b"), at(2), at(0)).await.unwrap(), 1);
    assert_eq!(store.strikes("default", at(1)).await.unwrap(), [("a".into(), 1), ("b".into(), 1)]);
    let in_force = |now| store.records::<Suspension>(Search::default().at(now));
    assert_eq!(in_force(at(59)).await.unwrap(), [quarantine("b", at(60))]);
    assert_eq!(in_force(at(60)).await.unwrap(), []);
    assert_eq!(events(&*store).await, ["quarantined", "filed"]);
}

async fn a_change_and_its_event_are_stored_together_or_not_at_all(backend: Backend) {
    let (store, approval) = (backend.open().await, pending("a"));
    let mut changes = store.changes();
    store.insert(&approval, None, event("filed")).await.unwrap();
    let next = |status, revision, name| Batch {
        approval: Some(Approval { status, revision, ..approval.clone() }),
        documents: vec![Stored::new(quarantine("a", at(60))).document().unwrap()],
        events: vec![event(name)],
        ..Batch::default()
    };

    assert!(store.save(next(Status::Approved, 1, "won")).await.unwrap());
    assert!(!store.save(next(Status::Denied, 1, "lost")).await.unwrap());
    assert!(!store.save(next(Status::Denied, 2, "lost by its document")).await.unwrap());
    backend.break_writes(true);
    let failing = Batch { documents: Vec::new(), ..next(Status::Cancelled, 2, "failed") };
    assert!(store.save(failing).await.is_err());

    assert_eq!(changes.recv().await.unwrap().entry.event, "filed");
    assert_eq!(changes.recv().await.unwrap().entry.event, "won");
    assert!(changes.try_recv().is_err());
    assert_eq!(store.find(&approval.code).await.unwrap().unwrap().status, Status::Approved);
    assert_eq!(events(&*store).await, ["won", "filed"]);
}

async fn a_code_is_never_given_twice(backend: Backend) {
    let (store, first) = (backend.open().await, pending("a"));
    store.insert(&first, None, event("first")).await.unwrap();
    let second = Approval { code: first.code.clone(), ..pending("b") };
    let inserted = store.insert(&second, None, event("second")).await.unwrap();
    assert!(matches!(inserted, Inserted::CodeTaken));
    assert_eq!(events(&*store).await, ["first"]);
}

async fn reads_over_budget_push_out_only_older_reads(backend: Backend) {
    let store = backend.open().await;
    let refusal = statement(at(1), "blocked", "DROP SCHEMA s".into());
    store.append(vec![event("decision"), Pack::single(&refusal).unwrap()], 4000).await.unwrap();
    for second in 2..100 {
        let read = statement(at(second), "executed", "SELECT 1".into());
        store.append(packs(&[read]), 4000).await.unwrap();
    }
    let kept = store.entries(everything()).await.unwrap();
    let [reads @ .., blocked, decision] = &kept[..] else { panic!("{kept:?}") };
    assert_eq!((blocked, &*decision.event), (&refusal, "decision"));
    assert!((5..15).contains(&reads.len()), "{}", reads.len());
    assert!(reads.iter().zip((0..100).rev()).all(|(read, second)| read.at == at(second)));
}

async fn age_never_removes_a_standing_denial_or_an_undo(backend: Backend) {
    let store = backend.open().await;
    let ended = |status| Approval { status, snapshot_removed: true, ..pending("a") };
    let ran =
        Approval { status: Status::Approved, execution: Execution::Committed, ..pending("a") };
    let cases = [(ended(Status::Expired), false), (ended(Status::Denied), true), (ran, true)];
    for (approval, _) in &cases {
        store.insert(approval, None, event("old")).await.unwrap();
    }
    store.append(packs(&[statement(at(1000), "executed", "new".into())]), 4000).await.unwrap();

    store.forget(at(1000)).await.unwrap();
    assert!(store.prune(at(1000), at(2000)).await.unwrap());
    for (approval, kept) in &cases {
        assert_eq!(store.find(&approval.code).await.unwrap().is_some(), *kept, "{approval:?}");
    }
    assert_eq!(events(&*store).await, ["audit.pruned", STATEMENT]);
}

async fn every_field_of_an_entry_comes_back(backend: Backend) {
    let store = backend.open().await;
    let entry = Entry {
        risk_level: Some(RiskLevel::ImpactCritical),
        duration: Some(Duration::from_nanos(1_234_567)),
        database: "shop".into(),
        truncated: true,
        observed: "blocked".into(),
        error: "détail".into(),
        approval_id: "appr_1".into(),
        actor: "ops".into(),
        note: "a\0b".into(),
        ..statement(at(1) + Duration::from_nanos(7), "failed", "SELECT '🐘'".into())
    };
    store.append(vec![Pack::single(&entry).unwrap()], u64::MAX).await.unwrap();
    assert_eq!(store.entries(everything()).await.unwrap(), [entry]);
    let elsewhere = Filter { workspace: "other".into(), ..everything() };
    assert_eq!(store.entries(elsewhere).await.unwrap(), []);
}

/// Batches overlap in time, and times repeat.
async fn pages_hold_each_matching_entry_once_newest_first(backend: Backend) {
    let cases = (
        prop::collection::vec(prop::collection::vec((0..15i64, any::<bool>()), 1..12), 1..12),
        prop::option::of(0..30i64),
        prop::option::of(20..90i64),
        any::<bool>(),
        1..9usize,
    );
    let (store, mut runner) = (backend.open().await, TestRunner::deterministic());
    for case in 0..16 {
        let (batches, from, to, only_failed, limit) =
            cases.new_tree(&mut runner).unwrap().current();
        let (from, to, workspace) = (from.map(at), to.map(at), case.to_string());
        let status = only_failed.then(|| "failed".to_owned());
        let filter =
            Filter { from, to, status, limit, workspace: workspace.clone(), ..everything() };
        let (mut all, mut paged) = (Vec::new(), Vec::new());
        for (start, batch) in (0..).step_by(7).zip(batches) {
            let first = all.len();
            for (late, failed) in batch {
                let status = if failed { "failed" } else { "executed" };
                let entry = statement(at(start + late), status, all.len().to_string());
                all.push(Entry { workspace: workspace.clone().into(), ..entry });
            }
            store.append(packs(&all[first..]), u64::MAX).await.unwrap();
        }
        for offset in (0..=all.len() as u64).step_by(limit) {
            paged.extend(store.entries(Filter { offset, ..filter.clone() }).await.unwrap());
        }
        let (mut exported, rest) = store.export(filter, None).await.unwrap();

        assert!(paged.is_sorted_by(|a, b| a.at >= b.at) && rest.is_none(), "case {case}");
        all.retain(|e| from.is_none_or(|from| from <= e.at) && to.is_none_or(|to| e.at < to));
        all.retain(|e| !only_failed || e.status == "failed");
        for entries in [&mut all, &mut paged, &mut exported] {
            entries.sort_by_key(|e| e.sql.clone());
        }
        assert_eq!((&paged, &exported), (&all, &all), "case {case}");
    }
}

async fn racing_writers_keep_one_unbroken_chain(backend: Backend) {
    let store = backend.open().await;
    let save = |_| store.save(Batch { events: vec![event("a"), event("b")], ..Batch::default() });
    futures_util::future::try_join_all((0..100).map(save)).await.unwrap();
    let found = store.verify("default", None).await.unwrap();
    assert_eq!((found.head.number, found.problem), (200, None));
}

on_both!(
    approvals_strikes_and_quarantines_are_there_after_reopening,
    a_change_and_its_event_are_stored_together_or_not_at_all,
    a_code_is_never_given_twice,
    reads_over_budget_push_out_only_older_reads,
    age_never_removes_a_standing_denial_or_an_undo,
    every_field_of_an_entry_comes_back,
    pages_hold_each_matching_entry_once_newest_first,
    racing_writers_keep_one_unbroken_chain,
);
