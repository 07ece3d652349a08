//! A real PgBouncer as `--upstream`, as a token's upstream and as `--state`.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use serde_json::json;

use super::{agent_at, run_approved};
use crate::harness::{AGENT, Gateway, OPERATOR, Output, eventually, pghold, psql};
use crate::nodes::state_beside;
use crate::postgres::{self, Database, PASSWORD, free_port};
use crate::startup::refused;

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3)";
const WHY: &str = "a pooler in transaction or statement mode";

/// What a client can find on a backend that an earlier one has used.
const LEFT_BEHIND: &str = "SELECT name FROM pg_settings WHERE source = 'session'
      AND name NOT IN ('application_name', 'client_encoding')
    UNION ALL SELECT current_user WHERE current_user <> session_user
    UNION ALL SELECT name FROM pg_prepared_statements
    UNION ALL SELECT pg_listening_channels()
    UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";

struct PgBouncer {
    port: u16,
    process: Child,
    _folder: tempfile::TempDir,
}

impl PgBouncer {
    /// Each pool is a name, the database behind it, and its settings.
    fn start(db: &Database, port: u16, pools: &[(&str, &str, &str)], settings: &str) -> Self {
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
        let pool = |(name, database, settings): &(&str, &str, &str)| {
            format!(
                "{name} = host=127.0.0.1 port={} dbname={database} {settings}\n",
                db.cluster.port
            )
        };
        let ini = format!(
            "[databases]\n{}[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n{settings}\n",
            pools.iter().map(pool).collect::<String>()
        );
        let users = ["owner", "postgres"].map(|user| format!("\"{user}\" \"{PASSWORD}\"\n"));
        std::fs::write(folder.path().join("ini"), ini).unwrap();
        std::fs::write(folder.path().join("users"), users.concat()).unwrap();
        // Debian puts it where only root's PATH looks.
        let program = Some("/usr/sbin/pgbouncer").filter(|path| Path::new(path).exists());
        let mut command = Command::new(program.unwrap_or("pgbouncer"));
        if rustix::process::geteuid().is_root() {
            command.args(["-u", "nobody"]);
        }
        command.args(["-q", "ini"]).current_dir(&folder).stdin(Stdio::null());
        let process = command.spawn().expect("cannot run pgbouncer; scripts/test installs it");
        eventually("PgBouncer to listen", || TcpStream::connect(("127.0.0.1", port)).ok());
        Self { port, process, _folder: folder }
    }

    fn url(&self, user: &str, pool: &str) -> String {
        url(self.port, user, pool)
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn url(port: u16, user: &str, pool: &str) -> String {
    format!("postgres://{user}:{PASSWORD}@127.0.0.1:{port}/{pool}")
}

fn doctor(flags: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    let mut doctor = pghold();
    doctor.args(["doctor", "--listen", "127.0.0.1:0", "--api", "127.0.0.1:0"]).args(flags);
    Output::of(doctor.env("PGHOLD_DATA_DIR", folder.path()))
}

#[test]
fn a_pooler_that_shares_backends_is_refused_and_is_left_as_it_was() {
    let db = postgres::shared().database(TABLE);
    state_beside(&db);
    let pools = [
        ("one", &*db.name, "pool_mode=transaction pool_size=1"),
        ("many", &db.name, "pool_mode=transaction pool_size=2 min_pool_size=2"),
        ("statements", &db.name, "pool_mode=statement"),
        ("state", &format!("{}_state", db.name), "pool_mode=transaction pool_size=1"),
    ];
    for order in ["server_round_robin = 0", "server_round_robin = 1"] {
        let pooler = PgBouncer::start(&db, free_port(), &pools, order);
        for pool in ["one", "many", "statements"] {
            let said = refused(&[], &["--upstream", &pooler.url("owner", pool)]);
            assert!(said.contains("--upstream") && said.contains(WHY), "{said}");
        }
        let (upstream, state) = (pooler.url("owner", "one"), pooler.url("postgres", "state"));
        let said = refused(&[], &["--upstream", &db.url("owner"), "--state", &state]);
        assert!(said.contains("the state database") && said.contains(WHY), "{said}");
        let report = doctor(&["--upstream", &upstream, "--state", &state]);
        assert!(report.code == Some(1) && report.stdout.matches(WHY).count() == 2, "{report:#?}");
        for url in [upstream, state] {
            assert_eq!(psql(&url, &[LEFT_BEHIND]).ok(), "");
        }
    }
}

#[test]
fn a_transaction_pooler_that_start_up_did_not_see_is_refused_at_login() {
    let (db, port) = (postgres::shared().database(TABLE), free_port());
    let gateway = Gateway::setup()
        .token(agent_at("pooled", &url(port, "owner", "other")))
        .token(agent_at("direct", &db.url("owner")))
        .start_at(&url(port, "owner", &db.name), &db.name);
    let pools = [
        (&*db.name, &*db.name, "pool_mode=transaction"),
        ("other", &db.name, "pool_mode=statement"),
        ("sessions", &db.name, "pool_mode=session"),
    ];
    let _pooler = PgBouncer::start(&db, port, &pools, "");
    let at = |url: String, pool| format!("{}/{pool}", url.rsplit_once('/').unwrap().0);
    let passing = || gateway.url_with("postgres", PASSWORD);
    for url in [gateway.url(AGENT), at(gateway.url("pooled"), "other"), passing()] {
        let refused = psql(&url, &["SELECT 1"]);
        assert!(refused.stderr.contains(WHY) && refused.stdout.is_empty(), "{refused:#?}");
    }
    for url in
        [gateway.url("direct"), at(gateway.url(AGENT), "sessions"), at(passing(), "sessions")]
    {
        assert_eq!(psql(&url, &["SELECT count(*) FROM t"]).ok(), "3");
    }
}

#[test]
fn a_pass_through_login_is_judged_by_the_mode_of_its_own_user() {
    let db = postgres::shared().database(TABLE);
    let by_user = "[users]\npostgres = pool_mode=transaction";
    let pooler = PgBouncer::start(&db, free_port(), &[(&db.name, &db.name, "")], by_user);
    let gateway = Gateway::setup().start_at(&pooler.url("owner", &db.name), &db.name);
    gateway.psql(AGENT, &["SELECT 1"]).ok();
    let refused = psql(&gateway.url_with("postgres", PASSWORD), &["SELECT 1"]);
    assert!(refused.stderr.contains(WHY), "{refused:#?}");
}

#[test]
fn a_session_pool_with_room_for_one_client_is_not_taken_for_a_shared_one() {
    let db = postgres::shared().database(TABLE);
    let pooler = PgBouncer::start(&db, free_port(), &[("single", &db.name, "pool_size=1")], "");
    let gateway = Gateway::setup().start_at(&pooler.url("owner", "single"), "single");
    gateway.run(&["undo", run_approved(&gateway, AGENT, "DELETE FROM t").approval_id()]).ok();
    assert_eq!(db.sql("SELECT count(*) FROM t"), "3");
}

#[test]
fn session_mode_works_and_nothing_stays_on_a_backend_that_is_not_reset() {
    let db = postgres::shared().database(TABLE);
    state_beside(&db);
    let pools =
        [(&*db.name, &*db.name, "pool_size=6"), ("state", &format!("{}_state", db.name), "")];
    let pooler = PgBouncer::start(&db, free_port(), &pools, "server_reset_query =");
    let (upstream, before) = (pooler.url("owner", &db.name), db.dump());
    let gateway = Gateway::setup()
        .flags(&["--state", &pooler.url("postgres", "state"), "--bypass-detection", "all"])
        .start_at(&upstream, &db.name);
    let at = |agent, pool| format!("{}/{pool}", gateway.url(agent).rsplit_once('/').unwrap().0);
    let by_alias = psql(&at(AGENT, "state"), &["SELECT 1"]);
    assert!(by_alias.stderr.contains("holds pghold's state"), "{by_alias:#?}");

    let held = gateway.psql(AGENT, &["DELETE FROM t"]).refusal();
    let edit = json!({"modified_sql": "DELETE FROM t WHERE id = 1"});
    gateway.post(OPERATOR, &format!("/approve/{}", held.approval_id()), edit).ok();
    gateway.psql(AGENT, &[&held.with_token("DELETE FROM t")]).ok();
    gateway.post(OPERATOR, "/api/v1/classify", json!({"sql": "DELETE FROM t"})).ok();
    run_approved(&gateway, AGENT, "DROP TABLE t");
    gateway.run(&["rewind", AGENT, "--since", "1h"]).ok();
    let report = doctor(&["--upstream", &upstream]);
    assert!(report.ok().contains("undone exactly"), "{report:#?}");
    assert_eq!(db.dump(), before);

    // Holding them all at once shows every backend of the pool.
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut clients = Vec::new();
        for _ in 0..6 {
            let client = postgres::connect(&upstream).await.unwrap();
            let left = client.query_typed(LEFT_BEHIND, &[]).await.unwrap();
            let left: Vec<String> = left.iter().map(|row| row.get(0)).collect();
            assert!(left.is_empty(), "{left:?}");
            clients.push(client);
        }
    });
}
