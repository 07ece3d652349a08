//! The parameters of an upstream URL, and passwords that change.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{agent_at, run_approved};
use crate::bypass::role;
use crate::harness::{AGENT, Gateway};
use crate::postgres::{self, PASSWORD};
use crate::startup::refused;

#[test]
fn a_parameter_that_is_not_taken_is_named_with_what_to_do() {
    for (end, expected) in [
        ("@127.0.0.1:1/d?schema=public", "parameter schema; remove it"),
        ("@127.0.0.1:1/d?sslmode=require&pgbouncer=true", "parameter pgbouncer; remove it"),
        ("@127.0.0.1:1/d?passfile=/x", "use password_file"),
        ("@127.0.0.1:1/d?sslpassword=hunter2", "parameter sslpassword"),
        ("@127.0.0.1:1/d?gssencmode=require", "gssencmode only as disable or prefer"),
        ("@127.0.0.1:1/d?sslcrl=x", "unknown parameter, \"sslcrl\"; remove it"),
        ("@127.0.0.1:1/d?keepalives_idle=soon", "keepalives_idle must be a whole number"),
        ("@127.0.0.1:1/d?target_session_attrs=master", "target_session_attrs must be"),
        ("@127.0.0.1:1/d?sslnegotiation=direct", "needs sslmode=require"),
        ("@127.0.0.1:1/d?password_file=x", "give one of"),
        ("?hunter2=x@127.0.0.1:1/d", "%3F"),
        ("@127.0.0.1:1/d?password=a&hunter2", "%26"),
    ] {
        let said = refused(&[], &["--upstream", &format!("postgres://u:hunter2{end}")]);
        assert!(said.contains(expected), "{end}: {said}");
    }
}

#[test]
fn libpq_s_parameters_do_what_they_do_for_psql() {
    let db = postgres::shared().database("");
    let read_only = "options=-cdefault_transaction_read_only%3Don";
    let queries = [
        "keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3",
        "keepalives=0&tcp_user_timeout=9000&gssencmode=disable&fallback_application_name=x",
        "host=localhost&hostaddr=127.0.0.1&target_session_attrs=read-write",
        "target_session_attrs=primary",
        "target_session_attrs=prefer-standby",
        "target_session_attrs=standby",
        "target_session_attrs=read-only",
        &format!("target_session_attrs=read-only&{read_only}"),
        &format!("target_session_attrs=read-write&{read_only}"),
    ];
    let urls = queries.map(|query| format!("{}?{query}", db.url("owner")));
    let add = |setup: crate::harness::Setup, (n, url): (usize, &String)| {
        setup.token(agent_at(&format!("agent-{n}"), url))
    };
    let gateway = urls.iter().enumerate().fold(Gateway::setup(), add).start(&db);
    for (n, url) in urls.iter().enumerate() {
        let direct = crate::harness::psql(url, &["SELECT 1"]);
        let relayed = gateway.psql(&format!("agent-{n}"), &["SELECT 1"]);
        assert_eq!(relayed.stdout, direct.stdout, "{url}: {relayed:#?}");
        assert_eq!(relayed.stderr.contains("target_session_attrs"), direct.stdout.is_empty());
    }
}

#[test]
fn a_password_file_or_command_is_read_again_when_the_password_changes() {
    let db = postgres::shared().database("CREATE TABLE t AS SELECT 1 n");
    let (user, folder) = (role(&db, "iam"), tempfile::tempdir().unwrap());
    db.sql_as_superuser(&format!("GRANT owner TO {user}"));
    let [file, runs] = ["password", "runs"].map(|name| folder.path().join(name));
    let rotate = |password: &str| {
        db.sql_as_superuser(&format!("ALTER ROLE {user} PASSWORD '{password}'"));
        std::fs::write(&file, format!("{password}\r\n")).unwrap();
    };
    let with = |key: &str, value: &str| {
        let bare = db.url(&user).replace(&format!(":{PASSWORD}"), "");
        format!("{bare}?{key}={}", utf8_percent_encode(value, NON_ALPHANUMERIC))
    };
    let command = format!("echo >> {} && cat {}", runs.display(), file.display());
    let count = || std::fs::read(&runs).unwrap().len();
    rotate("hunter2 &first");
    let gateway = Gateway::setup()
        .token(agent_at("by-file", &with("password_file", file.to_str().unwrap())))
        .token(agent_at(
            "fails",
            &with("password_command", "echo hunter2; echo hunter2 >&2; exit 3"),
        ))
        .token(agent_at("endless", &with("password_command", "yes hunter2")))
        .token(agent_at("no-file", &with("password_file", "/nonexistent")))
        .start_at(&with("password_command", &command), &db.name);
    let ran = run_approved(&gateway, AGENT, "DELETE FROM t");
    gateway.psql("by-file", &["SELECT 1"]).ok();

    rotate("hunter2 second");
    gateway.run(&["undo", ran.approval_id()]).ok();
    rotate("hunter2 third");
    let before = count();
    for agent in [AGENT, AGENT, AGENT, "by-file"] {
        assert_eq!(gateway.psql(agent, &["TABLE t"]).ok(), "1");
    }
    assert_eq!(count(), before + 1);

    for (agent, why) in [
        ("fails", "password_command: it failed (exit status: 3)"),
        ("endless", "password_command: it gives more than"),
        ("no-file", "password_file: No such file"),
    ] {
        let said = gateway.psql(agent, &["SELECT 1"]).stderr;
        assert!(said.contains(why) && !said.contains("hunter2"), "{said}");
    }
    assert!(!gateway.log().contains("hunter2"));
}
