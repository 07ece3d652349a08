//! What policies do to real statements.

use serde_json::json;

use crate::harness::{AGENT, Gateway, OPERATOR, OTHER_AGENT, Refusal, eventually};
use crate::postgres::{self, Database};

fn shop() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE users (id int PRIMARY KEY, email text);
         CREATE TABLE orders (buyer int REFERENCES users ON DELETE CASCADE);
         INSERT INTO users SELECT n, 'u' || n FROM generate_series(1, 500) n;
         INSERT INTO orders SELECT generate_series(1, 500);
         CREATE FUNCTION wipe() RETURNS void LANGUAGE sql AS 'DELETE FROM orders'",
    )
}

fn built_in(database: &Database, name: &str) -> Gateway {
    Gateway::setup().flags(&["--policy", name]).start(database)
}

#[test]
fn read_only_leaves_nothing_to_approve() {
    let database = shop();
    let before = database.dump();
    let gateway = built_in(&database, "read-only");
    assert_eq!(gateway.psql(AGENT, &["SELECT count(*) FROM users"]).ok(), "500");
    for write in ["INSERT INTO orders VALUES (1)", "DROP TABLE orders", "SELECT wipe()"] {
        let refusal = gateway.psql(AGENT, &[write]).refusal();
        assert_eq!(refusal.code, "PH002", "{write}");
        assert!(refusal.message.contains("read-only"));
    }
    assert!(gateway.pending().is_empty());
    assert_eq!(database.dump(), before);
}

#[tokio::test]
async fn small_writes_runs_modest_inserts_and_updates_and_holds_the_rest() {
    let database = shop();
    let gateway = built_in(&database, "small-writes");
    let client = gateway.connect(AGENT).await;
    let update = "UPDATE users SET email = 'new' WHERE id <= $1";
    database.sql("ANALYZE");
    assert_eq!(client.execute("INSERT INTO orders VALUES ($1)", &[&1]).await.unwrap(), 1);
    assert_eq!(client.execute(update, &[&5]).await.unwrap(), 5);
    assert_eq!(Refusal::of(client.execute(update, &[&200]).await).code, "PH001");
    assert_eq!(
        Refusal::of(client.execute("DELETE FROM users WHERE id = 1", &[]).await).code,
        "PH001"
    );
    // The planner expects few rows of this filter, and all match.
    let misjudged = "UPDATE users SET email = 'new' WHERE id - id = 0 AND id > 0";
    assert_eq!(Refusal::of(client.execute(misjudged, &[]).await).code, "PH001");
    // This one cannot be counted, so only running it shows that.
    let uncounted = format!("{misjudged} AND pg_try_advisory_xact_lock(1)");
    assert_eq!(Refusal::of(client.execute(&uncounted, &[]).await).code, "PH006");
    assert_eq!(database.sql("SELECT count(*) FROM users WHERE email = 'new'"), "5");
}

#[test]
fn observe_holds_nothing_and_records_what_it_would_have() {
    let database = shop();
    let gateway = built_in(&database, "observe");
    gateway.psql(AGENT, &["DROP TABLE orders"]).ok();
    assert_eq!(database.sql("SELECT to_regclass('orders') IS NULL"), "t");
    let audit = gateway.get(OPERATOR, "/audit").ok();
    assert_eq!(audit["entries"][0]["observed"], "approval_required", "{audit}");
}

#[test]
fn an_allow_rule_is_for_its_agent_and_must_cover_cascades() {
    let database = shop();
    let rule = json!({"agent": AGENT, "operation": "delete", "table": "users", "action": "allow"});
    let gateway = Gateway::with_policy(&database, json!({"rules": [rule]}));
    let delete = ["DELETE FROM users WHERE id = 1"];
    assert_eq!(gateway.psql(AGENT, &delete).refusal().code, "PH001");
    database.sql("DROP TABLE orders");
    assert_eq!(gateway.psql(OTHER_AGENT, &delete).refusal().code, "PH001");
    assert_eq!(gateway.psql(AGENT, &["DELETE FROM users WHERE id = 2"]).ok(), "DELETE 1");
}

#[test]
fn what_a_rule_allows_is_still_snapshotted_and_can_be_undone() {
    let database = shop();
    let before = database.dump();
    let gateway = Gateway::with_policy(&database, json!({"rules": [{"action": "allow"}]}));
    gateway.psql(AGENT, &["TRUNCATE orders"]).ok();
    let audit = gateway.get(OPERATOR, "/audit?status=executed").ok();
    gateway.run(&["undo", audit["entries"][0]["approval_id"].as_str().unwrap()]).ok();
    assert_eq!(database.dump(), before);
}

#[test]
fn a_protected_column_makes_a_small_write_impact_critical() {
    let database = shop();
    let gateway =
        Gateway::with_policy(&database, json!({"protected_columns": {"users": ["email"]}}));
    let level = |sql| gateway.psql(AGENT, &[sql]).refusal().detail["risk_level"].clone();
    assert_eq!(level("UPDATE users SET email = '' WHERE id = 1"), "IMPACT_CRITICAL");
    assert_eq!(level("UPDATE orders SET buyer = 2 WHERE buyer = 1"), "HIGH");
}

#[tokio::test]
async fn an_edit_reaches_open_connections_and_a_bad_one_changes_nothing() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let client = gateway.connect(AGENT).await;
    let read = client.prepare("SELECT 1 FROM users LIMIT 1").await.unwrap();
    client.query(&read, &[]).await.unwrap();

    gateway.set_policy(json!({"rules": [{"table": "users", "action": "block"}]}));
    assert_eq!(Refusal::of(client.query(&read, &[]).await).code, "PH002");

    std::fs::write(gateway.path("policy.json"), r#"{"rule": []}"#).unwrap();
    let complaint = r#"policy.json:1:2: unknown key "rule"; did you mean "rules"?"#;
    eventually("a complaint", || gateway.log().contains(complaint).then_some(()));
    assert_eq!(Refusal::of(client.query(&read, &[]).await).code, "PH002");

    gateway.set_policy(json!({}));
    client.query(&read, &[]).await.unwrap();
}

#[test]
fn naming_a_partition_does_not_get_round_what_is_said_of_its_table() {
    let database = postgres::shared().database(
        "CREATE TABLE events (id int) PARTITION BY RANGE (id);
         CREATE TABLE old PARTITION OF events DEFAULT PARTITION BY RANGE (id);
         CREATE TABLE oldest PARTITION OF old DEFAULT",
    );
    let rule = json!({"operation": "TRUNCATE", "table": "events", "action": "block"});
    let policy = json!({"protected_tables": ["events"], "rules": [rule]});
    let gateway = Gateway::with_policy(&database, policy);
    let refusal = |sql| gateway.psql(AGENT, &[sql]).refusal();
    assert_eq!(refusal("INSERT INTO oldest VALUES (1)").detail["risk_level"], "IMPACT_CRITICAL");
    assert_eq!(refusal("TRUNCATE oldest").code, "PH002");
}
