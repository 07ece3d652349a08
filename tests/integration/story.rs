//! Hold, snapshot, approve, run, undo: by psql, and by a driver with parameters.

use serde_json::json;

use crate::harness::{AGENT, Gateway, OPERATOR, Refusal};
use crate::postgres::{self, Database};

pub fn shop() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE users (id serial PRIMARY KEY, name text NOT NULL, score int DEFAULT 0);
         CREATE INDEX ON users (name);
         INSERT INTO users (name) SELECT 'user ' || n FROM generate_series(1, 10) n;
         CREATE TABLE notes (body text);
         INSERT INTO notes VALUES ('a'), ('a'), ('b')",
    )
}

#[test]
fn a_dropped_table_comes_back_with_a_row_written_during_the_wait() {
    let db = shop();
    let gateway = Gateway::start(&db);
    assert_eq!(gateway.psql(AGENT, &["SELECT name FROM users WHERE id = 2"]).ok(), "user 2");

    let held = gateway.psql(AGENT, &["DROP TABLE users"]).refusal();
    let (approval, snapshot) = (held.approval_id(), held.snapshot_id());
    assert_eq!(held.code, "PH001");
    assert_eq!(
        held.message,
        format!(
            "approval_required: DROP TABLE public.users is CRITICAL (approval_id={approval}, snapshot_id={snapshot})"
        )
    );
    assert!(held.hint.ends_with(&format!("prefixed with /* pghold snapshot_id={snapshot} */")));
    assert_eq!(db.sql("SELECT count(*) FROM users"), "10");

    let pending = gateway.pending();
    assert_eq!(
        (&pending[0]["id"], &pending[0]["sql"]),
        (&json!(approval), &json!("DROP TABLE users"))
    );
    let [users] = &pending[0]["impact"]["tables"].as_array().unwrap()[..] else { panic!() };
    assert_eq!(
        json!(["name", "effect", "rows", "exact"].map(|field| &users[field])),
        json!(["public.users", "drop", 10, true])
    );
    assert_eq!(pending[0]["impact"]["recoverable"], true);
    db.sql("INSERT INTO users (name) VALUES ('during the wait')");
    let before = db.dump();
    gateway.approve(approval);

    assert_eq!(gateway.psql(AGENT, &[&held.with_token("DROP TABLE users")]).ok(), "DROP TABLE");
    assert_eq!(db.sql("SELECT to_regclass('users') IS NULL"), "t");
    gateway.run(&["undo", approval]).ok();
    assert_eq!(db.dump(), before);
}

#[tokio::test]
async fn each_destructive_statement_is_undone_when_sent_by_the_extended_protocol() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let client = gateway.connect(AGENT).await;
    let row = client.query_one("SELECT name FROM users WHERE id = $1", &[&2]).await.unwrap();
    assert_eq!(row.get::<_, &str>(0), "user 2");

    let seven: &[&(dyn tokio_postgres::types::ToSql + Sync)] = &[&7];
    for (sql, values) in [
        ("UPDATE users SET score = $1", seven),
        ("DELETE FROM notes", &[]),
        ("TRUNCATE users", &[]),
        ("DROP TABLE users", &[]),
    ] {
        let held = Refusal::of(client.execute(sql, values).await);
        assert_eq!((held.code.as_str(), &held.detail["risk_level"]), ("PH001", &json!("CRITICAL")));
        db.sql("INSERT INTO users (name) VALUES ('late'); INSERT INTO notes VALUES ('late')");
        let before = db.dump();
        gateway.approve(held.approval_id());
        client.execute(&held.with_token(sql), values).await.unwrap();
        assert_ne!(db.dump(), before, "{sql}");
        gateway.run(&["undo", held.snapshot_id()]).ok();
        assert_eq!(db.dump(), before, "{sql}");
    }
}

#[test]
fn a_message_of_several_statements_is_held_whole_and_then_runs_as_postgres_would_run_it() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let before = db.dump();
    let sql = "SELECT 1; COMMIT; BEGIN READ WRITE; TRUNCATE notes; DROP TABLE users; COMMIT";
    let refused = gateway.psql(AGENT, &[sql]);
    assert_eq!(refused.stdout, "");
    let held = refused.refusal();
    gateway.approve(held.approval_id());
    let ran = gateway.psql(AGENT, &[&held.with_token(sql)]);
    assert_eq!(ran.ok(), "1\nCOMMIT\nBEGIN\nTRUNCATE TABLE\nDROP TABLE\nCOMMIT");
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.dump(), before);
}

#[test]
fn an_error_late_in_an_approved_message_takes_back_its_start_and_frees_the_token() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = "TRUNCATE notes; SELECT body FROM missing";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    let failed = gateway
        .real_psql(AGENT, &[&format!("{sql} /* pghold snapshot_id={} */", held.snapshot_id())]);
    assert_eq!(failed.refusal().code, "42P01");
    let caret = failed.stderr.lines().find(|line| line.ends_with('^')).unwrap().len() - 1;
    assert!(failed.stderr.lines().nth(1).unwrap()[caret..].starts_with("missing"), "{failed:#?}");
    assert_eq!(db.sql("SELECT count(*) FROM notes"), "3");

    db.sql("CREATE TABLE missing (body text)");
    gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
    assert_eq!(db.sql("SELECT count(*) FROM notes"), "0");
}

#[test]
fn names_mean_what_they_mean_on_the_agents_connection() {
    let db = shop();
    db.sql("CREATE SCHEMA b; CREATE TABLE b.notes AS SELECT 1 AS n");
    let gateway = Gateway::start(&db);
    let url = format!("{}?options=-c%20search_path%3Db", gateway.url(AGENT));
    let by_option = crate::harness::psql(&url, &["DELETE FROM notes"]).refusal();
    assert!(by_option.message.contains("DELETE b.notes is CRITICAL"), "{by_option:?}");
    let in_message = gateway.psql(AGENT, &["SET search_path = b; TRUNCATE notes"]).refusal();
    assert!(in_message.message.contains("TRUNCATE b.notes"), "{in_message:?}");

    let own =
        ["CREATE TEMP TABLE notes (n int)", "INSERT INTO notes VALUES (1)", "DROP TABLE notes"];
    gateway.psql(AGENT, &own).ok();
    let unmasked = gateway.psql(AGENT, &[own[0], "DROP TABLE notes; DELETE FROM notes"]).refusal();
    assert!(unmasked.message.contains("public.notes"), "{unmasked:?}");
    assert_eq!(db.sql("SELECT count(*) FROM notes"), "3");
}

#[test]
fn a_mistake_gets_postgres_own_error_and_is_neither_a_request_nor_a_strike() {
    let db = shop();
    let gateway = Gateway::with_policy(&db, json!({"max_blocked_attempts_per_window": 1}));
    let mistakes = [
        "DORP TABLE users",
        "DROP TABLE users users",
        "SELECT 'open",
        "DELETE FROM nothing",
        "DROP SCHEMA",
        "SELECT 1; DROP TABLE",
    ];
    let errors = |url: &str| crate::harness::psql(url, &mistakes).stderr;
    assert_eq!(errors(&gateway.url(AGENT)), errors(&db.url("owner")));
    assert!(gateway.pending().is_empty());
    assert_eq!(gateway.psql(AGENT, &["SELECT 1"]).ok(), "1");
}

#[test]
fn a_prepared_write_is_held_at_execute_and_shown_whole() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let prepare = "PREPARE p(int) AS DELETE FROM users WHERE id = $1";
    assert_eq!(gateway.psql(AGENT, &["PREPARE r AS SELECT 5", "EXECUTE r"]).ok(), "PREPARE\n5");
    let held = gateway.psql(AGENT, &[prepare, "EXECUTE p(3)"]).refusal();
    assert_eq!(gateway.approve(held.approval_id())["sql"], format!("{prepare};\nEXECUTE p(3)"));

    let swapped = "PREPARE p(int) AS DELETE FROM users WHERE id <> $1";
    let execute = held.with_token("EXECUTE p(3)");
    assert_eq!(gateway.psql(AGENT, &[swapped, &execute]).refusal().code, "PH007");
    assert_eq!(gateway.psql(AGENT, &[prepare, &execute]).ok(), "PREPARE\nDELETE 1");
}

#[test]
fn what_cannot_be_restored_is_refused_and_leaves_no_snapshot() {
    let db = shop();
    db.sql("ALTER TABLE users ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY few ON users USING (id < 3)");
    let gateway = Gateway::start(&db);
    let refusal = gateway.psql(AGENT, &["TRUNCATE notes, users"]).refusal();
    assert_eq!((refusal.code.as_str(), refusal.status()), ("PH005", "recovery_unavailable"));
    assert!(gateway.pending().is_empty());
    let files = postgres::run(
        std::process::Command::new("find").arg(gateway.path("data/snapshots")).args(["-type", "f"]),
    );
    assert_eq!(files, "");
}

#[test]
fn a_statement_that_cannot_run_in_a_transaction_runs_once_approved() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = "CREATE INDEX CONCURRENTLY by_score ON users (score)";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(sql)]).ok(), "CREATE INDEX");
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(sql)]).refusal().code, "PH007");
}

#[test]
fn a_write_past_its_rules_row_cap_is_rolled_back_and_becomes_a_request() {
    let db = shop();
    db.sql("CREATE TABLE big AS SELECT n, 0 AS v FROM generate_series(1, 400) n; ANALYZE big");
    let rules = json!({"rules": [{"operation": "UPDATE", "max_rows": 5, "action": "allow"}]});
    let gateway = Gateway::with_policy(&db, rules);
    assert_eq!(gateway.psql(AGENT, &["UPDATE big SET v = 1 WHERE n = 1"]).ok(), "UPDATE 1");

    // Only running it can tell how many rows this filter takes.
    let sql = "UPDATE big SET v = 2 WHERE n % 4 = CASE WHEN current_setting('transaction_read_only')::bool THEN 9 ELSE 0 END";
    let exceeded = gateway.psql(AGENT, &[sql]).refusal();
    assert_eq!((exceeded.code.as_str(), db.sql("SELECT sum(v) FROM big").as_str()), ("PH006", "1"));
    assert_eq!(gateway.approve(exceeded.approval_id())["impact"]["tables"][0]["rows"], 100);
    assert_eq!(gateway.psql(AGENT, &[&exceeded.with_token(sql)]).ok(), "UPDATE 100");
}

#[test]
fn observe_records_what_it_would_have_held_and_holds_nothing() {
    let db = shop();
    let gateway = Gateway::setup().flags(&["--policy", "observe"]).start(&db);
    gateway.psql(AGENT, &["DROP TABLE notes", "DROP SCHEMA IF EXISTS none"]).ok();
    assert_eq!(db.sql("SELECT to_regclass('notes') IS NULL"), "t");
    let audit = gateway.get(OPERATOR, "/audit").ok();
    let observed = |operation: &str| {
        audit["entries"].as_array().unwrap().iter().find(|e| e["operation"] == operation).unwrap()["observed"].clone()
    };
    assert_eq!(
        (observed("DROP TABLE"), observed("DROP SCHEMA")),
        (json!("approval_required"), json!("blocked"))
    );
}

#[tokio::test]
async fn every_statement_has_one_audit_record() {
    let db = shop();
    let gateway = Gateway::start(&db);
    gateway.psql(AGENT, &["SELECT 1", "SELECT 1/0", "DROP TABLE users", "DROP SCHEMA public"]);
    let client = gateway.connect(AGENT).await;
    client.query("SELECT $1::int", &[&1]).await.unwrap();
    client.query("SELECT 1/$1::int", &[&0]).await.unwrap_err();
    let audit = gateway.get(OPERATOR, "/audit").ok();
    let statements =
        audit["entries"].as_array().unwrap().iter().filter(|entry| entry["event"] == "statement");
    let mut seen: Vec<_> =
        statements.map(|e| (e["sql"].as_str().unwrap(), e["status"].as_str().unwrap())).collect();
    seen.sort_unstable();
    let expected = [
        ("DROP SCHEMA public", "blocked"),
        ("DROP TABLE users", "approval_required"),
        ("SELECT $1::int", "executed"),
        ("SELECT 1", "executed"),
        ("SELECT 1/$1::int", "failed"),
        ("SELECT 1/0", "failed"),
    ];
    assert_eq!(seen, expected);
}

#[test]
fn a_setting_changed_within_a_message_cannot_bring_a_statement_out_of_a_literal() {
    let db = shop();
    let gateway = Gateway::setup().flags(&["--policy", "small-writes"]).start(&db);
    let (insert, hidden) =
        ("INSERT INTO notes VALUES ('x')", r"SELECT 'a\', '; DROP TABLE notes; --'");
    let off = [
        "SET standard_conforming_strings = off",
        "SELECT set_config('standard_conforming_strings', 'off', false)",
    ];
    for (opening, set) in
        ["SELECT 1", "BEGIN"].into_iter().flat_map(|opening| off.map(|set| (opening, set)))
    {
        let output =
            gateway.psql(AGENT, &[opening, &format!("{set}; {insert}; {hidden}"), "COMMIT"]);
        assert!(!output.refusals().is_empty(), "{output:#?}");
        assert_eq!(db.sql("SELECT count(*) FROM notes"), "3");
    }
    gateway
        .psql(AGENT, &[&format!("SET standard_conforming_strings = on; {insert}; {hidden}")])
        .ok();
    assert_eq!(db.sql("SELECT count(*) FROM notes"), "4");
}
