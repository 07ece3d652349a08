//! Denials, strikes and quarantine.

use serde_json::json;

use crate::harness::{AGENT, Gateway, OTHER_AGENT, Refusal, eventually};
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
