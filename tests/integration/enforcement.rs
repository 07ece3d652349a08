//! A write is measured before it commits, and may do no more than was approved.

use serde_json::json;

use crate::harness::{AGENT, Gateway};
use crate::postgres::{self, Database};

const ROWS: &str = "SELECT count(*) FROM events";

fn events() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE events (id serial PRIMARY KEY, stale bool);
         INSERT INTO events (stale) SELECT n <= 10 FROM generate_series(1, 20000) n;
         CREATE TABLE other (n int); INSERT INTO other VALUES (1); ANALYZE",
    )
}

#[test]
fn a_delete_approved_at_10_rows_that_would_hit_5000_is_rolled_back_and_asked_again() {
    let db = events();
    let gateway = Gateway::start(&db);
    let sql = "DELETE FROM events WHERE stale";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    assert_eq!(gateway.approve(held.approval_id())["impact"]["tables"][0]["rows"], 10);
    db.sql("UPDATE events SET stale = true WHERE id <= 5000");

    let exceeded = gateway.psql(AGENT, &[&held.with_token(sql)]).refusal();
    assert_eq!(
        (exceeded.code.as_str(), exceeded.status(), db.sql(ROWS).as_str()),
        ("PH006", "approval_exceeded", "20000")
    );
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(sql)]).refusal().code, "PH007");
    let next = gateway.approve(exceeded.approval_id());
    assert_eq!(
        (&next["impact"]["tables"][0]["rows"], &next["risk_level"]),
        (&json!(5000), &json!("IMPACT_CRITICAL"))
    );
    assert_eq!(gateway.psql(AGENT, &[&exceeded.with_token(sql)]).ok(), "DELETE 5000");
}

/// No count beforehand can foresee this one: counts run read-only.
fn sly_delete(rows: u32) -> String {
    format!(
        "DELETE FROM events WHERE id <= CASE WHEN current_setting('transaction_read_only')::bool THEN 10 ELSE {rows} END"
    )
}

#[test]
fn what_only_running_shows_is_measured_inside_and_outside_a_transaction() {
    let db = events();
    let gateway = Gateway::start(&db);
    for (rows, begin) in [(5000, "SELECT"), (12, "BEGIN")] {
        let sql = sly_delete(rows);
        let held = gateway.psql(AGENT, &[&sql]).refusal();
        gateway.approve(held.approval_id());
        let output = gateway.psql(
            AGENT,
            &[begin, &held.with_token(&sql), "ROLLBACK TO pghold_statement", "COMMIT"],
        );
        assert!(!output.stdout.contains("DELETE"), "{output:#?}");
        assert_eq!((output.refusal().code.as_str(), db.sql(ROWS).as_str()), ("PH006", "20000"));
        let next = gateway.pending().pop().unwrap();
        assert_eq!(
            (&next["id"], &next["impact"]["tables"][0]["rows"]),
            (&json!(output.refusal().approval_id()), &json!(rows))
        );
    }
    let within_tolerance = sly_delete(11);
    let held = gateway.psql(AGENT, &[&within_tolerance]).refusal();
    gateway.approve(held.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(&within_tolerance)]).ok(), "DELETE 11");
}

#[test]
fn a_message_with_two_underestimated_writes_runs_once_both_are_measured() {
    let db = events();
    db.sql("CREATE TABLE more AS SELECT * FROM events WHERE id <= 1000");
    let gateway = Gateway::start(&db);
    let sql = format!("{}; {}", sly_delete(50), sly_delete(60).replace("events", "more"));
    let mut held = gateway.psql(AGENT, &[&sql]).refusal();
    for _ in 0..2 {
        gateway.approve(held.approval_id());
        held = gateway.psql(AGENT, &[&held.with_token(&sql)]).refusal();
        assert_eq!(held.code, "PH006");
    }
    gateway.approve(held.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(&sql)]).ok(), "DELETE 50\nDELETE 60");
}

#[test]
fn rows_are_counted_though_a_trigger_writes_elsewhere() {
    let db = events();
    db.sql(
        "CREATE FUNCTION noted() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO other VALUES (OLD.id); RETURN NULL; END';
         CREATE TRIGGER x AFTER DELETE ON events FOR EACH ROW EXECUTE FUNCTION noted()",
    );
    let gateway = Gateway::start(&db);
    gateway.psql(AGENT, &["DELETE FROM events WHERE id % 1000 = 0"]).refusal();
    let tables = &gateway.pending()[0]["impact"]["tables"];
    assert_eq!((&tables[0]["rows"], &tables[0]["exact"]), (&json!(20), &json!(true)));
    assert_eq!((&tables[1]["name"], &tables[1]["rows"]), (&json!("public.other"), &json!(null)));
}

#[test]
fn the_tolerance_is_the_policys() {
    let db = events();
    let gateway = Gateway::with_policy(&db, json!({"impact_tolerance_percent": 100}));
    let held = gateway.psql(AGENT, &[&sly_delete(20)]).refusal();
    gateway.approve(held.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(&sly_delete(20))]).ok(), "DELETE 20");
}

#[test]
fn a_cascade_added_after_the_approval_is_not_covered_by_it() {
    let db = events();
    let gateway = Gateway::start(&db);
    let sql = "DELETE FROM events WHERE id = 1";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    db.sql("ALTER TABLE other ADD FOREIGN KEY (n) REFERENCES events ON DELETE CASCADE");
    let exceeded = gateway.psql(AGENT, &[&held.with_token(sql)]).refusal();
    assert_eq!((exceeded.code.as_str(), db.sql("TABLE other").as_str()), ("PH006", "1"));
    assert_eq!(gateway.pending()[0]["impact"]["tables"][1]["name"], "public.other");
}

#[test]
fn a_write_to_an_unlisted_table_is_rolled_back_even_where_the_code_hides_it() {
    let db = events();
    // The body's table is the one that the caller's search_path gives at that moment.
    db.sql(
        "CREATE SCHEMA b; CREATE TABLE b.other AS SELECT 2 AS n;
         CREATE FUNCTION clear() RETURNS int LANGUAGE plpgsql AS 'BEGIN DELETE FROM other WHERE n > 0; RETURN 1; END'",
    );
    let gateway = Gateway::start(&db);
    let sql = "UPDATE events SET stale = false WHERE id = 1 RETURNING set_config('search_path', 'b', true), public.clear()";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    let exceeded = gateway.psql(AGENT, &[&held.with_token(sql)]).refusal();
    assert!(exceeded.code == "PH006" && exceeded.message.contains("b.other"), "{exceeded:?}");
    assert_eq!(db.sql("SELECT n, stale FROM b.other, events WHERE id = 1"), "2|t");

    let before = db.dump();
    gateway.approve(exceeded.approval_id());
    gateway.psql(AGENT, &[&exceeded.with_token(sql)]).ok();
    gateway.run(&["undo", exceeded.approval_id()]).ok();
    assert_eq!(db.dump(), before);
}

#[test]
fn a_deferred_trigger_cannot_slip_a_write_into_the_commit() {
    let db = events();
    db.sql(
        "CREATE SCHEMA b; CREATE TABLE b.other AS SELECT 2 AS n;
         CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DELETE FROM other WHERE n = 2; RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER x AFTER INSERT ON events INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()",
    );
    let gateway = Gateway::start(&db);
    let sql = "INSERT INTO events DEFAULT VALUES";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    for fire in ["COMMIT", "SET CONSTRAINTS ALL IMMEDIATE"] {
        let path = "SET search_path = b, public";
        let output =
            gateway.psql(AGENT, &["BEGIN", &held.with_token(sql), path, fire, "COMMIT", ROWS]);
        assert_eq!(
            (output.refusal().code.as_str(), output.stdout.lines().last()),
            ("PH006", Some("20000"))
        );
        assert_eq!(db.sql("TABLE b.other"), "2");
    }
    gateway.psql(AGENT, &["BEGIN", &held.with_token(sql), "COMMIT"]).ok();
}

#[test]
fn rows_are_counted_across_partitions_and_an_audit_trigger_may_add_rows() {
    let db = postgres::shared().database(
        "CREATE TABLE parts (k int, v int) PARTITION BY RANGE (k);
         CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (100);
         CREATE TABLE high PARTITION OF parts FOR VALUES FROM (100) TO (999);
         INSERT INTO parts SELECT n, 0 FROM generate_series(0, 199) n;
         CREATE TABLE log (k int);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log VALUES (NEW.k); RETURN NEW; END';
         CREATE TRIGGER x BEFORE UPDATE ON parts FOR EACH ROW EXECUTE FUNCTION note()",
    );
    let gateway = Gateway::start(&db);
    let sql = "UPDATE parts SET k = k + 5 WHERE k BETWEEN 95 AND 104";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(sql)]).ok(), "UPDATE 10");
    assert_eq!(db.sql("SELECT count(*) FROM log"), "10");
}

#[test]
fn a_transaction_that_makes_a_table_and_then_fills_it_can_be_replayed() {
    let db = events();
    let gateway = Gateway::start(&db);
    let mut statements =
        ["CREATE TABLE fresh (n int)", "INSERT INTO fresh VALUES (1)"].map(String::from);
    let replay = |statements: &[String; 2]| {
        gateway.psql(AGENT, &["BEGIN", &statements[0], &statements[1], "COMMIT"])
    };
    for index in 0..2 {
        let held = replay(&statements).refusal();
        gateway.approve(held.approval_id());
        statements[index] = held.with_token(&statements[index]);
    }
    replay(&statements).ok();
    assert_eq!(db.sql("TABLE fresh"), "1");
}

#[test]
fn with_track_counts_off_a_write_cannot_be_measured_and_is_refused() {
    let db = events();
    db.sql_as_superuser(&format!("ALTER DATABASE {} SET track_counts = off", db.name));
    let gateway = Gateway::setup().flags(&["--policy", "small-writes"]).start(&db);
    assert!(
        gateway
            .psql(AGENT, &["INSERT INTO other VALUES (2)"])
            .refusal()
            .message
            .contains("track_counts")
    );
    assert_eq!(db.sql("TABLE other"), "1");
}
