//! The operator's commands, as a person types them.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use crate::api::{executed, hold, shop};
use crate::harness::{AGENT, Gateway, OPERATOR, Output, pghold, token};

#[track_caller]
pub fn mentions(text: &str, parts: &[&str]) {
    let squeezed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    for part in parts {
        assert!(squeezed.contains(part), "no {part:?} in:\n{text}");
    }
}

#[track_caller]
fn fails(output: Output, parts: &[&str]) {
    assert!(output.code != Some(0) && output.stdout.is_empty(), "{output:#?}");
    mentions(&output.stderr, parts);
}

#[test]
fn a_request_is_listed_shown_approved_undone_and_audited() {
    let database = shop();
    let gateway = Gateway::start(&database);
    mentions(gateway.run(&["pending"]).ok(), &["Nothing is waiting"]);
    let id = hold(&gateway, AGENT, "DROP TABLE users");
    let listed = gateway.run(&["pending", "--json"]).json();
    let code = listed["pending"][0]["code"].as_str().unwrap();
    let row = format!("{code} CRITICAL {AGENT} {} yes in 4m", database.name);
    mentions(gateway.run(&["pending"]).ok(), &[&row, "DROP TABLE users"]);
    mentions(
        gateway.run(&["show", code]).ok(),
        &[&id, "| DROP TABLE users", "public.users drop 3"],
    );

    let approved = gateway.run(&["approve", code, "--note", "planned", "--approver", "on call"]);
    let comment = approved.ok().lines().find(|line| line.contains("/* pghold")).unwrap();
    gateway.psql(AGENT, &[&format!("{comment} DROP TABLE users")]).ok();
    fails(gateway.run(&["deny", code]), &["already approved", "pghold show"]);

    mentions(gateway.run(&["undo", code, "--dry-run"]).ok(), &["Nothing was changed"]);
    mentions(gateway.run(&["undo", code]).ok(), &["Undid", "public.users recreated 3"]);
    assert_eq!(database.sql("SELECT count(*) FROM users"), "3");
    mentions(
        gateway.run(&["show", &id]).ok(),
        &["by operator (on call)", "Note planned", "Undone"],
    );
    let audit = gateway.run(&["audit", "--agent", AGENT, "--status", "undone", "--limit", "1"]);
    mentions(audit.ok(), &["undo.completed undone by operator CRITICAL DROP TABLE", "--page 2"]);
}

#[test]
fn a_denial_reaches_the_agent_until_it_is_lifted() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let sql = "DELETE FROM users WHERE id = 1";
    let first = gateway.psql(AGENT, &[sql]).refusal();
    let id = first.approval_id();
    fails(gateway.run(&["deny", "--lift", id]), &["no standing denial"]);
    mentions(gateway.run(&["deny", id, "--reason", "not today"]).ok(), &["deny --lift"]);
    let denied = gateway.psql(AGENT, &[sql]).refusal();
    assert!(denied.code == "PH003" && denied.message.contains("not today"), "{denied:?}");

    mentions(gateway.run(&["deny", "--lift", id]).ok(), &["may ask again"]);
    assert_eq!(gateway.psql(AGENT, &[&first.with_token(sql)]).refusal().code, "PH007");
    let again = gateway.psql(AGENT, &[sql]).refusal();
    assert!(again.code == "PH001" && again.approval_id() != id, "{again:?}");
}

#[test]
fn conflicts_are_listed_and_force_overrides_them() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let id = executed(&gateway, AGENT, "DELETE FROM users");
    database.sql("INSERT INTO users VALUES (1, 'new')");
    fails(gateway.run(&["undo", &id]), &["public.users:", "--force"]);
    let as_json = gateway.run(&["undo", &id, "--json"]);
    assert!(as_json.code == Some(1) && as_json.stdout.contains(r#""error": "conflicts""#));
    gateway.run(&["undo", &id, "--force"]).ok();
    assert_eq!(database.sql("SELECT name FROM users ORDER BY id"), "one\ntwo\nthree");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_agents_text_cannot_act_on_the_terminal_or_pass_for_a_field() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let trick = "\u{1b}[2J\u{9b}\u{202e}\u{e0041}\r\nStatus    approved";
    let sql = format!("UPDATE /*{trick}*/ users SET name = $1 WHERE id = 1");
    gateway.connect(AGENT).await.execute(&sql, &[&trick]).await.unwrap_err();
    let id = gateway.pending()[0]["id"].as_str().unwrap().to_owned();

    assert_eq!(gateway.run(&["show", &id, "--json"]).json()["sql"], sql);
    for command in
        [&["pending"][..], &["show", &id], &["audit"], &["audit", "--json"], &["deny", &id]]
    {
        let output = gateway.run(command);
        let text = output.ok();
        assert!(text.chars().all(|c| matches!(c, ' '..='~' | '\n')), "{text:?}");
        assert!(!text.contains("\nStatus    approved"), "{text}");
    }
}

#[test]
fn the_gateway_and_token_are_found_by_flag_or_file_and_never_through_a_proxy() {
    let database = shop();
    let gateway = Gateway::start(&database);
    let settings = gateway.path("pghold.toml");
    std::fs::write(&settings, format!("api = \"{}\"\ndata_dir = \"data\"", gateway.api)).unwrap();
    Output::of(pghold().args(["pending", "--config"]).arg(&settings)).ok();

    // As a proxy the wire port would never answer in HTTP.
    let mut proxied =
        gateway.command(&["pending", "--data-dir", "none", "--token", &token(OPERATOR)]);
    proxied.env("http_proxy", format!("http://{}", gateway.listen));
    proxied.env("HTTP_PROXY", format!("http://{}", gateway.listen));
    Output::of(proxied.env_remove("no_proxy").env_remove("NO_PROXY")).ok();
}

#[test]
fn a_failure_says_what_to_do_next() {
    let database = shop();
    let mut gateway = Gateway::start(&database);
    fails(gateway.run(&["show", "ZZZZZZ"]), &["ZZZZZZ", "pghold pending"]);
    fails(gateway.run(&["deny", "../approve/x"]), &["give a code or an ID"]);
    fails(gateway.run(&["pending", "--token", "wrong"]), &["does not know", "PGHOLD_TOKEN"]);
    fails(gateway.run(&["pending", "--token", &token(AGENT)]), &["approval:read", "--token"]);
    fails(gateway.run(&["pending", "--data-dir", "none"]), &["none/operator-token", "--data-dir"]);
    fails(gateway.run(&["pending", "--api", &gateway.listen]), &["--api"]);
    fails(gateway.run(&["audit", "--from", "soon"]), &["not a time"]);

    let stranger = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = stranger.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (mut socket, _) = stranger.accept().unwrap();
        BufReader::new(&socket).lines().find(|line| line.as_ref().unwrap().is_empty());
        socket.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}").unwrap();
    });
    fails(gateway.run(&["pending", "--api", &address]), &["not as pghold does", "--api"]);

    gateway.kill9();
    fails(gateway.run(&["pending"]), &["cannot reach pghold", "pghold serve"]);
}
