//! `pghold doctor`: what it finds, that its fixes work, and that it leaves nothing.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::bypass::{agents, role, through_pooler, watching};
use crate::harness::{Gateway, OPERATOR, Output, eventually, pghold, psql};
use crate::nodes::state_beside;
use crate::postgres::{self, Database, PASSWORD, free_port};
use crate::raw::Raw;
use crate::s3::{self, Moto};
use crate::story::shop;

/// A folder for `pghold doctor`'s data and temporary files.
struct Workdir(tempfile::TempDir);

impl Workdir {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, text: impl ToString) {
        std::fs::write(self.0.path().join(name), text.to_string()).unwrap();
    }

    fn doctor(&self, upstream: &str, flags: &[&str]) -> Report {
        let mut doctor = pghold();
        doctor.current_dir(self.0.path()).env("TMPDIR", self.0.path());
        doctor.env("PGHOLD_DATA_DIR", "data").arg("doctor");
        let before = tree(self.0.path());
        let report = Report::of(Output::of(asking(&mut doctor, upstream).args(flags)));
        assert_eq!(tree(self.0.path()), before);
        report
    }
}

fn asking<'a>(doctor: &'a mut Command, upstream: &str) -> &'a mut Command {
    doctor.arg("--json").env("PGHOLD_UPSTREAM", upstream);
    doctor.envs([("PGHOLD_LISTEN", "127.0.0.1:0"), ("PGHOLD_API", "127.0.0.1:0")]);
    doctor.env("PGHOLD_MAX_TOTAL_SNAPSHOT_BYTES", "10MB")
}

fn beside(gateway: &Gateway, upstream: &str, flags: &[&str]) -> Report {
    Report::of(Output::of(asking(&mut gateway.command(&["doctor"]), upstream).args(flags)))
}

fn tree(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().map(|e| e.unwrap().path());
    let mut all: Vec<_> = entries.flat_map(|path| [tree(&path), vec![path]].concat()).collect();
    all.sort();
    all
}

struct Report(Vec<Value>);

impl Report {
    fn of(output: Output) -> Self {
        let secrets = [PASSWORD, "hunter2", "secret-of"];
        assert!(!secrets.iter().any(|secret| output.stdout.contains(secret)), "{output:#?}");
        assert_eq!(output.stderr, "");
        let report: Value = serde_json::from_str(&output.stdout).unwrap();
        let checks = report["checks"].as_array().unwrap().clone();
        let failed = checks.iter().any(|check| check["status"] == "failed");
        assert_eq!((output.code, &report["ok"]), (Some(failed.into()), &json!(!failed)));
        Self(checks)
    }

    /// Asserts the warnings and failures: each is a check, a status, and text in the message or fix.
    #[track_caller]
    fn expect(&self, expected: &[(&str, &str, &str)]) -> &Self {
        let found: Vec<_> = self.0.iter().filter(|check| check["fix"].is_string()).collect();
        let agrees = |(found, (check, status, words)): (&&Value, &(&str, &str, &str))| {
            found["check"] == *check
                && found["status"] == *status
                && found.to_string().contains(words)
        };
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(agrees),
            "{found:#?}"
        );
        self
    }

    #[track_caller]
    fn passed(&self, check: &str, words: &str) -> &Self {
        let agrees = |found: &Value| {
            found["check"] == check && found["status"] == "ok" && found.to_string().contains(words)
        };
        assert!(self.0.iter().any(agrees), "{:#?}", self.0);
        self
    }

    fn apply_fixes(&self, db: &Database) {
        let commands = self.0.iter().flat_map(|check| check["commands"].as_array().unwrap());
        db.sql_as_superuser(&commands.map(|sql| sql.as_str().unwrap()).collect::<String>());
    }
}

#[test]
fn a_sound_setup_passes_and_no_drill_leaves_a_trace() {
    let (db, workdir, moto) = (shop(), Workdir::new(), Moto::start());
    let (url, before) = (db.url("owner"), db.dump());
    let in_s3 = s3::flags("s3://backups/x", &moto.url);
    for flags in [&[][..], &in_s3] {
        workdir.doctor(&url, flags).expect(&[]).passed("drill", "undone exactly");
    }
    workdir.doctor(&url, &["--max-snapshot-bytes", "1"]).expect(&[(
        "drill",
        "failed",
        "max_snapshot_bytes",
    )]);
    workdir.doctor(&url, &s3::flags("s3://absent", &moto.url)).expect(&[(
        "snapshots",
        "failed",
        "NoSuchBucket",
    )]);
    assert_eq!((db.dump(), moto.keys()), (before, Vec::new()));

    for (tag, step) in
        [("ALTER TABLE", "was not undone"), ("DROP TABLE", "cannot make a scratch table")]
    {
        db.sql_as_superuser(&format!(
            "DROP FUNCTION IF EXISTS veto CASCADE;
             CREATE FUNCTION veto() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END';
             CREATE EVENT TRIGGER veto ON ddl_command_start WHEN TAG IN ('{tag}') EXECUTE FUNCTION veto()"
        ));
        let before = db.dump();
        workdir.doctor(&url, &in_s3).expect(&[("drill", "failed", step)]);
        assert_eq!((db.dump(), moto.keys()), (before, Vec::new()));
    }
}

#[test]
fn each_bad_setting_is_named_in_one_run_with_its_fix() {
    let (db, workdir) = (postgres::shared().database(""), Workdir::new());
    let (url, key) = (db.url("owner"), rcgen::KeyPair::generate().unwrap());
    let mut expired = rcgen::CertificateParams::default();
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    workdir.write("cert", expired.self_signed(&key).unwrap().pem());
    workdir.write("key", key.serialize_pem());
    workdir.write("policy.json", json!({"hold_mod": "wait"}));
    workdir.write("tokens.json", r#"{"tokens": [{"token": "hunter2"}]}"#);
    workdir.write(
        "pghold.toml",
        "policy = 'policy.json'\ntokens = 'tokens.json'\nsnapshots = 'key/x'",
    );
    std::fs::create_dir(workdir.0.path().join("data")).unwrap();
    let store = rusqlite::Connection::open(workdir.0.path().join("data/state.db")).unwrap();
    store.execute_batch("PRAGMA journal_mode = WAL; PRAGMA user_version = 99").unwrap();
    drop(store);
    let flags = ["--config", "pghold.toml", "--tls-cert", "cert", "--tls-key", "key"];
    workdir.doctor(&url.replace(PASSWORD, "hunter2"), &flags).expect(&[
        ("policy", "failed", "hold_mode"),
        ("tokens", "failed", "name"),
        ("tls", "failed", "expired at 2001"),
        ("upstream", "failed", "Correct the user and the password"),
        ("state", "failed", "format 99"),
        ("snapshots", "failed", "is not a folder"),
    ]);

    let workdir = Workdir::new();
    for (url, words) in [
        (format!("postgres://u:hunter2@127.0.0.1:{}/d", free_port()), "Postgres is running"),
        (url.replace(&format!(":{PASSWORD}"), ""), "Put the password"),
        (format!("{url}?sslmode=require"), "ssl = on"),
        (format!("{url}_absent"), "CREATE DATABASE"),
        ("mysql://u:hunter2@db".into(), "not a Postgres URL"),
    ] {
        workdir.doctor(&url, &[]).expect(&[("upstream", "failed", words)]);
    }
    let taken = format!("127.0.0.1:{}", db.cluster.port);
    workdir.doctor(&url, &["--api", &taken]).expect(&[("listen", "warning", "is in use")]);
    let flags = ["--policy", "observe", "--listen", "0.0.0.0:0", "--bypass-detection", "all"];
    let flags = [&flags[..], &["--max-total-snapshot-bytes", "99999TB"]].concat();
    workdir.doctor(&through_pooler(&db, "postgres"), &flags).expect(&[
        ("policy", "warning", "only observes"),
        ("tls", "warning", "--tls-cert"),
        ("rights", "warning", "a superuser"),
        ("bypass", "warning", "pooler"),
        ("snapshots", "warning", "--max-total-snapshot-bytes"),
    ]);
}

#[test]
fn the_sql_of_its_fixes_gives_the_rights_that_are_missing() {
    let (db, workdir) =
        (postgres::shared().database(r#"CREATE TABLE "a ""b""" ()"#), Workdir::new());
    let (main, bot, name) = (format!("Main-{}", db.name), role(&db, "bot"), &db.name);
    db.sql_as_superuser(&format!(
        r#"CREATE ROLE "{main}" LOGIN NOINHERIT PASSWORD '{PASSWORD}'; CREATE TABLE roots ();
           GRANT DELETE ON "a ""b""", roots TO {bot}; REVOKE TEMP ON DATABASE {name} FROM PUBLIC;
           REVOKE CREATE ON SCHEMA public FROM PUBLIC; ALTER ROLE {bot} SET track_counts = off;
           CREATE UNLOGGED TABLE pghold_doctor_1_abcdef ()"#
    ));
    let token =
        json!({"name": "bot", "token": "hunter2", "scopes": ["query:*"], "upstream": db.url(&bot)});
    workdir.write("tokens.json", json!({"tokens": [token]}));
    let run = || workdir.doctor(&db.url(&main), &["--tokens", "tokens.json"]);
    let expected = [
        ("rights", "failed", "track_counts"),
        ("rights", "failed", "GRANT TEMPORARY"),
        ("rights", "failed", "INHERIT"),
        ("rights", "failed", "OWNER TO"),
        ("rights", "warning", "GRANT SELECT"),
        ("drill", "warning", "a drill that was killed"),
        ("drill", "warning", "CREATE SCHEMA"),
    ];
    run().expect(&expected).apply_fixes(&db);
    run().expect(&[]).passed("drill", "undone exactly").passed("bypass", &bot);
}

#[test]
fn state_in_postgres_is_read_and_never_made_and_must_be_out_of_agents_reach() {
    let (db, workdir) = (postgres::shared().database(""), Workdir::new());
    let (url, state) = (db.url("owner"), state_beside(&db));
    let shared = |state| ["--state", state, "--snapshots", "shared"];
    let report = workdir.doctor(&url, &shared(&state));
    report.expect(&[]).passed("state", "none yet").passed("state", "no agent's token can reach");
    workdir.doctor(&url, &shared(&url)).expect(&[("state", "failed", "closed to agents")]);
    let as_owner = state.replace("postgres:test", "owner:test");
    workdir.doctor(&url, &shared(&as_owner)).expect(&[("state", "failed", "ALTER DATABASE")]);
    let schemas = "SELECT count(*) FROM pg_namespace WHERE nspname = 'pghold'";
    assert_eq!((psql(&state, &[schemas]).ok(), &*db.sql(schemas)), ("0", "0"));

    let gateway = Gateway::setup().flags(&["--state", &state]).start(&db);
    let flags = ["--state", &state, "--listen", &gateway.listen, "--api", &gateway.api];
    let report = beside(&gateway, &url, &flags);
    report.expect(&[("snapshots", "warning", "no other node")]).passed("state", ": format ");
    beside(&gateway, &url, &[]).expect(&[("state", "failed", "--state")]);
}

#[test]
fn beside_a_server_it_sets_off_nothing_and_a_signal_leaves_nothing() {
    let db = postgres::shared().database("");
    let (main, bot, own) = (role(&db, "main"), role(&db, "bot"), role(&db, "own"));
    db.sql_as_superuser(&format!(
        "GRANT owner TO {main}; GRANT pg_read_server_files TO {own};
         CREATE FUNCTION pause() RETURNS event_trigger LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); END';
         CREATE EVENT TRIGGER pause ON ddl_command_end WHEN TAG IN ('ALTER TABLE') EXECUTE FUNCTION pause()"
    ));
    let (url, flags) = (db.url(&main), ["--bypass-detection", "all", "--lock-timeout", "1m"]);
    let gateway = watching(&db, &[&bot]).flags(&flags).start_at(&url, &db.name);
    let (before, files) = (db.dump(), tree(&gateway.path("data")));
    let mut locker = Raw::direct(&db);
    locker.query("SELECT pg_advisory_lock(1)");
    let mut doctor = gateway.command(&["doctor"]);
    let doctor = asking(&mut doctor, &url).args(flags).stdout(Stdio::piped()).spawn().unwrap();
    crate::draining::await_blocked(&db, "1");
    let mut bypass = Raw::dial(&format!("127.0.0.1:{}", db.cluster.port));
    bypass.start(crate::raw::V3_0, &bot, &db.name, &[]);
    bypass.log_in(PASSWORD);
    assert_eq!(agents(&gateway, 1), [format!("{bot}-token")]);

    postgres::run(Command::new("sh").args(["-c", &format!("kill -INT {}", doctor.id())]));
    let clearing = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND query LIKE '%to_jsonb(pid) <@ $1%'
        AND pid <> pg_backend_pid()";
    let clearing = format!("SELECT EXISTS ({clearing})");
    eventually("the clearing", || (db.sql_as_superuser(&clearing) == "t").then_some(()));
    drop(locker);
    let output = doctor.wait_with_output().unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    Report::of(Output { code: output.status.code(), stdout, stderr: String::new() })
        .expect(&[("doctor", "failed", "a signal")]);
    assert_eq!((db.dump(), tree(&gateway.path("data"))), (before, files));
    assert!(!gateway.get(OPERATOR, "/audit").ok().to_string().contains("doctor"));

    psql(&gateway.url_with(&own, PASSWORD), &["SELECT 1"]).ok();
    let store = rusqlite::Connection::open(gateway.path("data/state.db")).unwrap();
    let noted = "SELECT 1 FROM documents WHERE kind = 'agent_role'";
    eventually("the role to be noted", || store.query_row(noted, [], |_| Ok(())).ok());
    beside(&gateway, &url, &flags).passed("drill", "undone exactly").expect(&[
        ("rights", "warning", "pass-through logins run as"),
        ("bypass", "warning", "GRANT pg_read_all_stats"),
    ]);
}
