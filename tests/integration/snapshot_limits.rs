//! The limits on snapshots, their removal, and a folder that fails.

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR, Refusal, eventually};
use crate::startup::refused;
use crate::story::shop;

fn stored(gateway: &Gateway) -> Vec<PathBuf> {
    let list = |folder: PathBuf| {
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    list(gateway.path("data/snapshots")).flat_map(list).collect()
}

fn row_files(gateway: &Gateway) -> Vec<PathBuf> {
    let is_rows = |path: &PathBuf| path.extension().is_some_and(|suffix| suffix == "zst");
    stored(gateway).into_iter().filter(is_rows).collect()
}

pub fn approved(gateway: &Gateway, sql: &str) -> Refusal {
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    held
}

fn show(gateway: &Gateway, held: &Refusal) -> Value {
    gateway.get(OPERATOR, &format!("/api/v1/approvals/{}", held.approval_id())).ok()
}

#[test]
fn requests_share_their_rows_and_leave_nothing_once_denied_expired_or_lost() {
    let db = shop();
    let mut gateway = Gateway::start(&db);
    let held = ["DROP TABLE users", "TRUNCATE users", "DROP TABLE users CASCADE"]
        .map(|sql| gateway.psql(AGENT, &[sql]).refusal());
    gateway.deny(held[0].approval_id(), "no");
    eventually("the removal", || {
        (show(&gateway, &held[0])["snapshot_removed"] == true).then_some(())
    });
    assert_eq!(row_files(&gateway).len(), 1);
    gateway.deny(held[1].approval_id(), "no");

    // As if the crash had come between the third snapshot and its request.
    gateway.kill9();
    let state = rusqlite::Connection::open(gateway.path("data/state.db")).unwrap();
    state.execute("DELETE FROM approvals WHERE id = ?", [held[2].approval_id()]).unwrap();
    drop(state);
    gateway.restart();
    gateway.set_policy(json!({"approval_timeout_seconds": 1}));
    assert_eq!(gateway.psql(AGENT, &["DROP TABLE notes"]).refusal().code, "PH001");
    eventually("an empty folder", || stored(&gateway).is_empty().then_some(()));
}

#[test]
fn a_snapshot_is_removed_after_its_retention_and_the_approval_says_so() {
    let db = shop();
    let gateway = Gateway::setup().flags(&["--snapshot-retention", "1ms"]).start(&db);
    let waiting = approved(&gateway, "DROP TABLE users");
    let held = approved(&gateway, "TRUNCATE notes");
    gateway.psql(AGENT, &[&held.with_token("TRUNCATE notes")]).ok();
    eventually("the removal", || (show(&gateway, &held)["snapshot_removed"] == true).then_some(()));
    assert_eq!(show(&gateway, &held)["impact"]["recoverable"], false);
    assert_eq!(show(&gateway, &waiting)["snapshot_removed"], false);
    assert_eq!(row_files(&gateway).len(), 1);
    let undo = gateway.run(&["undo", held.approval_id()]);
    assert!(undo.code != Some(0) && undo.stderr.contains("retention"), "{undo:#?}");
}

#[tokio::test]
async fn sizes_and_the_lock_timeout_refuse_with_the_cause() {
    let db = shop();
    db.sql("CREATE TABLE big AS SELECT md5(n::text) FROM generate_series(1, 1000) n");
    let flags = ["--max-snapshot-bytes", "10kB", "--lock-timeout", "50ms"];
    let gateway = Gateway::setup().flags(&flags).start(&db);
    let refusal = gateway.psql(AGENT, &["DROP TABLE big"]).refusal();
    assert!(
        refusal.code == "PH005" && refusal.message.contains("max_snapshot_bytes"),
        "{refusal:?}"
    );

    // The lock is given up long before the default timeout, which would therefore succeed.
    let held = approved(&gateway, "TRUNCATE notes");
    let other = db.connect("owner").await;
    let lock =
        "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '4s'; LOCK notes IN SHARE MODE";
    other.batch_execute(lock).await.unwrap();
    let refusal = gateway.psql(AGENT, &[&held.with_token("TRUNCATE notes")]).refusal();
    assert!(refusal.code == "PH005" && refusal.message.contains("cannot lock"), "{refusal:?}");
    other.batch_execute("ROLLBACK").await.unwrap();
    gateway.psql(AGENT, &[&held.with_token("TRUNCATE notes")]).ok();
    other.batch_execute(lock).await.unwrap();
    let undo = gateway.run(&["undo", held.approval_id()]);
    assert!(undo.stderr.contains("lock timeout"), "{undo:#?}");
}

#[test]
fn a_statement_runs_only_with_a_fresh_snapshot_whatever_became_of_the_first() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, json!({"max_snapshot_age_seconds": 0}));
    let held = approved(&gateway, "DROP TABLE users");
    let sql = held.with_token("DROP TABLE users");
    db.sql("UPDATE users SET score = 1");
    let before = db.dump();

    let folder = gateway.path("data/snapshots");
    std::fs::remove_dir_all(&folder).unwrap();
    std::fs::write(&folder, "not a folder").unwrap();
    let refusals = gateway.psql(AGENT, &[&sql, "TRUNCATE notes"]).refusals();
    assert_eq!(refusals.iter().map(|r| &r.code).collect::<Vec<_>>(), ["PH005", "PH005"]);
    assert_eq!(db.dump(), before);

    std::fs::remove_file(&folder).unwrap();
    gateway.psql(AGENT, &[&sql]).ok();
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.dump(), before);
}

#[test]
fn a_wrong_limit_or_folder_stops_start_up() {
    for (text, expected) in [
        ("max_snapshot_bytes = 0", "c.toml:1:22: max_snapshot_bytes: "),
        ("max_total_snapshot_bytes = '2 gigs'", "500MB, 2GiB"),
        ("snapshot_retention = '7'", "c.toml:1:22: snapshot_retention: expected"),
        ("max_snapshot_bytes = 5000000000\nsnapshots = 'c.toml'", "cannot keep snapshots in"),
    ] {
        let error = refused(&[("c.toml", text)], &["--config", "c.toml"]);
        assert!(error.contains(expected), "{error}");
    }
}
