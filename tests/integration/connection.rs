//! A connection's life: startup, streaming, what comes unasked, cancel, and the end.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use serde_json::json;

use crate::harness::{AGENT, Gateway, OTHER_AGENT, eventually, token};
use crate::postgres::Database;
use crate::raw::*;
use crate::story::shop;

fn await_backend(db: &Database, process_id: u32, wait_event: &str) {
    let sql =
        format!("SELECT coalesce(wait_event, '-') FROM pg_stat_activity WHERE pid = {process_id}");
    eventually(wait_event, || (db.sql(&sql) == wait_event).then_some(()));
}

#[test]
fn encryption_and_the_version_are_negotiated_once() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let (gss, ssl) = (80_877_104_u32, 80_877_103_u32);
    let refused = |requests: &[u32]| {
        let mut raw = Raw::dial(&gateway.listen);
        for request in requests {
            let mut answer = [0];
            raw.send(&[&packet(&[&request.to_be_bytes()])]);
            raw.stream.read_exact(&mut answer).unwrap();
            assert_eq!(&answer, b"N");
        }
        raw
    };
    for (minor, negotiates, key_length) in [(0, false, 8), (2, false, 36), (9, true, 36)] {
        let mut raw = refused(&[gss, ssl]);
        raw.start(V3_0 + minor, AGENT, &db.name, &[]);
        if negotiates {
            assert_eq!(raw.next().unwrap().body, [0, 3, 0, 2, 0, 0, 0, 0]);
        }
        raw.log_in(&token(AGENT));
        assert_eq!(raw.key.len(), key_length);
        raw.send(&[&query("SELECT pg_sleep(60)")]);
        await_backend(&db, raw.process_id(), "PgSleep");
        raw.cancel();
        assert_eq!(raw.until(b'Z'), "T E(57014) Z(I)");
    }
    let mut raw = refused(&[ssl]);
    raw.send(&[&packet(&[&ssl.to_be_bytes()])]);
    assert_eq!(raw.until(0), "E(08P01)");

    let mut raw = refused(&[]);
    raw.start(V3_0, AGENT, &db.name, &[("replication", "database")]);
    assert!(raw.next().unwrap().field(b'M').contains("replication"));
}

#[test]
fn startup_settings_decide_what_names_and_bytes_mean() {
    let db = shop();
    db.sql("CREATE SCHEMA b; CREATE TABLE b.notes AS SELECT 'é' AS body");
    let gateway = Gateway::start(&db);
    let settings = [("options", "-c search_path=b"), ("client_encoding", "LATIN1")];
    let mut raw = Raw::agent_with(&gateway, &settings);
    assert_eq!(
        raw.query(b"SELECT body FROM notes WHERE body = '\xe9'"),
        r"T D(\xe9) C(SELECT 1) Z(I)"
    );
    assert_eq!(raw.query("DELETE FROM notes"), "E(PH001) Z(I)");
    let id = raw.approval_id();
    assert_eq!(gateway.pending()[0]["impact"]["tables"][0]["name"], "b.notes");
    raw.get_approval(&gateway);
    assert_eq!(raw.query("DELETE FROM notes"), "C(DELETE 1) Z(I)");
    gateway.run(&["undo", &id]).ok();
    assert_eq!(db.sql("SELECT ascii(body) FROM b.notes"), "233");
}

#[test]
fn frames_are_reassembled_and_a_closed_client_frees_its_backend() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    let large = bind_values("", "", true, &[Some(&vec![b'x'; 20_000_000])]);
    assert_eq!(
        raw.sync(&[&parse("", "SELECT length($1::bytea)"), &large, &execute("", 0)]),
        "1 2 D(20000000) C(SELECT 1) Z(I)"
    );
    query("BEGIN; SELECT 1").iter().for_each(|byte| raw.send(&[&[*byte]]));
    assert_eq!(raw.until(b'Z'), "C(BEGIN) T D(1) C(SELECT 1) Z(T)");
    raw.send(&[&query("SELECT 2")[..7]]);
    let process_id = raw.process_id();
    drop(raw);
    await_backend(&db, process_id, "");

    let mut half = Raw::agent(&gateway);
    half.send(&[&query("SELECT 1"), &query("DROP TABLE users"), &query("SELECT 2")]);
    assert_eq!(
        brief(&half.finish()),
        "T D(1) C(SELECT 1) Z(I) E(PH001) Z(I) T D(2) C(SELECT 1) Z(I)"
    );
}

#[test]
fn notices_and_notifications_arrive() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut raw = Raw::agent(&gateway);
    assert_eq!(raw.query("COMMIT"), "N(25P01) C(COMMIT) Z(I)");
    raw.query("LISTEN news");
    db.sql("NOTIFY news, 'hello'");
    assert_eq!(raw.until(b'A'), "A(news hello)");
}

#[test]
fn a_slow_reader_holds_back_the_writer_in_either_direction() {
    let db = shop();
    db.sql(
        "CREATE FUNCTION pass(text) RETURNS bool LANGUAGE sql AS 'SELECT pg_advisory_xact_lock(1); SELECT true';
         ALTER TABLE notes ADD CHECK (pass(body))",
    );
    let gateway = Gateway::with_policy(&db, json!({"rules": [{"action": "allow"}]}));
    let mut raw = Raw::agent(&gateway);
    raw.send(&[&query("COPY (SELECT repeat('x', 100000) FROM generate_series(1, 600)) TO STDOUT")]);
    await_backend(&db, raw.process_id(), "ClientWrite");
    let replies = raw.replies(b'Z');
    assert_eq!(replies.iter().filter(|reply| reply.body.len() == 100_001).count(), 600);
    assert_eq!(brief(&replies[601..]), "c C(COPY 600) Z(I)");

    let mut blocker = Raw::direct(&db);
    blocker.query("SELECT pg_advisory_lock(1)");
    raw.send(&[&query("COPY notes FROM STDIN")]);
    assert_eq!(raw.until(b'G'), "G");
    let row = copy_data(&format!("{}\n", "x".repeat(100_000)));
    raw.stream.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let mut sent = 0;
    loop {
        match raw.stream.write(&row[sent % row.len()..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            written => sent += written.unwrap(),
        }
        assert!(sent < 100_000_000, "pghold takes what Postgres does not");
    }
    drop(blocker);
    raw.stream.set_write_timeout(None).unwrap();
    raw.send(&[&row[sent % row.len()..], COPY_DONE]);
    assert_eq!(raw.until(b'Z'), format!("C(COPY {}) Z(I)", sent / row.len() + 1));
}

#[test]
fn a_revoked_or_changed_token_ends_its_connections_and_no_others() {
    let db = shop();
    let gateway = Gateway::setup().policy(json!({"hold_mode": "wait"})).start(&db);
    let edit = |old: &str, new: &str| {
        let reloads = || gateway.log().matches("reloaded the tokens").count();
        let (before, file) = (reloads(), gateway.path("tokens.json"));
        std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(old, new)).unwrap();
        eventually("the tokens to reload", || (reloads() > before).then_some(()));
    };
    let (mut idle, mut waiting) = (Raw::agent(&gateway), Raw::agent(&gateway));
    let mut other = Raw::dial(&gateway.listen);
    other.start(V3_0, OTHER_AGENT, &db.name, &[]);
    other.log_in(&token(OTHER_AGENT));
    waiting.send(&[&query("TRUNCATE notes")]);
    waiting.until(b'N');

    edit(&token(AGENT), "another-secret");
    assert_eq!(idle.query("SELECT 1"), "E(28000)");
    gateway.approve(&waiting.approval_id());
    assert_eq!(waiting.until(b'Z'), "E(28000)");
    assert_eq!(other.query("SELECT count(*) FROM notes"), "T D(3) C(SELECT 1) Z(I)");
    edit(OTHER_AGENT, "someone-else");
    assert_eq!(other.query("SELECT 1"), "E(28000)");
}
