//! What an operator is shown of a statement's effect, and `POST /api/v1/classify`.

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR, Refusal};
use crate::postgres::{self, Database};

const ANALYST: &str = "analyst";

fn shop() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE users (id int PRIMARY KEY, name text, password text);
         CREATE TABLE orders (id int, buyer int REFERENCES users ON DELETE CASCADE);
         INSERT INTO users SELECT n, E'person\\x1b' || n, 'hunter' || n FROM generate_series(1, 50) n;
         INSERT INTO orders SELECT n, CASE WHEN n <= 1500 THEN 1 ELSE 2 END FROM generate_series(1, 2000) n;
         CREATE VIEW names AS SELECT name FROM users; CREATE SEQUENCE calls;
         CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM orders';
         CREATE FUNCTION counted() RETURNS int LANGUAGE sql AS 'SELECT pg_advisory_lock(7); SELECT 1'",
    )
}

fn gateway(database: &Database, policy: Value) -> Gateway {
    let analyst =
        json!({"name": ANALYST, "scopes": ["query:analyze", "query:execute", "approval:read"]});
    Gateway::setup().token(analyst).policy(policy).start(database)
}

fn approval(gateway: &Gateway, reader: &str, held: &Refusal) -> Value {
    gateway.get(reader, &format!("/api/v1/approvals/{}", held.approval_id())).ok()
}

fn classify(gateway: &Gateway, sql: &str) -> Value {
    gateway.post(ANALYST, "/api/v1/classify", json!({"sql": sql})).ok()
}

#[track_caller]
fn assert_has(value: &Value, fields: Value) {
    for (name, expected) in fields.as_object().unwrap() {
        assert_eq!(value.get(name), Some(expected), "{name} in {value:#}");
    }
}

#[test]
fn the_operator_sees_counts_and_samples_and_the_agent_sees_no_rows() {
    let db = shop();
    let gateway = gateway(&db, json!({"block_unrecoverable_operations": false}));
    let held = gateway.psql(ANALYST, &["DELETE FROM users u WHERE u.id = 1"]).refusal();
    let shown = approval(&gateway, OPERATOR, &held);
    // One row by the filter; the limit is passed by its cascade.
    assert_eq!(shown["risk_level"], "IMPACT_CRITICAL");
    let tables = &shown["impact"]["tables"];
    assert_has(
        &tables[0],
        json!({"name": "public.users", "rows": 1, "exact": true, "table_rows": 50, "percent": 2.0,
            "via": "named", "lock": "ROW EXCLUSIVE", "rewrite": false,
            "sample": {"columns": ["id", "name", "password"], "rows": [["1", "person\u{1b}1", "[masked]"]]}}),
    );
    assert_has(
        &tables[1],
        json!({"rows": 1500, "exact": true, "percent": 75.0, "via": "foreign_key"}),
    );

    let text = gateway.run(&["show", held.approval_id()]).ok().to_owned();
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in
        ["public.orders delete 1500 75% foreign key ROW EXCLUSIVE", r"| 1 person\u{1b}1 [masked]"]
    {
        assert!(words.contains(expected), "{text}");
    }
    let elsewhere = [
        approval(&gateway, ANALYST, &held).to_string(),
        gateway.get(ANALYST, "/pending").ok().to_string(),
        classify(&gateway, "DELETE FROM users WHERE id = 1").to_string(),
        gateway.get(OPERATOR, "/audit").ok().to_string(),
        format!("{held:?}"),
        gateway.log(),
    ];
    for text in elsewhere {
        assert!(!text.contains("person") && !text.contains("hunter"), "{text}");
    }

    let sql = "ALTER TABLE users DROP name CASCADE, ADD at float DEFAULT random()";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    let text = gateway.run(&["show", held.approval_id()]).ok().to_owned();
    let words = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "! Blocks reads and writes of public.users",
        "! Rewrites public.users",
        "view public.names",
    ] {
        assert!(words.contains(expected), "{text}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rules_go_by_the_count_with_the_values_that_were_bound() {
    let db = shop();
    let rule = json!({"action": "allow", "operation": ["UPDATE", "DELETE"], "max_rows": 10});
    let gateway = gateway(&db, json!({"rules": [rule]}));
    let client = gateway.connect(AGENT).await;
    let sql = "UPDATE orders SET id = $1 WHERE id + 0 <= $2 AND buyer = ANY ($3)";
    assert_eq!(client.execute(sql, &[&9999, &10, &vec![1, 2]]).await.unwrap(), 10);
    let held = Refusal::of(client.execute(sql, &[&9999, &21, &vec![1, 2]]).await);
    assert_eq!(held.code, "PH001");
    let table = &approval(&gateway, OPERATOR, &held)["impact"]["tables"][0];
    assert_has(table, json!({"rows": 11, "exact": true, "columns": ["id"]}));
    assert_eq!(table["sample"]["rows"][0], json!(["11", "1"]));

    // A filter that reaches code is planned, and neither counted nor sampled.
    let sql = "DELETE FROM orders WHERE buyer >= counted()";
    let held = Refusal::of(client.simple_query(sql).await);
    let table = &approval(&gateway, OPERATOR, &held)["impact"]["tables"][0];
    assert_has(table, json!({"exact": false, "sample": null}));
    let locks = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
        WHERE locktype = 'advisory' AND datname = current_database()";
    assert_eq!(db.sql(locks), "0");

    // The first statement changes what the second finds.
    let sql = "INSERT INTO users VALUES (51); DELETE FROM users WHERE id > 50";
    let held = Refusal::of(client.simple_query(sql).await);
    let tables = &approval(&gateway, OPERATOR, &held)["impact"]["tables"];
    assert_eq!((&tables[0]["exact"], &tables[1]["exact"]), (&json!(true), &json!(false)));
}

#[test]
fn classify_gives_the_verdict_of_the_wire_and_runs_and_queues_nothing() {
    let db = shop();
    let gateway = gateway(&db, json!({"max_blocked_attempts_per_window": 100}));
    let cases = [
        ("SELECT * FROM names", "SAFE", "allow"),
        ("SELECT nextval('calls')", "MEDIUM", "allow"),
        ("DELETE FROM users WHERE id = 3", "HIGH", "approve"),
        ("DELETE FROM users WHERE id = 1", "IMPACT_CRITICAL", "approve"),
        ("SELECT wipe()", "CRITICAL", "approve"),
        ("SELECT 1; DROP TABLE users CASCADE -- end", "CRITICAL", "approve"),
        ("PREPARE p AS DELETE FROM orders; EXECUTE p", "CRITICAL", "approve"),
        ("DROP SCHEMA public CASCADE", "CRITICAL", "block"),
    ];
    let before = db.dump();
    let answers = cases.map(|(sql, ..)| classify(&gateway, sql));
    assert_eq!((db.dump(), gateway.pending()), (before, Vec::new()));
    for ((sql, level, decision), answer) in cases.into_iter().zip(&answers) {
        assert_has(answer, json!({"risk_level": level, "decision": decision, "source": "catalog"}));
        let sent = gateway.psql(ANALYST, &[sql]).refusals().pop();
        let code = sent.as_ref().map(|refusal| refusal.code.as_str());
        let expected =
            [("approve", "PH001"), ("block", "PH002")].into_iter().find(|d| d.0 == decision);
        assert_eq!(code, expected.map(|(_, code)| code), "{sql}");
        assert!(sent.is_none_or(|refusal| refusal.detail["risk_level"] == level), "{sql}");
    }
    assert_has(&answers[3]["impact"]["tables"][1], json!({"rows": 1500, "exact": true}));
    assert_has(&answers[4], json!({"guarded": true, "needs_snapshot": true}));
    let [read, drop] = &answers[5]["statements"].as_array().unwrap()[..] else { panic!() };
    assert_has(read, json!({"sql": "SELECT 1", "tier": "safe", "decision": "allow"}));
    assert_has(drop, json!({"operation": "DROP TABLE", "tier": "destructive"}));
    assert!(drop["impact"]["dependents"].to_string().contains("public.names"));
}

#[test]
fn classify_says_what_it_could_not_do() {
    let db = shop();
    let gateway = gateway(&db, json!({}));
    let post = |who, body| gateway.post(who, "/api/v1/classify", body);
    assert_eq!(post(AGENT, json!({"sql": "SELECT 1"})).status, 403);
    for body in [
        json!({}),
        json!({"sql": " "}),
        json!({"sql": 1}),
        json!({"sql": "\0"}),
        json!({"sql": "x", "database": ""}),
    ] {
        assert_eq!(post(ANALYST, body).status, 400);
    }
    for (sql, code) in
        [("DELETE FROM nope", "42P01"), ("SELECT 1; SELEC", "42601"), ("SELECT '", "42601")]
    {
        let answer = classify(&gateway, sql);
        assert_eq!(
            (&answer["decision"], &answer["postgres_error"]["code"]),
            (&json!("error"), &json!(code))
        );
    }
    let unbound = classify(&gateway, "DELETE FROM orders WHERE id = $1");
    assert_has(&unbound["impact"]["tables"][0], json!({"name": "public.orders", "rows": null}));

    let answer = post(ANALYST, json!({"sql": "SELECT wipe()", "database": "absent"})).ok();
    assert_has(&answer, json!({"source": "text", "decision": "approve", "risk_level": "HIGH"}));
    assert_eq!(answer["impact"]["complete"], false);
    assert!(answer["warning"].as_str().unwrap().contains("\"absent\" does not exist"), "{answer}");
}
