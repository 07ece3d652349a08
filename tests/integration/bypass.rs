//! Alerts for an agent's role that is connected around the gateway.
//!
//! To show that a session raises no alert, a test connects a real bypass after
//! it and waits for that one's.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR, Setup, eventually, psql};
use crate::postgres::{self, Database, PASSWORD, connect};

const OFTEN: [&str; 2] = ["--bypass-interval", "200ms"];

/// Roles belong to the whole server, so each has its database's name in its own.
pub fn role(db: &Database, name: &str) -> String {
    let role = format!("{name}_{}", db.name);
    db.sql_as_superuser(&format!("CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'"));
    role
}

/// With a token for each role, under that role's name and `-token`.
pub fn watching(db: &Database, roles: &[&str]) -> Setup {
    roles.iter().fold(Gateway::setup().flags(&OFTEN), |setup, role| {
        let name = format!("{role}-token");
        setup.token(json!({"name": name, "scopes": ["query:execute"], "upstream": db.url(role)}))
    })
}

/// The open alerts, newest first, once there are at least so many.
fn alerts(gateway: &Gateway, count: usize) -> Vec<Value> {
    eventually("the alerts", || {
        let open = gateway.get(OPERATOR, "/api/v1/alerts").ok()["alerts"].take();
        open.as_array().filter(|open| open.len() >= count).cloned()
    })
}

pub fn agents(gateway: &Gateway, count: usize) -> Vec<String> {
    let name = |alert: &Value| alert["agent_id"].as_str().unwrap().to_owned();
    alerts(gateway, count).iter().map(name).collect()
}

fn message(alert: &Value) -> &str {
    alert["message"].as_str().unwrap()
}

async fn pid(client: &tokio_postgres::Client) -> i32 {
    client.query_one("SELECT pg_backend_pid()", &[]).await.unwrap().get(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_has_one_open_alert_for_each_address_whatever_it_calls_itself() {
    let db = postgres::shared().database("");
    let (bot, second, third) = (role(&db, "bot"), role(&db, "second"), role(&db, "third"));
    let mut gateway = watching(&db, &[&bot, &second, &third]).start(&db);
    let _relayed = gateway.connect(&format!("{bot}-token")).await;
    let _application = db.connect("owner").await;
    let direct = connect(&format!("{}?application_name=pghold", db.url(&bot))).await.unwrap();

    let first = alerts(&gateway, 1).remove(0);
    assert_eq!(
        (&first["kind"], &first["agent_id"]),
        (&json!("bypass"), &json!(bot.clone() + "-token"))
    );
    let expected = format!("from 127.0.0.1 (pid {}, database {}", pid(&direct).await, db.name);
    assert!(message(&first).contains(&expected), "{first}");

    let _same_address = db.connect(&bot).await;
    let (folder, port) = (db.cluster.folder.display(), db.cluster.port);
    let by_socket =
        format!("host={folder} port={port} user={bot} password={PASSWORD} dbname=postgres");
    let _other_address = connect(&by_socket).await.unwrap();
    let open = alerts(&gateway, 2);
    assert!(open.len() == 2 && message(&open[0]).contains("from a Unix socket"), "{open:#?}");

    // An acknowledgement covers the sessions that were open then, even after a restart.
    for alert in &open {
        gateway.run(&["alerts", "acknowledge", alert["id"].as_str().unwrap()]).ok();
    }
    gateway.restart();
    let _second = db.connect(&second).await;
    assert_eq!(agents(&gateway, 1), [format!("{second}-token")]);
    let _later = db.connect(&bot).await;
    assert_eq!(agents(&gateway, 2), [format!("{bot}-token"), format!("{second}-token")]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pass_through_role_is_remembered_and_its_parallel_workers_are_no_bypass() {
    let db = postgres::shared().database("");
    let (own, busy) = (role(&db, "own"), role(&db, "busy"));
    let forced = "SELECT name FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')";
    db.sql_as_superuser(&format!("ALTER ROLE {busy} SET {} = on", db.sql(forced)));
    let mut gateway = Gateway::setup().flags(&OFTEN).start(&db);
    psql(&gateway.url_with(&own, PASSWORD), &["SELECT 1"]).ok();

    let relayed = connect(&gateway.url_with(&busy, PASSWORD)).await.unwrap();
    tokio::spawn(async move { relayed.batch_execute("SELECT pg_sleep(60)").await });
    let sessions = format!("FROM pg_stat_activity WHERE usename = '{busy}'");
    let workers = format!("SELECT count(*) {sessions} AND backend_type = 'parallel worker'");
    eventually("a worker", || (db.sql_as_superuser(&workers) == "1").then_some(()));
    let direct = db.connect(&own).await;
    let open = alerts(&gateway, 1);
    assert!(open.len() == 1 && open[0]["agent_id"] == *own, "{open:#?}");
    assert!(message(&open[0]).contains("grant pg_read_all_stats to owner"), "{open:#?}");

    // The sleeping backend outlives the gateway, and the next one recognises it as its own.
    drop(direct);
    gateway.run(&["alerts", "acknowledge", open[0]["id"].as_str().unwrap()]).ok();
    gateway.restart();
    let _direct = db.connect(&own).await;
    assert_eq!(agents(&gateway, 1), [own]);
    assert_eq!(
        db.sql_as_superuser(&format!("SELECT count(pg_terminate_backend(pid)) {sessions}")),
        "2"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn pghold_s_own_connections_raise_nothing_when_its_role_is_watched() {
    let db = postgres::shared().database("CREATE TABLE t AS SELECT 1 n");
    let (main, bot, spared) = (role(&db, "main"), role(&db, "bot"), role(&db, "spared"));
    db.sql_as_superuser(&format!("GRANT owner TO {main}"));
    let flags = ["--bypass-detection", "all", "--bypass-ignore", &spared, "--lock-timeout", "60s"];
    let gateway = watching(&db, &[&bot, &spared]).flags(&flags).start_at(&db.url(&main), &db.name);
    let held = gateway.psql(AGENT, &["DELETE FROM t"]).refusal();
    gateway.approve(held.approval_id());
    gateway.psql(AGENT, &[&held.with_token("DELETE FROM t")]).ok();

    let (blocker, _spared) = (db.connect("owner").await, db.connect(&spared).await);
    blocker.batch_execute("BEGIN; LOCK t").await.unwrap();
    let mut undo = gateway.command(&["undo", held.approval_id()]);
    let undo = std::thread::spawn(move || crate::harness::Output::of(&mut undo));
    let waiting = format!(
        "SELECT count(*) FROM pg_stat_activity WHERE usename = '{main}' AND wait_event_type = 'Lock'"
    );
    eventually("the undo to wait", || (db.sql_as_superuser(&waiting) == "1").then_some(()));
    let _bot = db.connect(&bot).await;
    assert_eq!(agents(&gateway, 1), [format!("{bot}-token")]);
    drop(blocker);
    undo.join().unwrap().ok();

    let _main = db.connect(&main).await;
    assert_eq!(agents(&gateway, 2), [main, format!("{bot}-token")]);
}

/// A relay that gives clients a process ID of its own, as a pooler does. Returns a URL through it.
pub fn through_pooler(db: &Database, role: &str) -> String {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), db.cluster.port);
    let url = db
        .url(role)
        .replace(&format!("127.0.0.1:{port}"), &listener.local_addr().unwrap().to_string());
    let replies = |mut server: TcpStream, mut client: TcpStream| -> std::io::Result<()> {
        loop {
            let mut header = [0; 5];
            server.read_exact(&mut header)?;
            let mut body =
                vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
            server.read_exact(&mut body)?;
            if header[0] == b'K' {
                body[0] ^= 0x40;
            }
            client.write_all(&[&header[..], &body].concat())?;
        }
    };
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            client.set_nodelay(true).unwrap();
            let (from, to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            std::thread::spawn(move || replies(from, to));
            std::thread::spawn(move || {
                let _ = std::io::copy(&mut client, &mut server);
                server.shutdown(Shutdown::Both)
            });
        }
    });
    url + "?sslmode=disable"
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_behind_a_pooler_is_left_out_and_the_log_says_so_once() {
    let db = postgres::shared().database("");
    let (main, bot) = (role(&db, "main"), role(&db, "bot"));
    let setup = watching(&db, &[&bot]).flags(&["--bypass-detection", "all"]);
    let gateway = setup.start_at(&through_pooler(&db, &main), &db.name);
    let _relayed = gateway.connect(AGENT).await;
    let _direct = db.connect(&bot).await;
    assert_eq!(agents(&gateway, 1), [format!("{bot}-token")]);
    assert_eq!(gateway.log().matches("it is behind a pooler").count(), 1);
}
