//! Denials, strikes and quarantine.

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR, OTHER_AGENT, Refusal, eventually};
use crate::raw::{Raw, bind, execute, parse};
use crate::story::shop;

#[tokio::test]
async fn the_fourth_blocked_or_denied_attempt_quarantines_open_connections_until_the_time_is_up() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, json!({"quarantine_duration_seconds": 3}));
    let (open, striker) = (gateway.connect(AGENT).await, gateway.connect(AGENT).await);
    let prepared = open.prepare("SELECT $1::int").await.unwrap();
    let held = gateway.psql(AGENT, &["DROP TABLE users"]).refusal();
    gateway.deny(held.approval_id(), "not today");

    let denied = gateway.psql(AGENT, &["drop table users;"]).refusal();
    assert_eq!((denied.code.as_str(), &denied.detail["reason"]), ("PH003", &json!("not today")));
    assert_eq!(Refusal::of(striker.execute("DROP TABLE users", &[]).await).code, "PH003");
    assert_eq!(gateway.psql(AGENT, &["DROP SCHEMA public CASCADE"]).refusal().code, "PH002");
    open.batch_execute("BEGIN; SELECT 1").await.unwrap();
    assert_eq!(Refusal::of(striker.execute("ALTER SYSTEM RESET ALL", &[]).await).code, "PH002");

    let quarantined = Refusal::of(open.query(&prepared, &[&1]).await);
    assert_eq!((quarantined.code.as_str(), quarantined.status()), ("PH004", "quarantined"));
    open.batch_execute("ROLLBACK").await.unwrap();
    assert_eq!(Refusal::of(open.simple_query("SELECT 1").await).code, "PH004");
    assert_eq!(gateway.psql(OTHER_AGENT, &["SELECT 1"]).ok(), "1");

    let until: jiff::Timestamp =
        quarantined.detail["quarantined_until"].as_str().unwrap().parse().unwrap();
    eventually("the quarantine to end", || {
        (gateway.psql(AGENT, &["SELECT 1"]).code == Some(0)).then_some(())
    });
    assert!(jiff::Timestamp::now() >= until);
    open.query(&prepared, &[&1]).await.unwrap();
}

#[test]
fn policy_can_let_a_quarantined_agent_read() {
    let db = shop();
    let policy =
        json!({"max_blocked_attempts_per_window": 1, "quarantine_blocks_safe_queries": false});
    let gateway = Gateway::with_policy(&db, policy);
    let output = gateway.psql(
        AGENT,
        &["DROP SCHEMA public", "DROP SCHEMA public", "SELECT 1", "DELETE FROM notes"],
    );
    assert_eq!((output.stdout.as_str(), output.refusals()[2].code.as_str()), ("1", "PH004"));
}

#[test]
fn an_execute_of_a_cursor_that_sql_made_is_audited_and_stops_at_a_pause_or_a_quarantine() {
    let db = shop();
    db.sql(
        "CREATE FUNCTION opened() RETURNS refcursor LANGUAGE plpgsql AS $$
         DECLARE f refcursor := 'f'; BEGIN OPEN f FOR SELECT 1; RETURN f; END $$",
    );
    let gateway = Gateway::start(&db);
    let admin = |path: &str, body: Value| gateway.post(OPERATOR, path, body).ok();
    let (mut raw, mut direct) = (Raw::agent(&gateway), Raw::direct(&db));
    for raw in [&mut raw, &mut direct] {
        raw.query("DECLARE c CURSOR WITH HOLD FOR SELECT generate_series(1, 9)");
        assert_eq!(raw.sync(&[&execute("c", 1)]), "D(1) s Z(I)");
        assert_eq!(raw.sync(&[&execute("absent", 1)]), "E(34000) Z(I)");
        assert_eq!(raw.sync(&[&execute("", 1)]), "E(34000) Z(I)");
    }
    for (stop, resume) in [
        ("/admin/pause", "/admin/resume"),
        ("/api/v1/agents/agent/quarantine", "/api/v1/agents/agent/release"),
    ] {
        let (mut by_function, mut replaced) = (Raw::agent(&gateway), Raw::agent(&gateway));
        by_function.query("BEGIN; SELECT opened()");
        replaced.query("BEGIN");
        replaced.sync(&[&parse("", "ROLLBACK"), &bind("r", "")]);
        replaced.query("CLOSE r; DECLARE r CURSOR FOR SELECT 1");
        admin(stop, json!({"reason": "a test"}));
        assert_eq!(raw.sync(&[&execute("c", 1)]), "E(PH004) Z(I)");
        assert_eq!(by_function.sync(&[&execute("f", 1)]), "E(PH004) Z(E)");
        assert_eq!(replaced.sync(&[&execute("r", 1)]), "E(PH004) Z(E)");
        let rollback = [parse("", "ROLLBACK"), bind("end", ""), execute("end", 0)].concat();
        assert_eq!(replaced.sync(&[&rollback]), "1 2 C(ROLLBACK) Z(I)");
        admin(resume, Value::Null);
    }
    admin("/admin/pause", json!({"allow_reads": true}));
    assert_eq!(raw.sync(&[&execute("c", 1)]), "D(2) s Z(I)");

    let statuses = eventually("the audit", || {
        let audit = gateway.get(OPERATOR, "/audit?limit=200").ok();
        let entries = audit["entries"].as_array().unwrap().iter();
        let fetches = entries.filter(|entry| entry.to_string().contains(r#"FETCH FROM \"c\""#));
        let mut statuses: Vec<String> = fetches.map(|entry| entry["status"].to_string()).collect();
        statuses.sort();
        (statuses.len() == 4).then(|| statuses.join(" ").replace('"', ""))
    });
    assert_eq!(statuses, "executed executed paused quarantined");
}
