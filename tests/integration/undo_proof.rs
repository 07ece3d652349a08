//! "Can be undone" is true: on schemas with extensions, users' functions and broken constraints.

mod before_approval;
mod bindings;
mod broken;
mod failures;
mod pgvector;
mod released;
mod servers;

use std::process::Command;

use serde_json::Value;

use crate::harness::{AGENT, Gateway, OPERATOR, Output, Refusal, Response};
use crate::postgres::{self, Database};

#[track_caller]
fn ask(gateway: &Gateway, sql: &str) -> Refusal {
    let held = gateway.psql(AGENT, &[sql]).refusal();
    assert_eq!(held.code, "PH001", "{sql}: {}", held.message);
    held
}

/// Whether the request says that it can be undone, and its reasons.
fn promise(gateway: &Gateway, held: &Refusal) -> (bool, String) {
    let shown = gateway.get(OPERATOR, &format!("/api/v1/approvals/{}", held.approval_id())).ok();
    (shown["impact"]["recoverable"].as_bool().unwrap(), shown["reasons"].to_string())
}

/// Takes a message from request to commit.
#[track_caller]
fn run(gateway: &Gateway, sql: &str) -> Refusal {
    let held = ask(gateway, sql);
    gateway.approve(held.approval_id());
    gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
    held
}

fn undo(gateway: &Gateway, held: &Refusal, options: Value) -> Response {
    gateway.post(OPERATOR, &format!("/api/v1/approvals/{}/undo", held.approval_id()), options)
}

/// Each message is promised an undo with no warning, changes something, and is undone exactly.
#[track_caller]
fn round_trips(db: &Database, gateway: &Gateway, messages: &[&str]) {
    let before = db.dump();
    for sql in messages {
        let held = run(gateway, sql);
        let (recoverable, reasons) = promise(gateway, &held);
        assert!(recoverable && !reasons.contains("could not"), "{sql}: {reasons}");
        let report = undo(gateway, &held, Value::Null);
        assert_eq!(report.status, 200, "{sql}: {}", report.body);
        assert_eq!(report.body["warnings"], serde_json::json!([]), "{sql}");
        assert_same(&before, &db.dump(), sql);
    }
}

/// Runs the snapshot's `restore.sql`, as its first line says.
fn run_script(db: &Database, gateway: &Gateway, held: &Refusal) {
    let mut psql = Command::new(postgres::program("psql"));
    psql.current_dir(gateway.path("data/snapshots").join(held.snapshot_id()));
    let output = Output::of(psql.args(["-X", &db.url("owner"), "-f", "restore.sql"]));
    assert!(output.code == Some(0) && output.stdout.ends_with("COMMIT"), "{output:#?}");
}

#[track_caller]
pub fn assert_same(expected: &str, actual: &str, context: &str) {
    let only_in = |a: &str, b: &str| -> Vec<String> {
        a.lines().filter(|line| !b.lines().any(|other| other == *line)).map(String::from).collect()
    };
    let (lost, gained) = (only_in(expected, actual), only_in(actual, expected));
    assert!(expected == actual, "{context}\nlost: {lost:#?}\ngained: {gained:#?}");
}

#[track_caller]
fn assert_says(text: impl ToString, words: &[&str]) {
    let text = text.to_string();
    assert!(words.iter().all(|word| text.contains(word)), "expected {words:?} in: {text}");
}
