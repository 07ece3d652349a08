//! The ways to decide: lists, batches, two approvers, timeouts, quarantine by hand and the pause.

use serde_json::{Value, json};

use crate::api::{audit, fails, hold, shop, show};
use crate::harness::{AGENT, Gateway, OPERATOR, OTHER_AGENT, Refusal};
use crate::raw::*;
use crate::waiting::wait;

fn delete(id: u32) -> String {
    format!("DELETE FROM users WHERE id = {id}")
}

#[test]
fn requests_are_listed_cancelled_and_decided_by_the_batch() {
    let database = shop();
    let gateway = Gateway::with_policy(&database, json!({"require_denial_reason": true}));
    let [a, b, c, d] = [1, 2, 3, 4].map(|id| hold(&gateway, AGENT, &delete(id)));
    let other = hold(&gateway, OTHER_AGENT, "DROP TABLE users");
    let list = |query: &str| {
        let page = gateway.get(OPERATOR, &format!("/api/v1/approvals?{query}")).ok();
        let ids = page["approvals"].as_array().unwrap().iter().map(|found| found["id"].clone());
        json!([page["total"], ids.collect::<Value>()])
    };
    assert_eq!(list("agent_id=agent&limit=3&page=2"), json!([4, [a]]));
    assert_eq!(list("risk_level=critical&operation=drop%20table&status="), json!([1, [other]]));
    fails(gateway.get(OPERATOR, "/api/v1/approvals?status=done"), 400, "bad_request");

    let cancel =
        |who, id| gateway.post(who, &format!("/api/v1/approvals/{id}/cancel"), Value::Null);
    fails(cancel(OTHER_AGENT, &a), 403, "forbidden");
    assert_eq!(cancel(AGENT, &a).ok()["status"], "cancelled");
    fails(cancel(OPERATOR, &a), 409, "already_decided");

    let all = |body| gateway.post(OPERATOR, "/api/v1/agents/agent/decide", body);
    let seen = all(json!({"status": "approved", "ids": [a, b, other]})).ok();
    assert_eq!(seen["decided"][0]["id"], b);
    assert_eq!([0, 1].map(|at| &seen["failed"][at]["error"]), ["already_decided", "not_found"]);
    fails(all(json!({"status": "denied", "comment": " "})), 400, "reason_required");
    fails(gateway.post(OPERATOR, &format!("/deny/{c}"), Value::Null), 400, "reason_required");
    all(json!({"status": "denied", "comment": "enough"})).ok();
    assert_eq!(list("status=denied"), json!([2, [d, c]]));
    assert_eq!((list(""), &list("status=all")[0]), (json!([1, [other]]), &json!(5)));

    let decide = format!("/api/v1/approvals/{other}/decide");
    fails(gateway.post(OPERATOR, &decide, Value::Null), 400, "bad_request");
    let decided =
        gateway.post(OPERATOR, &decide, json!({"status": "approved", "comment": "ok"})).ok();
    assert_eq!([&decided["status"], &decided["note"]], ["approved", "ok"]);
}

#[test]
fn two_approvers_are_two_tokens_that_agree_on_one_text() {
    let database = shop();
    let gateway = Gateway::setup()
        .policy(json!({"require_two_approvers_for_risks": ["CRITICAL"]}))
        .token(json!({"name": "second", "scopes": ["approval:write"]}))
        .start(&database);
    let approve = |who, id: &str, body| gateway.post(who, &format!("/approve/{id}"), body);
    let held = gateway.psql(AGENT, &["DELETE FROM users"]).refusal();
    let (id, resent) = (held.approval_id(), held.with_token("DELETE FROM users"));
    let first = approve(OPERATOR, id, json!({"approver": "day shift"})).ok();
    assert_eq!(json!([first["status"], first["approvals_required"]]), json!(["pending", 2]));
    fails(approve(OPERATOR, id, json!({"approver": "night shift"})), 409, "already_approved");

    // An edit voids the first approval, so that nobody approves SQL they have not seen.
    let edit = json!({"modified_sql": delete(1)});
    assert_eq!(approve("second", id, edit.clone()).ok()["status"], "pending");
    fails(approve(OPERATOR, id, Value::Null), 409, "edited");
    assert_eq!(gateway.psql(AGENT, &[&resent]).refusal().code, "PH001");
    let both = approve(OPERATOR, id, edit).ok();
    assert_eq!([0, 1].map(|at| &both["approved_by"][at]["name"]), ["second", OPERATOR]);
    assert_eq!(gateway.psql(AGENT, &[&resent]).ok(), "DELETE 1");

    // One approver's grant does not reach the level that needs two.
    approve(OPERATOR, &hold(&gateway, AGENT, &delete(9)), json!({"minutes": 5})).ok();
    assert_eq!(gateway.psql(AGENT, &[&delete(2)]).ok(), "DELETE 1");
    let dropping = hold(&gateway, AGENT, "DROP TABLE users");
    approve(OPERATOR, &dropping, json!({"minutes": 5})).ok();
    approve("second", &dropping, json!({"minutes": 9, "up_to": "IMPACT_CRITICAL"})).ok();
    let agreed = &gateway.get(OPERATOR, "/api/v1/grants").ok()["grants"][0];
    assert_eq!([&agreed["up_to"], &agreed["created_by"]], ["IMPACT_CRITICAL", "admin, second"]);
}

#[test]
fn a_timeout_allows_only_what_needs_no_snapshot() {
    let database = shop();
    let policy = json!({"on_timeout": "allow", "approval_timeout_seconds": 2, "hold_mode": "wait"});
    let gateway = Gateway::with_policy(&database, policy);
    let (mut high, mut critical) = (Raw::agent(&gateway), Raw::agent(&gateway));
    let dropped = wait(&mut critical, &[&query("DROP TABLE users")]);
    let deleted = wait(&mut high, &[&query(delete(1))]);
    assert_eq!(high.until(b'Z'), "C(DELETE 1) Z(I)");
    assert_eq!(critical.until(b'Z'), "E(PH007) Z(I)");
    assert_eq!(
        [dropped, deleted].map(|id| show(&gateway, &id)["status"].clone()),
        ["expired", "approved"]
    );
    assert_eq!(audit(&gateway, "status=approved", "event"), ["approval.timeout"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quarantine_by_hand_and_a_pause_reach_open_connections_and_outlast_a_crash() {
    let database = shop();
    let mut gateway = Gateway::start(&database);
    let open = gateway.connect(AGENT).await;
    gateway.psql(AGENT, &["DROP SCHEMA public"]).refusal();
    let agent =
        |gateway: &Gateway| gateway.get(OPERATOR, "/api/v1/agents").ok()["agents"][0].clone();
    assert_eq!(json!([agent(&gateway)["id"], agent(&gateway)["strikes"]]), json!([AGENT, 1]));

    open.batch_execute("BEGIN").await.unwrap();
    gateway.post(OPERATOR, "/api/v1/agents/agent/quarantine", json!({"reason": "odd"})).ok();
    let refused = Refusal::of(open.simple_query("SELECT 1").await);
    assert_eq!((refused.status(), &refused.detail["reason"]), ("quarantined", &json!("odd")));
    open.batch_execute("ROLLBACK").await.unwrap();
    assert_eq!(gateway.post(OPERATOR, "/admin/pause", Value::Null).ok()["paused"], true);

    gateway.restart();
    let statuses = |gateway: &Gateway, agent| -> Vec<String> {
        let output = gateway.psql(agent, &["SELECT 1", "DELETE FROM users"]);
        output.refusals().iter().map(|refusal| refusal.status().to_owned()).collect()
    };
    assert_eq!(statuses(&gateway, AGENT), ["quarantined"; 2]);
    assert_eq!(statuses(&gateway, OTHER_AGENT), ["paused"; 2]);
    gateway.post(OPERATOR, "/api/v1/agents/agent/release", Value::Null).ok();
    gateway.post(OPERATOR, "/admin/resume", Value::Null).ok();
    let (mut writer, id) = (Raw::agent(&gateway), hold(&gateway, AGENT, &delete(1)));
    gateway.approve(&id);
    writer.query("BEGIN");
    writer.query(format!("{} /* pghold approval_id={id} */", delete(1)));
    gateway.post(OPERATOR, "/admin/pause", json!({"allow_reads": true})).ok();
    assert_eq!(writer.query("COMMIT"), "E(PH004) Z(E)");
    drop(writer);
    gateway.set_policy(json!({"observe": true}));
    assert_eq!(statuses(&gateway, AGENT), ["paused"]);
    gateway.set_policy(json!({}));
    assert_eq!(gateway.post(OPERATOR, "/admin/resume", Value::Null).ok()["paused"], false);
    assert_eq!(statuses(&gateway, AGENT), ["approval_required"]);
    assert_eq!(
        json!([agent(&gateway)["quarantine"], agent(&gateway)["strikes"]]),
        json!([null, 0])
    );

    gateway.psql(AGENT, &["DROP SCHEMA public"; 4]);
    let alert = gateway.get(OPERATOR, "/api/v1/alerts").ok()["alerts"][0].clone();
    assert_eq!([&alert["kind"], &alert["agent_id"]], ["quarantine", AGENT]);
    let path = format!("/api/v1/alerts/{}/acknowledge", alert["id"].as_str().unwrap());
    assert_eq!(
        gateway.post(OPERATOR, &path, Value::Null).ok()["alert"]["acknowledged_by"],
        OPERATOR
    );
    assert_eq!(gateway.get(OPERATOR, "/api/v1/alerts").ok()["alerts"], json!([]));
}
