//! Messages of several statements: each has limits of its own, and policy counts them together.

use serde_json::{Value, json};

use super::{USERS, approved, database, tables};
use crate::api::hold;
use crate::harness::{AGENT, Gateway, OPERATOR};

#[test]
fn one_statement_cannot_use_the_limit_or_the_slack_of_another() {
    let db = database();
    db.sql("CREATE TABLE loose AS TABLE users; ANALYZE loose");
    let gateway = Gateway::start(&db);
    let dynamic = "DO $$ BEGIN EXECUTE 'DELETE FROM ' || 'scratch'; END $$";
    // `loose` has no key, so only its row count can be checked.
    for table in ["users", "loose"] {
        let flagged = format!("DELETE FROM {table} WHERE flagged");
        for (sql, now_flagged) in [
            (format!("{flagged}; TRUNCATE ev"), 5000),
            (format!("DELETE FROM scratch; {flagged}"), 1000),
            (format!("DELETE FROM ev WHERE k < 90; {flagged}"), 5),
            (format!("{flagged}; UPDATE {table} SET n = 1"), 5),
            (format!("DELETE FROM {table} WHERE id > 4900; {flagged}"), 5),
            (format!("{flagged}; {dynamic}"), 5),
        ] {
            db.sql(&format!("UPDATE {table} SET flagged = id = 1 WHERE flagged"));
            let held = approved(&gateway, &sql);
            db.sql(&format!("UPDATE {table} SET flagged = true WHERE id <= {now_flagged}"));
            let exceeded = gateway.psql(AGENT, &[&held.with_token(&sql)]).refusal();
            assert_eq!(exceeded.code, "PH006", "{sql}");
            assert_eq!(db.sql(&format!("SELECT count(*) FROM {table}")), "5000");
        }
    }
    // The table that is emptied may have gained rows.
    db.sql("UPDATE users SET flagged = id = 1");
    let sql = "DELETE FROM users WHERE flagged; DELETE FROM scratch";
    let held = approved(&gateway, sql);
    db.sql("INSERT INTO scratch SELECT generate_series(1, 1000)");
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(sql)]).ok(), "DELETE 1\nDELETE 1001");
}

#[test]
fn a_count_that_an_earlier_statement_can_change_is_not_given_as_a_number() {
    let db = database();
    db.sql(
        "CREATE TABLE post AS SELECT n AS id, 'title' AS title FROM generate_series(1, 1000) n;
         CREATE VIEW chosen AS TABLE victims",
    );
    let gateway = Gateway::with_policy(&db, json!({"max_pending_per_agent": 100}));
    let (unknown, one) = (json!([null, null]), json!([1, null]));
    let of_victims = "DELETE FROM users WHERE id IN (SELECT id FROM victims)";
    for (earlier, later, rows_and_at_most) in [
        ("UPDATE post SET title = NULL", "DELETE FROM post WHERE title IS NULL", &unknown),
        ("INSERT INTO victims VALUES (2)", of_victims, &unknown),
        ("INSERT INTO victims VALUES (3)", &of_victims.replace("victims", "chosen"), &unknown),
        ("CREATE TEMP TABLE victims AS SELECT 9 AS id", of_victims, &unknown),
        ("DELETE FROM victims WHERE id = 1", &of_victims.replace(" IN", " NOT IN"), &unknown),
        ("UPDATE ev1 SET v = 1 WHERE k = 1", "DELETE FROM ev WHERE v = 1", &unknown),
        (
            "SET app.id = 5",
            "DELETE FROM users WHERE id::text = current_setting('app.id', true)",
            &unknown,
        ),
        ("INSERT INTO scratch VALUES (2)", "TRUNCATE scratch", &unknown),
        ("DELETE FROM post WHERE id = 1", "DELETE FROM post WHERE id <= 3", &json!([null, 3])),
        // The keys say which of its rows will be gone.
        ("DELETE FROM users WHERE id <= 2", "DELETE FROM users WHERE id <= 3", &one),
        ("UPDATE users SET n = 1 WHERE id = 1", "UPDATE users SET n = 2 WHERE id = 2", &one),
        ("INSERT INTO post VALUES (0)", "DELETE FROM users WHERE flagged", &one),
        ("SET lock_timeout = 100", "DELETE FROM users WHERE flagged", &one),
    ] {
        let sql = format!("{earlier}; {later}");
        let tables = tables(&gateway, &gateway.psql(AGENT, &[&sql]).refusal());
        let is_later = |table: &&Value| table["statement"] == 2;
        let table = tables.as_array().unwrap().iter().find(is_later).unwrap();
        assert_eq!(&json!([table["rows"], table["at_most"]]), rows_and_at_most, "{sql}");
        assert_eq!(table["exact"], table["rows"].is_u64(), "{sql}");
    }
}

#[test]
fn an_unknown_count_in_a_high_request_is_measured_against_the_row_threshold() {
    let db = database();
    let gateway = Gateway::start(&db);
    let message = |last: u32| {
        format!(
            "UPDATE victims SET id = {last} WHERE id > 0; DELETE FROM users WHERE id <= (TABLE victims)"
        )
    };
    let held = approved(&gateway, &message(2000));
    assert_eq!(held.detail["risk_level"], "HIGH");
    let exceeded = gateway.psql(AGENT, &[&held.with_token(&message(2000))]).refusal();
    assert_eq!((exceeded.code.as_str(), db.sql(USERS).as_str()), ("PH006", "5000"));
    assert_eq!(gateway.approve(exceeded.approval_id())["impact"]["tables"][1]["rows"], 2000);
    gateway.psql(AGENT, &[&exceeded.with_token(&message(2000))]).ok();

    let held = approved(&gateway, &message(2500));
    assert!(gateway.psql(AGENT, &[&held.with_token(&message(2500))]).ok().ends_with("DELETE 500"));
}

/// Each statement deletes `each` rows, though a count beforehand finds `counted`.
fn deletes(from: u32, statements: u32, counted: u32, each: u32) -> String {
    let rows = format!(
        "CASE WHEN current_setting('transaction_read_only')::bool THEN {counted} ELSE {each} END"
    );
    let delete =
        |n| format!("DELETE FROM users WHERE id > {0} AND id <= {0} + {rows}", from + n * each);
    (0..statements).map(delete).collect::<Vec<_>>().join(";")
}

#[test]
fn max_rows_counts_a_whole_message() {
    let db = database();
    let rule = json!({"action": "allow", "operation": "DELETE", "max_rows": 10});
    let gateway = Gateway::with_policy(&db, json!({"rules": [rule]}));
    let held = gateway.psql(AGENT, &[&deletes(0, 150, 10, 10)]).refusal();
    assert_eq!(
        (held.code.as_str(), &held.detail["risk_level"]),
        ("PH001", &json!("IMPACT_CRITICAL"))
    );
    assert_eq!(gateway.psql(AGENT, &[&deletes(0, 2, 6, 6)]).refusal().code, "PH001");
    assert_eq!(gateway.psql(AGENT, &[&deletes(0, 3, 1, 4)]).refusal().code, "PH006");
    assert_eq!(db.sql(USERS), "5000");
    assert_eq!(gateway.psql(AGENT, &[&deletes(0, 2, 5, 5)]).ok(), "DELETE 5\nDELETE 5");
}

#[test]
fn the_thresholds_count_a_whole_message_under_a_grant_too() {
    let db = database();
    let gateway = Gateway::start(&db);
    let id = hold(&gateway, AGENT, "DELETE FROM users WHERE id = 5000");
    gateway.post(OPERATOR, &format!("/approve/{id}"), json!({"minutes": 5, "up_to": "HIGH"})).ok();
    let most_of_ev = "DELETE FROM ev WHERE k < 60; DELETE FROM ev WHERE k >= 140";
    for (sql, code) in [
        (deletes(0, 2, 600, 600), "PH001"),
        (deletes(0, 2, 1, 600), "PH006"),
        (most_of_ev.to_owned(), "PH001"),
    ] {
        let refusal = gateway.psql(AGENT, &[&sql]).refusal();
        assert_eq!(
            (refusal.code.as_str(), &refusal.detail["risk_level"]),
            (code, &json!("IMPACT_CRITICAL"))
        );
    }
    assert_eq!(gateway.psql(AGENT, &[&deletes(0, 2, 500, 500)]).ok(), "DELETE 500\nDELETE 500");
}
