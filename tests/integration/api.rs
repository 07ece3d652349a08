//! The HTTP API: who may do what, its shapes, and undo.

use std::io::Write;

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR, OTHER_AGENT, Response, eventually, token};
use crate::postgres::{self, Cluster, Database};

const DROP: &str = "DROP TABLE users";

pub fn shop() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE users (id int PRIMARY KEY, name text);
         INSERT INTO users VALUES (1, 'one'), (2, 'two'), (3, 'three')",
    )
}

/// Returns the approval's ID.
pub fn hold(gateway: &Gateway, agent: &str, sql: &str) -> String {
    gateway.psql(agent, &[sql]).refusal().approval_id().to_owned()
}

/// Returns the approval's ID, and the statement with its token.
fn approved(gateway: &Gateway, agent: &str, sql: &str) -> (String, String) {
    let held = gateway.psql(agent, &[sql]).refusal();
    gateway.approve(held.approval_id());
    (held.approval_id().to_owned(), held.with_token(sql))
}

/// Returns the approval's ID.
pub fn executed(gateway: &Gateway, agent: &str, sql: &str) -> String {
    let (id, with_token) = approved(gateway, agent, sql);
    gateway.psql(agent, &[&with_token]).ok();
    id
}

pub fn show(gateway: &Gateway, id: &str) -> Value {
    gateway.get(OPERATOR, &format!("/api/v1/approvals/{id}")).ok()
}

pub fn undo(gateway: &Gateway, id: &str, body: Value) -> Response {
    gateway.post(OPERATOR, &format!("/api/v1/approvals/{id}/undo"), body)
}

/// One field of each matching entry.
pub fn audit(gateway: &Gateway, query: &str, field: &str) -> Vec<Value> {
    let body = gateway.get(OPERATOR, &format!("/audit?{query}")).ok();
    body["entries"].as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

/// Returns the message.
#[track_caller]
pub fn fails(Response { status, body }: Response, expected: u16, code: &str) -> String {
    assert_eq!((status, body["error"].as_str()), (expected, Some(code)), "{body}");
    body["message"].as_str().unwrap().to_owned()
}

#[test]
fn an_approval_has_one_shape_by_any_route_and_any_name() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let id = hold(&gateway, AGENT, DROP);
    let later = hold(&gateway, OTHER_AGENT, "DELETE FROM users WHERE id = 1");
    let health = gateway.http("GET", "/health", None, b"").ok();
    assert_eq!((&health["status"], &health["pending"]), (&json!("ok"), &json!(2)));

    let [listed, second] = &gateway.pending()[..] else { panic!() };
    assert_eq!(second["id"], later);
    let table = json!({"name": "public.users", "effect": "drop", "rows": 3, "exact": true});
    for (field, value) in table.as_object().unwrap() {
        assert_eq!(listed["impact"]["tables"][0].get(field), Some(value), "{field}");
    }
    assert_eq!(listed["impact"]["recoverable"], true);
    let expected = json!({
        "id": id, "status": "pending", "workspace": "default", "agent_id": AGENT,
        "database": database.name, "sql": DROP, "parameters": [], "operation": "DROP TABLE",
        "risk_level": "CRITICAL", "tier": "destructive",
        "decided_by": null, "approver": null, "decided_at": null, "note": null, "executed_at": null,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(listed.get(field), Some(value), "{field}");
    }
    let text = |field| listed[field].as_str().unwrap();
    let time = |field| text(field).parse::<jiff::Timestamp>().unwrap();
    assert_eq!(time("created_at").duration_until(time("expires_at")).as_secs(), 300);
    for name in [text("snapshot_id"), text("code"), &text("code").to_lowercase()] {
        assert_eq!(show(&gateway, name)["id"], id);
    }

    let body = json!({"approver": "on call", "note": "planned"});
    let decided = gateway.post(OPERATOR, &format!("/approve/{}", text("code")), body).ok();
    let said = ["status", "decided_by", "approver", "note"].map(|field| &decided[field]);
    assert_eq!(said, ["approved", OPERATOR, "on call", "planned"]);
    assert!(decided.as_object().unwrap().keys().eq(listed.as_object().unwrap().keys()));
}

#[test]
fn bad_input_gets_the_error_shape_and_decides_nothing() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let approve = format!("/approve/{}", hold(&gateway, AGENT, DROP));
    let post = |body: &[u8]| gateway.http("POST", &approve, Some(&token(OPERATOR)), body);
    for (body, named) in [
        (&b"{"[..], "not JSON"),
        (b"[\"a\", \"b\"]", "object"),
        (b"\xff", "UTF-8"),
        (br#"{"note": 7}"#, "note"),
        (br#"{"status": "denied"}"#, "status"),
        (br#"{"modified_sql": 1}"#, "modified_sql"),
        (br#"{"always": true, "modified_sql": "SELECT 1"}"#, "always"),
        (&[b'['; 60_000], "not JSON"),
    ] {
        assert!(fails(post(body), 400, "bad_request").contains(named), "{named}");
    }
    fails(post(&vec![b' '; 5 << 20]), 413, "body_too_large");
    fails(gateway.post(OPERATOR, &format!("{approve}?always=1"), Value::Null), 400, "bad_request");
    fails(gateway.post(OPERATOR, "/approve/%FF", Value::Null), 400, "bad_request");
    fails(gateway.post(OPERATOR, "/approve/'%20OR%20''='", Value::Null), 404, "not_found");
    fails(gateway.get(OPERATOR, &approve), 405, "method_not_allowed");
    fails(gateway.get(OPERATOR, "/nowhere"), 404, "not_found");
    for query in ["page=0", "limit=0", "limit=1001", "limit=x", "from=soon", "agent=a"] {
        fails(gateway.get(OPERATOR, &format!("/audit?{query}")), 400, "bad_request");
    }
    assert_eq!(gateway.pending().len(), 1);

    let answer = postgres::run(
        std::process::Command::new("curl")
            .args(["-q", "-sS", "--noproxy", "*", "-d", r#"{"note": "a form", "always": false}"#])
            .args(["-H", &format!("Authorization: bearer {}", token(OPERATOR))])
            .arg(format!("http://{}{approve}", gateway.api)),
    );
    assert!(answer.contains(r#""note":"a form""#), "{answer}");
}

#[test]
fn one_of_racing_decisions_wins_and_wakes_the_waiting_reader() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let id = hold(&gateway, AGENT, DROP);
    let wait = |seconds| gateway.get(AGENT, &format!("/api/v1/approvals/{id}?wait={seconds}"));
    assert_eq!(wait("0.05").ok()["status"], "pending");
    fails(wait("-1"), 400, "bad_request");

    let decide = |route| gateway.post(OPERATOR, &format!("/{route}/{id}"), Value::Null);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| wait("600").ok());
        let racers = ["approve", "deny", "approve", "deny"].map(|r| scope.spawn(move || decide(r)));
        let mut answers = racers.map(|racer| racer.join().unwrap());
        answers.sort_by_key(|answer| answer.status);
        let [won, lost @ ..] = answers;
        assert_eq!(won.ok()["status"], waiting.join().unwrap()["status"]);
        for answer in lost {
            fails(answer, 409, "already_decided");
        }
    });
}

#[test]
fn a_request_that_nobody_decides_expires_and_loses_its_snapshot() {
    let database = shop();
    let gateway = Gateway::with_policy(&database, json!({"approval_timeout_seconds": 1}));
    let held = gateway.psql(AGENT, &[DROP]).refusal();
    let manifest = gateway.path("data/snapshots").join(held.snapshot_id()).join("manifest.json");
    assert!(manifest.exists());
    eventually("the snapshot to go", || (!manifest.exists()).then_some(()));
    assert_eq!(audit(&gateway, "status=expired", "event"), ["approval.timeout"]);
    let late = gateway.post(OPERATOR, &format!("/approve/{}", held.approval_id()), Value::Null);
    assert!(fails(late, 409, "already_decided").ends_with("expired"));
}

#[test]
fn the_audit_shows_a_statement_at_once_filtered_and_paged() {
    let database = shop();
    let mut gateway = Gateway::start(&database);
    gateway.psql(AGENT, &["SELECT 1", "SELECT 2", "SELECT 3", "SELECT 1/0"]);
    gateway.psql(OTHER_AGENT, &["DROP SCHEMA public", "ALTER ROLE owner PASSWORD 'zqx'"]);

    let sql = |query| audit(&gateway, query, "sql");
    assert_eq!(sql("agent_id=agent&limit=3"), ["SELECT 1/0", "SELECT 3", "SELECT 2"]);
    assert_eq!(sql("agent_id=agent&limit=3&page=2"), ["SELECT 1"]);
    assert_eq!(sql("status=Blocked&operation=drop+schema"), ["DROP SCHEMA public"]);
    assert_eq!(sql("status=pending"), ["ALTER ROLE owner PASSWORD '[redacted]'"]);
    assert!(audit(&gateway, "status=failed", "error")[0].to_string().contains("division by zero"));
    assert!(!gateway.get(OPERATOR, "/audit").ok().to_string().contains("zqx"));
    assert!(!gateway.log().contains("zqx"));

    let second =
        audit(&gateway, "agent_id=agent", "at")[2].as_str().unwrap().replace('Z', "+00:00");
    let (before, since) = (format!("to={second}"), format!("from={second}&status=executed"));
    assert_eq!(audit(&gateway, &before, "sql"), ["SELECT 1"]);
    assert_eq!(audit(&gateway, &since, "sql"), ["SELECT 3", "SELECT 2"]);
    assert!(audit(&gateway, "to=2001-01-01", "sql").is_empty());

    gateway.psql(AGENT, &["SELECT 'last'"]).ok();
    assert!(gateway.stop("TERM").success());
    gateway.restart();
    assert_eq!(audit(&gateway, "limit=1", "sql"), ["SELECT 'last'"]);
}

#[test]
fn only_a_committed_statement_with_a_snapshot_is_undone_and_only_once() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let unsaved = executed(&gateway, AGENT, "ALTER TABLE users SET (fillfactor = 90)");
    fails(undo(&gateway, &unsaved, Value::Null), 409, "no_snapshot");

    let before = database.dump();
    let (id, with_token) = approved(&gateway, AGENT, DROP);
    gateway.psql(AGENT, &["BEGIN", &with_token, "ROLLBACK"]).ok();
    fails(undo(&gateway, &id, Value::Null), 409, "not_executed");
    gateway.psql(AGENT, &[&with_token]).ok();

    assert_eq!(undo(&gateway, &id, json!({"dry_run": true})).ok()["status"], "dry_run");
    assert_eq!(database.sql("SELECT to_regclass('users')"), "");
    database.sql("CREATE TABLE users (other int)");
    let refused = undo(&gateway, &id, Value::Null);
    assert_eq!(refused.body["conflicts"][0]["table"], "public.users", "{}", refused.body);
    fails(refused, 409, "conflicts");
    database.sql(DROP);

    let snapshot = show(&gateway, &id)["snapshot_id"].as_str().unwrap().to_owned();
    let done = undo(&gateway, &snapshot, Value::Null).ok();
    assert_eq!(done["tables"], json!([{"name": "public.users", "action": "recreated", "rows": 3}]));
    assert_eq!(done["approval"]["execution"], "undone");
    assert_eq!(database.dump(), before);
    fails(undo(&gateway, &id, json!({"force": true})), 409, "already_undone");
    assert_eq!(
        audit(&gateway, "limit=4", "event"),
        ["undo.completed", "undo.started", "undo.failed", "undo.started"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_undo_outlives_its_caller_and_keeps_a_second_one_out() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let id = executed(&gateway, AGENT, "TRUNCATE users");
    let in_the_way = database.connect("owner").await;
    in_the_way.batch_execute("BEGIN; LOCK users").await.unwrap();

    let mut caller = std::net::TcpStream::connect(&gateway.api).unwrap();
    let headers = format!("Host: pghold\r\nAuthorization: Bearer {}", token(OPERATOR));
    write!(caller, "POST /api/v1/approvals/{id}/undo HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    eventually("the undo to start", || audit(&gateway, "status=undoing", "at").pop());
    drop(caller);
    fails(undo(&gateway, &id, Value::Null), 409, "undo_running");

    in_the_way.batch_execute("ROLLBACK").await.unwrap();
    eventually("the undo to end", || (show(&gateway, &id)["execution"] == "undone").then_some(()));
    assert_eq!(database.sql("SELECT count(*) FROM users"), "3");
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_crash_postgres_says_whether_there_is_anything_to_undo() {
    let database = shop();
    let mut gateway = Gateway::start(&database);
    let (id, with_token) = approved(&gateway, AGENT, DROP);
    let client = gateway.connect(AGENT).await;
    client.batch_execute("BEGIN").await.unwrap();
    client.batch_execute(&with_token).await.unwrap();
    assert!(fails(undo(&gateway, &id, Value::Null), 409, "outcome_unknown").contains("still open"));

    gateway.restart();
    // This waits for the orphaned transaction's lock.
    assert_eq!(database.sql("SELECT count(*) FROM users"), "3");
    fails(undo(&gateway, &id, Value::Null), 409, "not_executed");
    assert_eq!(show(&gateway, &id)["execution"], "unused");

    // The state left by a crash between Postgres's commit and pghold's record of it.
    gateway.psql(AGENT, &[&with_token]).ok();
    gateway.kill9();
    let forget = "UPDATE approvals SET document = json_set(document, '$.execution', 'claimed')
                  WHERE id = ?";
    let state = rusqlite::Connection::open(gateway.path("data/state.db")).unwrap();
    assert_eq!(state.execute(forget, [&id]).unwrap(), 1);
    gateway.restart();
    undo(&gateway, &id, Value::Null).ok();
    assert_eq!(database.sql("SELECT count(*) FROM users"), "3");
}

#[test]
fn an_undo_goes_to_the_server_where_the_statement_ran() {
    let (database, main) = (shop(), Cluster::start(&[]));
    let gateway = Gateway::setup()
        .token(
            json!({"name": "far", "scopes": ["query:execute"], "upstream": database.url("owner")}),
        )
        .start_at(&main.url("owner", "postgres"), &database.name);
    let id = executed(&gateway, "far", DROP);
    undo(&gateway, &id, Value::Null).ok();
    assert_eq!(database.sql("SELECT count(*) FROM users"), "3");
}
