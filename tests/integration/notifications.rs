//! Webhooks, Slack, Telegram and local commands, against mocks on loopback.

use std::time::Duration;

use axum::http::StatusCode;
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{AGENT, Gateway, OPERATOR, OTHER_AGENT, Output, Setup, eventually, pghold};
use crate::mock::{Call, Mock};
use crate::postgres::Database;
use crate::raw::{Raw, query};
use crate::story::shop;

const KEY: &[u8] = b"a signing key that is long enough";
const BOT: &str = "1234:hush-hush";
const CHAT: i64 = 77;
const USERS: [i64; 2] = [501, 502];
const MARKUP: &str = "<!channel> @all *x* </pre> https://example.com 🐘";

fn start(setup: Setup, db: &Database, tables: &str) -> (Gateway, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("pghold.toml");
    std::fs::write(&file, tables).unwrap();
    let secret = format!("whsec_{}\r\n", BASE64_STANDARD.encode(KEY));
    std::fs::write(folder.path().join("key"), secret).unwrap();
    (setup.flags(&["--config", file.to_str().unwrap()]).start(db), folder)
}

fn table(kind: &str, window: u32, keys: &str) -> String {
    format!("[[notify]]\ntype = '{kind}'\nbatch_window_ms = {window}\n{keys}\n")
}

fn webhook(url: &str, window: u32) -> String {
    table("webhook", window, &format!("url = '{url}'\nsecret = {{ file = 'key' }}"))
}

fn telegram(mock: &Mock, window: u32) -> String {
    let keys = format!("token = '{BOT}'\nchat_id = {CHAT}\nallowed_users = {USERS:?}");
    table("telegram", window, &format!("{keys}\napi_url = '{}'", mock.url))
}

fn insert(text: &str) -> String {
    format!("INSERT INTO notes VALUES ('{text}')")
}

fn hold(gateway: &Gateway, sql: &str) -> String {
    gateway.psql(AGENT, &[sql]).refusal().approval_id().to_owned()
}

fn approval(gateway: &Gateway, id: &str) -> Value {
    gateway.get(OPERATOR, &format!("/api/v1/approvals/{id}")).ok()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

/// The data of the first button whose label has this prefix.
fn button(message: &Call, label: &str) -> Option<String> {
    let mut buttons = list(&message.body["reply_markup"]["inline_keyboard"]).iter().flat_map(list);
    let data = &buttons.find(|b| b["text"].as_str().unwrap().starts_with(label))?["callback_data"];
    assert!(data.as_str()?.len() <= 64);
    data.as_str().map(Into::into)
}

/// What the bot answers.
fn press_in(mock: &Mock, chat: i64, user: i64, message: &Call, label: &str) -> String {
    let data = button(message, label).unwrap();
    let message = json!({"message_id": message.message_id, "chat": {"id": chat}});
    let from = json!({"id": user, "username": "someone"});
    mock.update(
        json!({"callback_query": {"id": "1", "from": from, "message": message, "data": data}}),
    );
    mock.calls("/answerCallbackQuery").pop().unwrap().body["text"].as_str().unwrap().into()
}

fn press(mock: &Mock, user: i64, message: &Call, label: &str) -> String {
    press_in(mock, CHAT, user, message, label)
}

#[test]
fn a_burst_of_ten_makes_one_notification_in_which_the_agents_words_stay_text() {
    let (db, web, bot) = (shop(), Mock::start(), Mock::start());
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let tables = [
        webhook(&format!("http://{}/", silent.local_addr().unwrap()), 0),
        webhook(&format!("{}/hook", web.url), 60_000),
        "dashboard_url = 'https://pghold.example/ui/'\n".into(),
        webhook(&format!("{}/elsewhere", web.url), 0) + "workspace = 'other'\n",
        webhook(&format!("{}/elsewhere", web.url), 0) + "min_level = 'critical'\n",
        table("slack", 60_000, &format!("url = '{}/slack'", web.url)),
        telegram(&bot, 60_000),
    ];
    let (gateway, _folder) = start(Gateway::setup(), &db, &tables.concat());
    gateway.psql(OTHER_AGENT, &[&insert("of another agent")]).refusal();
    let mut burst = vec![
        insert(&format!("{MARKUP}\u{202E}")),
        "ALTER ROLE CURRENT_USER PASSWORD 'hunter2'".into(),
        insert(&"too long for any message 🐘".repeat(1000)),
    ];
    burst.extend((3..10).map(|n| insert(&format!("{n}{}", " long".repeat(400)))));
    let held =
        gateway.psql(AGENT, &burst.iter().map(String::as_str).collect::<Vec<_>>()).refusals();
    let ids: Vec<&str> = held.iter().map(|refusal| refusal.approval_id()).collect();

    let hook = web.call("/hook", "approval.requested");
    let data = &hook.body["data"];
    assert_eq!(list(&data["approvals"]).iter().map(|a| &a["id"]).collect::<Vec<_>>(), ids);
    assert_eq!(data["approvals"][0], approval(&gateway, ids[0]));
    assert_eq!(data["truncated"], json!([ids[2]]));
    assert_eq!(data["links"][ids[0]], format!("https://pghold.example/ui#/approvals/{}", ids[0]));
    let header = |name: &str| hook.headers[name].to_str().unwrap();
    let signed = format!("{}.{}.{}", header("webhook-id"), header("webhook-timestamp"), hook.text);
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, KEY), signed.as_bytes());
    assert_eq!(header("webhook-signature"), format!("v1,{}", BASE64_STANDARD.encode(tag)));

    let shown = insert(&format!(r"{MARKUP}\u{{202e}}"));
    let slack = web.call("/slack", "10 requests wait");
    let code =
        json!({"type": "rich_text_preformatted", "elements": [{"type": "text", "text": shown}]});
    assert!(list(&slack.body["blocks"][0]["elements"]).contains(&code), "{}", slack.text);
    assert_eq!(
        (slack.text.matches("<!channel>").count(), &slack.body["unfurl_links"]),
        (1, &json!(false))
    );

    let message = bot.call(&format!("/bot{BOT}/sendMessage"), "10 requests wait");
    let text: Vec<u16> = message.body["text"].as_str().unwrap().encode_utf16().collect();
    let entities = list(&message.body["entities"]);
    assert!(text.len() <= 4096 && entities.len() <= 100 && message.body["parse_mode"].is_null());
    let block = entities.iter().find(|entity| entity["type"] == "pre").unwrap();
    let [offset, length] = ["offset", "length"].map(|key| block[key].as_u64().unwrap() as usize);
    assert_eq!(String::from_utf16(&text[offset..][..length]).unwrap(), shown);
    assert_eq!(message.text.matches("CUT SHORT").count(), 8);

    let calls = [web.calls(""), bot.calls("")].concat();
    assert_eq!(calls.len(), 3, "{calls:#?}");
    assert!(calls.iter().all(|c| !c.text.contains("hunter2") && !c.text.contains("another agent")));

    // What was cut cannot be approved until it has been shown whole.
    let label =
        |action, n: usize| format!("{action} {}", data["approvals"][n]["code"].as_str().unwrap());
    for absent in ["Approve all".into(), label("Approve", 2), label("Approve", 3)] {
        assert_eq!(button(&message, &absent), None);
    }
    press(&bot, USERS[0], &message, &label("Show", 3));
    press(&bot, USERS[0], &bot.call("/sendMessage", &burst[3]), "Approve");
    press(&bot, USERS[0], &message, &label("Show", 2));
    let too_long = bot.call("/sendMessage", &"too long for any message 🐘".repeat(100));
    assert!(too_long.text.contains("CUT SHORT") && button(&too_long, "Approve").is_none());
    assert!(press(&bot, USERS[0], &message, "Deny all 10").contains("already approved"));
    let statuses: Vec<Value> =
        ids.iter().map(|id| approval(&gateway, id)["status"].take()).collect();
    assert_eq!(statuses, [&["denied"; 3][..], &["approved"], &["denied"; 6]].concat());
    assert_eq!(gateway.pending().len(), 1);
}

#[test]
fn a_telegram_button_releases_a_waiting_statement_for_an_allowed_user_only() {
    let (db, bot) = (shop(), Mock::start());
    let (mut gateway, _folder) = start(Gateway::setup(), &db, &telegram(&bot, 20));
    let mut raw = Raw::agent_with(&gateway, &[("options", "-c pghold.mode=wait")]);
    raw.send(&[&query("DELETE FROM notes")]);
    raw.until(b'N');
    let message = bot.call("/sendMessage", "public.notes: delete, 3 rows");
    assert!(press(&bot, 999, &message, "Approve").contains("may not decide"));
    assert!(press_in(&bot, CHAT + 1, USERS[0], &message, "Approve").contains("may not decide"));
    assert_eq!(gateway.pending().len(), 1);

    assert!(press(&bot, USERS[0], &message, "Approve").ends_with("is approved."));
    assert_eq!(raw.until(b'Z'), "C(DELETE 3) Z(I)");
    assert_eq!(approval(&gateway, &raw.approval_id())["decided_by"], "telegram:501");
    let edit = bot.call("/editMessageText", "approved by telegram:501");
    assert_eq!(edit.body["message_id"], message.message_id);
    assert_eq!(button(&edit, ""), None);
    assert!(edit.at - message.at >= Duration::from_secs(1));

    let id = hold(&gateway, &insert("before a restart"));
    let stale = bot.call("/sendMessage", "before a restart");
    gateway.restart();
    eventually("the request to be shown again", || bot.calls("/sendMessage").get(2).cloned());
    assert!(press(&bot, USERS[0], &stale, "Approve").contains("out of date"));
    gateway.deny(&id, "elsewhere");
    bot.call("/editMessageText", "denied by admin");
}

#[test]
fn telegram_keeps_to_a_policy_of_two_approvers_and_of_reasons() {
    let (db, bot) = (shop(), Mock::start());
    let policy =
        json!({"require_denial_reason": true, "require_two_approvers_for_risks": ["HIGH"]});
    let (gateway, _folder) = start(Gateway::setup().policy(policy), &db, &telegram(&bot, 0));
    let id = hold(&gateway, &insert("first"));
    let message = bot.call("/sendMessage", "first");
    assert!(press(&bot, USERS[0], &message, "Approve").contains("needs a second approver"));
    assert!(press(&bot, USERS[0], &message, "Approve").contains("approved this already"));
    let edit = json!({"modified_sql": insert("edited")});
    gateway.post(OPERATOR, &format!("/approve/{id}"), edit).ok();
    assert!(press(&bot, USERS[1], &message, "Approve").contains("out of date"));
    let edited = bot.call("/editMessageText", &insert("edited"));
    assert!(press(&bot, USERS[1], &edited, "Approve").ends_with("is approved."));

    let id = hold(&gateway, &insert("second"));
    let message = bot.call("/sendMessage", &insert("second"));
    assert!(press(&bot, USERS[0], &message, "Deny").contains("needs a reason"));
    let question = bot.call("/sendMessage", "force_reply").message_id;
    for (user, to, text) in
        [(999, question, "a stranger"), (USERS[0], 0, "chat"), (USERS[0], question, "not today")]
    {
        let (from, to) = (json!({"id": user}), json!({"message_id": to}));
        bot.update(json!({"message": {"from": from, "chat": {"id": CHAT}, "reply_to_message": to, "text": text}}));
    }
    let denied = approval(&gateway, &id);
    assert_eq!((&denied["status"], &denied["note"]), (&json!("denied"), &json!("not today")));
}

#[test]
fn a_failed_delivery_is_retried_when_the_service_says_and_no_secret_is_logged() {
    let (db, web, bot, moved) = (shop(), Mock::start(), Mock::start(), Mock::start());
    // Bound, so that the port stays its own, and not listening.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let gone = format!("http://{}", closed.local_addr().unwrap());
    web.fail((StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]));
    web.fail((StatusCode::BAD_GATEWAY, "no route for hush-hush-in-a-URL-secret"));
    let flood =
        json!({"ok": false, "description": "Too Many Requests", "parameters": {"retry_after": 2}});
    bot.fail((StatusCode::TOO_MANY_REQUESTS, axum::Json(flood)));
    moved.fail((StatusCode::TEMPORARY_REDIRECT, [("location", format!("{}/followed", web.url))]));
    let tables = [
        webhook(&format!("{}/hush-hush-in-a-URL-secret", web.url), 0),
        table("slack", 0, &format!("url = '{gone}/hush-hush'")),
        table("slack", 0, &format!("url = '{}/hush-hush'\ndecisions = false", moved.url)),
        telegram(&bot, 0),
    ];
    let setup = Gateway::setup().policy(json!({"max_blocked_attempts_per_window": 1}));
    let (gateway, _folder) = start(setup, &db, &tables.concat());
    let id = hold(&gateway, &insert("x"));
    bot.call("/sendMessage", "waits");
    moved.call("", "waits");
    gateway.deny(&id, "no");
    gateway.psql(AGENT, &["DROP SCHEMA public"; 2]);

    let alert = web.call("", "alert.raised");
    assert!(alert.body["data"]["agent_id"] == AGENT && alert.body["data"]["message"].is_string());
    let calls = web.calls("");
    let types: Vec<&Value> = calls.iter().map(|call| &call.body["type"]).collect();
    assert_eq!(
        types,
        [&["approval.requested"; 3][..], &["approval.denied", "alert.raised"]].concat()
    );
    assert_eq!(calls[0].headers["webhook-id"], calls[2].headers["webhook-id"]);
    assert!(calls[1].at - calls[0].at >= Duration::from_secs(1));
    bot.call("/sendMessage", "pghold alert");
    let sent = bot.calls("/sendMessage");
    assert!(sent[0].text == sent[1].text && sent[1].at - sent[0].at >= Duration::from_secs(2));
    assert_eq!(moved.call("", "pghold alert").message_id, 2);

    let log = gateway.log();
    assert!(log.contains("307 Temporary Redirect; giving up") && log.contains("refused"), "{log}");
    assert!(!log.contains("hush"), "{log}");
}

#[test]
fn a_command_decides_by_its_exit_code_and_is_killed_when_it_comes_too_late() {
    let (db, scratch) = (shop(), tempfile::tempdir().unwrap());
    let script = r#"cd "$1"; env > env; cat > input
        case $(cat input) in
          *say-yes*) echo fine; exit 0 ;;
          *say-no*) echo 'not on Fridays'; exit 10 ;;
          *fail*) exit 1 ;;
          *crash*) kill -9 $$ ;;
        esac
        sleep 600 & echo $! > pid; wait"#;
    let tables = format!(
        "[[notify]]\ntype = 'command'\nname = 'judge'\nconcurrency = 1\n\
         command = ['sh', '-c', '''{script}''', 'sh', {:?}]\n\
         [[notify]]\ntype = 'command'\ncommand = ['sleep', '600']\ntimeout_seconds = 1\n",
        scratch.path()
    );
    let (mut gateway, _folder) = start(Gateway::setup(), &db, &tables);
    let read = |name| std::fs::read_to_string(scratch.path().join(name)).unwrap_or_default();
    let sleeper = |other: u32| {
        eventually("a sleep", || read("pid").trim().parse().ok().filter(|&pid: &u32| pid != other))
    };
    let ends = |pid: u32| {
        let state = || std::fs::read_to_string(format!("/proc/{pid}/stat")).ok();
        eventually("its end", || state().is_none_or(|state| state.contains(") Z ")).then_some(()));
    };

    let ids =
        ["hang", "fail", "crash", "say-no", "say-yes"].map(|word| hold(&gateway, &insert(word)));
    let first = sleeper(0);
    let input: Value = serde_json::from_str(&read("input")).unwrap();
    assert_eq!((&input["id"], &input["summary"]["whole"]), (&json!(ids[0]), &json!(true)));
    assert!(read("env").contains("PATH=") && !read("env").contains("PGHOLD_"));
    assert_eq!(gateway.pending().len(), 5);
    gateway.deny(&ids[0], "elsewhere");
    ends(first);

    gateway.get(OPERATOR, &format!("/api/v1/approvals/{}?wait=30", ids[4])).ok();
    eventually("a timeout", || gateway.log().contains("killed after 1s").then_some(()));
    let outcome = |id: &String| {
        let approval = approval(&gateway, id);
        json!([approval["status"], approval["decided_by"], approval["note"]])
    };
    assert_eq!(
        ids[1..].iter().map(outcome).collect::<Value>(),
        json!([
            ["pending", null, null],
            ["pending", null, null],
            ["denied", "command:judge", "not on Fridays"],
            ["approved", "command:judge", "fine"],
        ])
    );

    hold(&gateway, &insert("hang again"));
    let second = sleeper(first);
    assert!(gateway.stop("TERM").success());
    ends(second);
}

#[test]
fn a_wrong_table_is_placed_without_its_secret_and_stops_only_the_server() {
    let folder = tempfile::tempdir().unwrap();
    let run = |keys: &str, arguments: &[&str]| {
        let text = format!("data_dir = 'data'\n[[notify]]\n{}", keys.replace("; ", "\n"));
        std::fs::write(folder.path().join("c.toml"), text).unwrap();
        let mut command = pghold();
        Output::of(command.current_dir(folder.path()).args(["--config", "c.toml"]).args(arguments))
    };
    let bot = "type = 'telegram'; token = '1:hush'; api_url = 'http://127.0.0.1:9'; chat_id = -5";
    let twice = format!("{bot}; allowed_users = 1; [[notify]]; {bot}; allowed_users = ['2']");
    for (keys, error) in [
        ("type = 'hush'", "3:8: notify[0].type: unknown type; expected one of: webhook, slack"),
        ("type = 'slack'", "notify[0]: \"url\" is missing"),
        ("type = 'slack'; urll = 'hush'", "4:1: notify[0]: unknown key; did you mean \"url\"?"),
        ("type = 'slack'; url = 'hush'", "4:7: notify[0].url: expected a URL"),
        ("type = 'slack'; url = 'http://example.invalid/hush'", "in the clear"),
        ("type = 'slack'; url = { env = 'hush' }", "4:7: notify[0].url: that environment variable"),
        ("type = 'slack'; url = { file = 'hush' }", "cannot read that file"),
        ("type = 'webhook'; secret = 'whsec_hush'", "24 to 64 bytes"),
        ("type = 'telegram'; token = '1:hush/x'", "expected a bot's token"),
        ("type = 'telegram'; allowed_users = ['@hush']", "expected a numeric ID"),
        ("type = 'command'; command = 'echo hush'", "no shell is used"),
        (&twice, "notify[1]: this bot takes decisions in an earlier table"),
    ] {
        let said = run(keys, &["serve"]).stderr;
        assert!(said.starts_with("error: c.toml:") && said.contains(error), "{keys}: {said}");
        assert!(!said.contains("hush"), "{said}");
    }
    run("type = 'slack'; url = { env = 'UNSET_SECRET' }", &["token", "create", "a"]).ok();
}

#[test]
fn a_link_that_a_service_refuses_goes_as_text_and_the_log_says_why() {
    let db = shop();
    let [local, picky, slack, hook] = [(); 4].map(|()| Mock::start());
    let refuse = |mock: &Mock, body: Value| mock.fail((StatusCode::BAD_REQUEST, axum::Json(body)));
    let why = "Bad Request: entity URL 'https://pghold.example/ui' is invalid: Wrong HTTP URL";
    refuse(&picky, json!({"ok": false, "description": why}));
    slack.fail((StatusCode::BAD_REQUEST, "invalid_blocks"));
    refuse(&hook, json!({"error": {"message": "no hook at /h/Pa55phrase, key PA55PHRASE or k3y"}}));
    let dashboard = "dashboard_url = 'https://pghold.example'\n";
    let tables = [
        telegram(&local, 0) + "dashboard_url = 'http://localhost:8080'\n",
        telegram(&picky, 0) + dashboard,
        table("slack", 0, &format!("url = '{}/slack'\n{dashboard}", slack.url)),
        webhook(&format!("{}/h/Pa55phrase?k=k3y", hook.url), 0),
    ];
    let (gateway, _folder) = start(Gateway::setup(), &db, &tables.concat());
    let id = hold(&gateway, &insert("one"));

    let message = local.call("/sendMessage", &format!("http://localhost:8080/ui#/approvals/{id}"));
    assert!(!message.text.contains("text_link") && button(&message, "Approve").is_some());
    for (mock, path, link) in
        [(&picky, "/sendMessage", "text_link"), (&slack, "/slack", "\"link\"")]
    {
        let calls = eventually("a second try", || Some(mock.calls(path)).filter(|c| c.len() == 2));
        assert!(calls[0].text.contains(link) && !calls[1].text.contains(link));
        assert!(calls[1].text.contains(&format!("https://pghold.example/ui#/approvals/{id}")));
    }
    press(&picky, USERS[0], &picky.calls("/sendMessage")[1], "Approve");
    assert_eq!(approval(&gateway, &id)["status"], "approved");

    gateway.await_log("Bad Request: entity URL *** is invalid: Wrong HTTP URL");
    gateway.await_log("400 Bad Request: invalid_blocks");
    gateway.await_log("no hook at *** key *** or ***");
    assert!(!gateway.log().contains("hush"));
}
