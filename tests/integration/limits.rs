//! Each limit lets through what is within it, and names its setting to what is not.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder, Message};

use crate::harness::{
    AGENT, Gateway, OPERATOR, OTHER_AGENT, Output, eventually, pghold, psql, token,
};
use crate::postgres::{self, Database, PASSWORD};
use crate::raw::*;
use crate::snapshot_limits::approved;

fn limited(flags: &[&str]) -> (Database<'static>, Gateway) {
    let db = postgres::shared().database("CREATE TABLE t (n int, note text)");
    let gateway = Gateway::setup().flags(flags).start(&db);
    (db, gateway)
}

/// The next error has this SQLSTATE, and names this setting.
#[track_caller]
fn refused(raw: &mut Raw, code: &str, setting: &str) {
    let error = raw.replies(b'E').pop().unwrap();
    assert_eq!(error.field(b'C'), code, "{}", error.field(b'M'));
    assert!(error.field(b'M').contains(&format!("({setting})")), "{}", error.field(b'M'));
}

fn login(gateway: &Gateway, user: &str, password: &str) -> String {
    let output = psql(&gateway.url_with(user, password), &["SELECT 'in'"]);
    output.stdout + &output.stderr
}

/// Sends the start of a request. `TOKEN` stands for the operator's header.
fn begin(gateway: &Gateway, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&gateway.api).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let header = format!("Host: x\r\nAuthorization: Bearer {}", token(OPERATOR));
    stream.write_all(request.replace("TOKEN", &header).as_bytes()).unwrap();
    stream
}

#[track_caller]
fn answered(mut stream: TcpStream, status: u16, words: &[&str]) {
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
    assert!(words.iter().all(|word| answer.contains(word)), "{answer}");
}

fn call(gateway: &Gateway, tool: &str, sql: &str) -> Value {
    let params = json!({"name": tool, "arguments": {"query": sql}});
    let request = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    gateway.post(OPERATOR, "/", request).ok()["result"].take()
}

fn nested(open: &str, inner: &str, close: &str, depth: usize) -> String {
    format!("{}{inner}{}", open.repeat(depth), close.repeat(depth))
}

#[test]
fn a_long_message_is_refused_by_its_header_and_its_sender_hears_why() {
    let (_db, gateway) = limited(&["--max-statement-bytes", "1000", "--max-data-bytes", "2000"]);
    let mut raw = Raw::agent(&gateway);
    assert_eq!(raw.query(format!("{:994}", "SELECT 1")), "T D(1) C(SELECT 1) Z(I)");
    raw.send(&[&query(format!("{:995}", "SELECT 1"))[..5]]);
    refused(&mut raw, "54000", "--max-statement-bytes");

    let mut raw = Raw::agent(&gateway);
    let bind = |size| bind_values("", "", false, &[Some(&vec![b'x'; size])]);
    assert_eq!(raw.sync(&[&parse("", "SELECT $1::text"), &bind(1900)]), "1 2 Z(I)");
    // More than the sockets hold, so that it is still being sent when it is refused.
    raw.send(&[&bind(16 << 20)]);
    refused(&mut raw, "54000", "--max-data-bytes");
}

#[test]
fn too_much_nesting_or_too_many_statements_is_an_error_like_any_other() {
    let (_db, gateway) = limited(&["--max-nesting", "20", "--max-statements", "2"]);
    let select = |depth| format!("SELECT {} /* (( */, '(('", nested("(", "1", ")", depth));
    let mut raw = Raw::agent(&gateway);
    assert!(raw.query(select(20)).ends_with("C(SELECT 1) Z(I)"));
    raw.query("BEGIN");
    for frames in [query(select(21)), [&run(&select(21)), SYNC].concat()] {
        raw.send(&[&frames]);
        refused(&mut raw, "54001", "--max-nesting");
        assert_eq!(raw.until(b'Z'), "Z(E)");
    }
    assert_eq!(raw.query("ROLLBACK"), "C(ROLLBACK) Z(I)");
    assert_eq!(raw.query("BEGIN;; COMMIT; -- end"), "C(BEGIN) C(COMMIT) Z(I)");
    raw.send(&[&query("BEGIN; SELECT 1; COMMIT")]);
    refused(&mut raw, "54000", "--max-statements");
    assert_eq!(raw.until(b'Z'), "Z(I)");
    for tool in ["execute_query", "analyze_query"] {
        assert!(call(&gateway, tool, &select(21)).to_string().contains("--max-nesting"));
    }
}

#[test]
fn no_nesting_that_a_setting_allows_overflows_a_stack() {
    let (_db, gateway) = limited(&["--max-nesting", "100000000"]);
    let deep = |open, inner, close| nested(open, inner, close, 12_000);
    let mut raw = Raw::agent(&gateway);
    for sql in [
        format!("SELECT {}", deep("(SELECT ", "1", ")")),
        format!("SELECT {}", deep("abs(", "1", ")")),
        format!("SELECT * FROM {}", deep("(t JOIN ", "t", " ON true)")),
        format!("DELETE FROM t WHERE {}", deep("(n = 1 OR ", "true", ")")),
        format!("DELETE FROM t WHERE {}", deep("NOT (", "true", ")")),
        format!("UPDATE t SET n = 1 WHERE {}", deep("CASE WHEN ", "true", " THEN true END")),
        deep("WITH w AS (", "DELETE FROM t", ") DELETE FROM t"),
        format!("DO $$ {} $$", deep("BEGIN ", "NULL;", " END;")),
        deep("EXPLAIN ANALYZE ", "SELECT 1", ""),
        deep("PREPARE p AS ", "SELECT 1", ""),
    ] {
        let answer = raw.query(&sql);
        assert!(answer.starts_with("E(") && answer.ends_with("Z(I)"), "{:.40}: {answer}", sql);
    }
}

#[test]
fn a_connection_keeps_only_so_many_prepared_statements() {
    let flags = ["--max-prepared-statements", "2", "--max-prepared-bytes", "10kB"];
    let (_db, gateway) = limited(&flags);
    let mut raw = Raw::agent(&gateway);
    let one = |name| parse(name, "SELECT 1");
    raw.send(&[&one("a"), &one("b"), &one("c"), &bind("", "c"), SYNC]);
    refused(&mut raw, "54000", "--max-prepared-statements");
    assert_eq!(raw.until(b'Z'), "Z(I)");
    assert_eq!(raw.sync(&[&one(""), &close(b'S', "a"), &one("c")]), "1 3 1 Z(I)");
    raw.query("DEALLOCATE ALL");
    assert_eq!(raw.sync(&[&one("d"), &parse("e", &format!("{:20000}", "SELECT 1"))]), "1 1 Z(I)");
    raw.send(&[SYNC]);
    refused(&mut raw, "54000", "--max-prepared-bytes");

    let mut raw = Raw::agent(&gateway);
    raw.query("BEGIN");
    let portals: Vec<u8> = (0..1000).flat_map(|n| bind(&format!("p{n}"), "a")).collect();
    raw.send(&[&one("a"), &portals, SYNC]);
    refused(&mut raw, "54000", "--max-prepared-bytes");
}

#[test]
fn connections_are_limited_in_all_and_for_each_agent() {
    let (_db, gateway) = limited(&["--max-connections", "2", "--max-connections-per-agent", "1"]);
    let first = Raw::agent(&gateway);
    assert!(login(&gateway, AGENT, &token(AGENT)).contains("(--max-connections-per-agent)"));
    let mut second = Raw::dial(&gateway.listen);
    second.start(V3_0, OTHER_AGENT, &gateway.database, &[]);
    second.log_in(&token(OTHER_AGENT));
    assert!(login(&gateway, "owner", PASSWORD).contains("(--max-connections)"));
    assert_eq!(call(&gateway, "execute_query", "SELECT 1")["sqlstate"], "53300");
    first.cancel();

    let silent: Vec<_> = (0..64).map(|_| Raw::dial(&gateway.listen)).collect();
    refused(&mut Raw::dial(&gateway.listen), "53300", "--max-connections");
    drop((first, silent));
    eventually("a free connection slot", || {
        (login(&gateway, AGENT, &token(AGENT)) == "in").then_some(())
    });
}

#[test]
fn connections_are_fitted_to_the_limit_on_open_files() {
    let upstream = postgres::shared().url("owner", "postgres");
    for (limit, lowered) in [("-n 1284", true), ("-S -n 300", false)] {
        let folder = tempfile::tempdir().unwrap();
        let log = folder.path().join("log");
        let mut serve = Command::new("sh");
        serve.args(["-c", &format!("ulimit {limit}; exec \"$@\""), "sh"]).env_clear();
        serve.args([env!("CARGO_BIN_EXE_pghold"), "serve", "--upstream", &upstream]);
        serve.args(["--listen", "127.0.0.1:0", "--api", "127.0.0.1:0", "--data-dir"]);
        serve.arg(folder.path().join("data")).args(["--max-connections", "800"]);
        serve.args(["--max-http-connections", "200"]).stdout(Stdio::piped());
        let mut child = serve.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
        let greeted = child.stdout.as_mut().unwrap().read_exact(&mut [0]);
        child.kill().unwrap();
        child.wait().unwrap();
        let log = std::fs::read_to_string(log).unwrap();
        assert!(greeted.is_ok(), "{log}");
        let warning = "--max-connections is 400 and --max-http-connections is 100";
        assert_eq!((log.contains(warning), log.contains("ulimit")), (lowered, lowered), "{log}");
    }
}

#[test]
fn a_login_or_a_request_that_is_never_finished_is_ended() {
    let (_db, gateway) = limited(&["--login-timeout", "300ms", "--http-request-timeout", "300ms"]);
    let (mut silent, mut asked) = (Raw::dial(&gateway.listen), Raw::dial(&gateway.listen));
    asked.start(V3_0, AGENT, &gateway.database, &[]);
    let mut idle = begin(&gateway, "");
    let head = begin(&gateway, "GET /pending HTTP/1.1\r\n");
    let body = begin(&gateway, "POST / HTTP/1.1\r\nTOKEN\r\nContent-Length: 9\r\n\r\n{");
    refused(&mut silent, "57014", "--login-timeout");
    refused(&mut asked, "57014", "--login-timeout");
    answered(head, 408, &["--http-request-timeout"]);
    answered(body, 408, &["--http-request-timeout"]);
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
}

#[test]
fn failed_logins_stop_a_bad_client_and_not_a_good_one_at_its_address() {
    let (_db, gateway) = limited(&["--max-failed-logins", "1"]);
    for user in [AGENT, "owner"] {
        assert!(login(&gateway, user, "wrong").contains("password authentication failed"));
        assert!(login(&gateway, user, "wrong").contains("(--max-failed-logins)"));
    }
    assert_eq!(login(&gateway, AGENT, &token(AGENT)), "in");
    assert_eq!(login(&gateway, "postgres", PASSWORD), "in");
    // A role's password may be weak, so a right guess must look like a wrong one.
    assert!(login(&gateway, "owner", PASSWORD).contains("(--max-failed-logins)"));

    let wrong = "GET /pending HTTP/1.1\r\nAuthorization: Bearer wrong\r\nConnection: close\r\n\r\n";
    answered(begin(&gateway, wrong), 401, &[]);
    answered(begin(&gateway, wrong), 429, &["retry-after: ", "--max-failed-logins"]);
    gateway.get(OPERATOR, "/pending").ok();
}

#[test]
fn each_token_has_a_request_rate_and_a_body_size() {
    let (_db, gateway) = limited(&["--max-requests-per-minute", "2", "--max-body-bytes", "100"]);
    let large = gateway.post(OPERATOR, "/admin/pause", json!({"reason": "x".repeat(100)}));
    assert!(large.status == 413 && large.body.to_string().contains("--max-body-bytes"));
    gateway.get(OPERATOR, "/pending").ok();
    let request = "GET /pending HTTP/1.1\r\nTOKEN\r\nConnection: close\r\n\r\n";
    answered(begin(&gateway, request), 429, &["retry-after: ", "--max-requests-per-minute"]);
    gateway.get(OPERATOR, "/health").ok();
    gateway.get(AGENT, "/api/v1/whoami").ok();
}

#[test]
fn subscribers_that_stop_reading_are_dropped_and_give_back_their_connections() {
    let (_db, gateway) = limited(&["--max-http-connections", "2", "--http-send-timeout", "200ms"]);
    let upgrade = "Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n";
    let _subscribers = [("events", ""), ("ws", upgrade)].map(|(path, headers)| {
        let request = format!("GET /api/v1/{path} HTTP/1.1\r\nTOKEN\r\n{headers}\r\n");
        let mut stream = begin(&gateway, &request);
        socket2::SockRef::from(&stream).set_recv_buffer_size(4096).unwrap();
        stream.read_exact(&mut [0]).unwrap();
        stream
    });
    let full = gateway.get(OPERATOR, "/pending");
    assert!(full.status == 503 && full.body.to_string().contains("--max-http-connections"));

    let (mut raw, note) = (Raw::agent(&gateway), "x".repeat(1 << 20));
    let dropped = || gateway.log().matches("--http-send-timeout").count() >= 2;
    for n in (0..20).take_while(|_| !dropped()) {
        assert_eq!(raw.query(format!("INSERT INTO t VALUES ({n}, '{note}')")), "E(PH001) Z(I)");
    }
    eventually("both to be dropped", || dropped().then_some(()));
    eventually("a free connection", || (gateway.get(AGENT, "/health").status == 200).then_some(()));
}

#[test]
fn a_subscriber_that_falls_behind_is_told_so() {
    let (_db, gateway) = limited(&[]);
    let mut subscriber = begin(&gateway, "GET /api/v1/events HTTP/1.0\r\nTOKEN\r\n\r\n");
    subscriber.read_exact(&mut [0]).unwrap();
    // The first events fill the sockets, and the rest wait.
    let (mut raw, note) = (Raw::agent(&gateway), "x".repeat(1 << 20));
    for n in 0..4 {
        assert_eq!(raw.query(format!("INSERT INTO t VALUES ({n}, '{note}')")), "E(PH001) Z(I)");
        gateway.deny(&raw.approval_id(), "no");
    }
    let pair =
        ["pause", "resume"].map(|act| format!("POST /admin/{act} HTTP/1.1\r\nTOKEN\r\n\r\n"));
    let requests = pair.concat().repeat(8) + "GET /health HTTP/1.0\r\n\r\n";
    (0..65).for_each(|_| answered(begin(&gateway, &requests), 200, &["uptime_seconds"]));
    let lines = BufReader::new(subscriber).lines().map(Result::unwrap);
    let last = lines.filter(|line| !line.is_empty()).last().unwrap();
    assert!(last.contains(r#""error":"lagged""#), "{last:.200}");
}

#[test]
fn a_call_a_batch_and_a_message_to_the_websocket_are_bounded() {
    let (_db, gateway) = limited(&["--query-timeout", "200ms"]);
    assert_eq!(call(&gateway, "execute_query", "SELECT pg_sleep(600)")["sqlstate"], "57014");

    let list = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/list"});
    let batch = |size| gateway.post(OPERATOR, "/", vec![list.clone(); size].into()).body;
    assert!(batch(20)[19]["result"].is_object());
    assert_eq!(batch(21)["error"]["data"]["error"], "invalid_request");

    let request =
        ClientRequestBuilder::new(format!("ws://{}/api/v1/ws", gateway.api).parse().unwrap());
    let request = request.with_header("Authorization", format!("Bearer {}", token(OPERATOR)));
    let mut socket = tungstenite::client(request, begin(&gateway, "")).unwrap().0;
    socket.read().unwrap();
    let mut is_answered = |size: usize| {
        let ping = r#"{"type": "ping"}"#;
        let _ = socket.send(Message::text(ping.to_owned() + &" ".repeat(size - ping.len())));
        socket.read().is_ok_and(|answer| answer.to_string().contains("pong"))
    };
    assert_eq!([65_536, 65_537, 100].map(&mut is_answered), [true, false, false]);
}

#[test]
fn only_so_many_long_operations_run_at_once() {
    let (db, gateway) = limited(&["--lock-timeout", "1m"]);
    let held = approved(&gateway, "DROP TABLE t");
    let mut blocker = Raw::direct(&db);
    blocker.query("BEGIN; CREATE TABLE copy ()");
    let path = format!("/api/v1/snapshots/{}/restore", held.snapshot_id());
    let body = json!({"table": "t", "target_table": "copy", "background": true});
    let restore = || gateway.post(OPERATOR, &path, body.clone());
    assert_eq!([(); 16].map(|()| restore().status), [202; 16]);
    let refused = restore();
    assert_eq!((refused.status, &refused.body["error"]), (429, &json!("busy")));
    drop(blocker);
    eventually("a free turn", || (restore().status == 202).then_some(()));
}

#[test]
fn a_block_with_too_many_statements_is_code_that_cannot_be_read() {
    let is_read = |count| {
        let sql = format!("DO $$ BEGIN EXECUTE '{}'; END $$", "END;".repeat(count));
        let line = json!({"sql": sql}).to_string();
        let answer = Output::with_input(pghold().args(["check", "--jsonl"]), line.as_bytes());
        !answer.ok().contains("cannot read its code")
    };
    assert_eq!([1000, 100_001].map(is_read), [true, false]);
}

#[test]
fn psql_is_told_why_a_statement_is_too_long_and_so_is_the_log() {
    let (_db, gateway) = limited(&[]);
    let mut psql = Command::new(postgres::program("psql"));
    psql.args(["-Xw", &gateway.url(AGENT)]).env("LC_ALL", "C");
    let sql = format!("SELECT '{}';", "x".repeat(33 << 20));
    let output = Output::with_input(&mut psql, sql.as_bytes());
    let why = "bytes is over pghold's limit of 33554432 (--max-statement-bytes)";
    assert!(
        output.stderr.contains("FATAL:  a statement of") && output.stderr.contains(why),
        "{output:?}"
    );
    assert!(gateway.log().lines().any(|line| line.contains(why) && line.contains(AGENT)));
}

#[test]
fn errors_and_notices_of_any_size_take_little_memory() {
    let (db, gateway) = limited(&[]);
    db.sql(
        "CREATE FUNCTION shout(size int, code text) RETURNS int LANGUAGE plpgsql AS $$
         BEGIN
           IF size < 0 THEN DELETE FROM t; END IF;
           RAISE NOTICE '%', repeat('é', size / 2);
           RAISE 'no' USING ERRCODE = code, DETAIL = repeat('d', size), HINT = 'the end';
         END $$",
    );
    let (mut raw, mut direct) = (Raw::agent(&gateway), Raw::direct(&db));
    let mut reports = |frames: &[u8]| {
        [&mut raw, &mut direct].map(|client| {
            client.send(&[frames]);
            let mut replies = client.replies(b'Z');
            replies.retain(|reply| matches!(reply.tag, b'E' | b'N' | b'Z'));
            replies
        })
    };
    let peak_kib = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.pid())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        line.split_whitespace().next()?.parse::<u64>().ok()
    };
    reports(&query("SELECT shout(10, '22000')"));
    let before = peak_kib();
    for frames in [
        query("SELECT repeat('x', 50000000)::int"),
        [&run("SELECT repeat('x', 70000)::int"), SYNC].concat(),
        query("SELECT shout(30000000, '22000')"),
    ] {
        let [relayed, plain] = reports(&frames);
        assert_eq!(brief(&relayed), brief(&plain));
        assert!(relayed.iter().zip(&plain).all(|(a, b)| a.body == b.body), "{}", brief(&plain));
    }
    // pghold rewrites the reports of a later statement, whose positions count from the message's start.
    let [cut, plain] = reports(&query("SELECT 1; SELECT shout(30000000, '22000')"));
    assert_eq!(brief(&cut), brief(&plain));
    assert!(cut[0].field(b'M').ends_with("éé... (cut short by pghold)"));
    assert_eq!(cut[1].field(b'H'), "the end");
    // Only Linux has this file.
    if cfg!(target_os = "linux") {
        let grown = peak_kib().unwrap() - before.unwrap();
        assert!(grown < 20_000, "{grown} KiB");
    }
    assert_eq!(raw.query("SELECT 1"), "T D(1) C(SELECT 1) Z(I)");
}
