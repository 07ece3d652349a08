//! Wait mode: a held statement blocks until it is decided, cancelled or abandoned.

use serde_json::{Value, json};

use crate::harness::{Gateway, OPERATOR, eventually};
use crate::raw::*;
use crate::story::shop;

const NOTES: &str = "SELECT count(*) FROM notes";

fn status(gateway: &Gateway, id: &str) -> Value {
    gateway.get(OPERATOR, &format!("/api/v1/approvals/{id}")).ok()["status"].clone()
}

/// Sends the frames, and returns the request that they wait for.
#[track_caller]
pub fn wait(raw: &mut Raw, frames: &[&[u8]]) -> String {
    raw.send(frames);
    assert_eq!(raw.until(b'N').trim_start_matches("1 "), "N(PH001)");
    raw.approval_id()
}

#[test]
fn a_statement_waits_without_locks_and_runs_on_approval() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let by_option = Raw::agent_with(&gateway, &[("options", "-c pghold.mode=wait")]);
    let mut by_set = Raw::agent(&gateway);
    by_set.query("SET pghold.mode = 'wait'");
    for (mut raw, frames, answer) in [
        (by_option, query("DELETE FROM notes"), "C(DELETE 4) Z(I)"),
        (by_set, [&run("DELETE FROM notes"), SYNC].concat(), "2 C(DELETE 1) Z(I)"),
    ] {
        let id = wait(&mut raw, &[&frames]);
        let locks = format!("SELECT count(*) FROM pg_locks WHERE pid = {}", raw.process_id());
        assert_eq!(db.sql(&locks), "0");
        db.sql("INSERT INTO notes VALUES ('meanwhile')");
        gateway.approve(&id);
        assert_eq!(raw.until(b'Z'), answer);
        assert_eq!(db.sql(NOTES), "0");
    }
}

#[test]
fn a_transaction_waits_for_each_of_its_held_statements() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, json!({"hold_mode": "wait"}));
    let mut raw = Raw::agent(&gateway);
    raw.query("BEGIN");
    let insert = ("INSERT INTO notes VALUES ('c')", "INSERT 0 1");
    for (sql, tag) in [insert, insert, ("DROP TABLE users", "DROP TABLE")] {
        gateway.approve(&wait(&mut raw, &[&query(sql)]));
        assert_eq!(raw.until(b'Z'), format!("C({tag}) Z(T)"));
    }
    assert_eq!(db.sql(NOTES), "3");
    assert_eq!(raw.query("COMMIT"), "C(COMMIT) Z(I)");
    assert_eq!(db.sql("SELECT count(*), to_regclass('users') FROM notes"), "5|");
}

#[test]
fn a_denial_a_cancel_or_a_disconnect_ends_the_wait_and_nothing_runs() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, json!({"hold_mode": "wait"}));
    for (opening, ready, id) in [("SELECT 1", "Z(I)", 1), ("BEGIN", "Z(E)", 2)] {
        let simple = query(format!("DELETE FROM users WHERE id = {id}"));
        let extended = [&run(&format!("DELETE FROM users WHERE id = {id} + 2")), SYNC].concat();
        for frames in [simple, extended] {
            let waiting = || {
                let mut raw = Raw::agent(&gateway);
                raw.query(opening);
                (wait(&mut raw, &[&frames]), raw)
            };
            let (id, mut raw) = waiting();
            raw.cancel();
            assert_eq!(raw.until(b'Z'), format!("E(57014) {ready}"));
            assert_eq!(gateway.post(OPERATOR, &format!("/approve/{id}"), Value::Null).status, 409);

            let (id, raw) = waiting();
            drop(raw);
            eventually("the withdrawal", || (status(&gateway, &id) == "cancelled").then_some(()));

            if frames[0] == b'Q' {
                let (id, mut raw) = waiting();
                gateway.deny(&id, "no");
                assert_eq!(raw.until(b'Z'), format!("E(PH003) {ready}"));
            }
        }
    }
    assert_eq!(db.sql("SELECT count(*) FROM users"), "10");
}

#[test]
fn a_wait_ends_when_its_request_expires() {
    let db = shop();
    let policy = json!({"hold_mode": "wait", "approval_timeout_seconds": 1});
    let gateway = Gateway::with_policy(&db, policy);
    let (mut outside, mut inside) = (Raw::agent(&gateway), Raw::agent(&gateway));
    inside.query("BEGIN");
    let id = wait(&mut outside, &[&query("DELETE FROM notes")]);
    wait(&mut inside, &[&query("DELETE FROM users")]);
    assert_eq!(outside.until(b'Z'), "E(PH007) Z(I)");
    assert_eq!(inside.until(b'Z'), "E(PH007) Z(E)");
    assert_eq!((status(&gateway, &id), db.sql(NOTES)), ("expired".into(), "3".into()));
}
