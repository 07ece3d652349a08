//! Servers that share an address, a database name and even a system identifier.

use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};

use super::router::Router;
use super::{agent_at, run_approved};
use crate::bypass::role;
use crate::crashes::settles_as;
use crate::harness::{AGENT, Gateway, OPERATOR, eventually, psql, token};
use crate::nodes::state_beside;
use crate::postgres::{self, Cluster, Database, PASSWORD};
use crate::raw::Raw;
use crate::snapshot_limits::approved;

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 9)";
const ROWS: &str = "SELECT string_agg(id::text, '' ORDER BY id) FROM t";
const STAGER: &str = "stager";

/// A server with a system identifier of its own.
static OTHER: LazyLock<Cluster> = LazyLock::new(|| Cluster::start(&[]));

/// A database of the same name and contents on `OTHER`.
fn namesake(db: &Database) -> Database<'static> {
    let create = format!("CREATE DATABASE {} OWNER owner TEMPLATE template0", db.name);
    psql(&OTHER.url("postgres", "postgres"), &[&create]).ok();
    let other = Database { cluster: &OTHER, name: db.name.clone() };
    other.sql(TABLE);
    other
}

/// Starts `copy` from the files of `origin`, which is left stopped.
fn copy_files(origin: &Cluster, copy: &Cluster, as_standby: bool) {
    origin.ctl("stop");
    copy.ctl("stop");
    let data = copy.folder.join("data");
    let settings = std::fs::read_to_string(data.join("postgresql.conf")).unwrap();
    std::fs::remove_dir_all(&data).unwrap();
    postgres::run(Command::new("cp").arg("-a").arg(origin.folder.join("data")).arg(&data));
    copy.write("data/postgresql.conf", &settings);
    if as_standby {
        copy.write("data/standby.signal", "");
    }
    copy.ctl("start");
}

fn set_upstream(gateway: &mut Gateway, agent: &str, upstream: Option<&str>) {
    let path = gateway.path("tokens.json");
    let mut file: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    let tokens = file["tokens"].as_array_mut().unwrap();
    tokens.retain(|entry| entry["name"] != agent);
    if let Some(upstream) = upstream {
        let mut entry = agent_at(agent, upstream);
        entry["token"] = token(agent).into();
        tokens.push(entry);
    }
    gateway.kill9();
    std::fs::write(path, file.to_string()).unwrap();
    gateway.restart();
}

/// Leaves the stored records as version 0.1.0 wrote them, with only a host and a port.
fn forget_identities(gateway: &mut Gateway) {
    gateway.kill9();
    let store = rusqlite::Connection::open(gateway.path("data/state.db")).unwrap();
    for (table, path) in [("approvals", "$.request.identity"), ("documents", "$.identity")] {
        let sql = format!(
            "UPDATE {table} SET document = json_remove(document, ?1) WHERE document -> ?1 NOT NULL"
        );
        assert!(store.execute(&sql, [path]).unwrap() > 0);
    }
    drop(store);
    gateway.restart();
}

fn code(gateway: &Gateway, agent: &str, sql: &str) -> String {
    gateway.psql(agent, &[sql]).refusals().pop().map_or("ran".into(), |refusal| refusal.code)
}

fn delete(id: u32) -> String {
    format!("DELETE FROM t WHERE id = {id}")
}

#[track_caller]
fn is_refused(gateway: &Gateway, arguments: &[&str], why: &str) {
    let output = gateway.run(arguments);
    let said = format!("{}{}", output.stdout, output.stderr);
    assert!(output.code != Some(0) && said.contains(why), "{output:#?}");
}

/// A denial of row 1, a pending request for row 2, a token for row 3, and a grant for updates.
fn decide_on_four(gateway: &Gateway, agent: &str) -> (String, String) {
    let hold = |sql: &str| gateway.psql(agent, &[sql]).refusal();
    gateway.deny(hold(&delete(1)).approval_id(), "no");
    let (pending, approved) = (hold(&delete(2)), hold(&delete(3)));
    gateway.approve(approved.approval_id());
    let granted = format!("/approve/{}", hold("UPDATE t SET id = id WHERE id = 4").approval_id());
    gateway.post(OPERATOR, &granted, json!({"always": true})).ok();
    (pending.approval_id().to_owned(), approved.with_token(&delete(3)))
}

#[track_caller]
fn the_four_stand(gateway: &Gateway, agent: &str, (pending, with_token): &(String, String)) {
    assert_eq!(code(gateway, agent, &delete(1)), "PH003");
    assert_eq!(gateway.psql(agent, &[&delete(2)]).refusal().approval_id(), pending);
    assert_eq!(code(gateway, agent, with_token), "ran");
    assert_eq!(code(gateway, agent, "UPDATE t SET id = id WHERE id = 5"), "ran");
}

#[test]
fn a_copy_behind_the_same_pooler_is_another_server_and_a_promoted_standby_is_not() {
    let (origin, copy) = (Cluster::start(&[]), Cluster::start(&[]));
    let production = origin.database(TABLE);
    let name = &production.name;
    copy_files(&origin, &copy, false);
    origin.ctl("start");
    let staging = Database { cluster: &copy, name: name.clone() };
    let router = Router::start(&[("prod", origin.port), ("stage", copy.port)]);
    let by_option = router.url("owner", name) + "&options=reference%3Dstage";
    let mut gateway = Gateway::setup()
        .token(agent_at(STAGER, &router.url("owner.stage", name)))
        .token(agent_at("by-option", &by_option))
        .start_at(&router.url("owner.prod", name), name);

    // Undo, restore and an edit go by the token's upstream, and never log in to production.
    let logins = router.logins("prod");
    for agent in [STAGER, "by-option"] {
        let held = gateway.psql(agent, &["DELETE FROM t WHERE id > 5"]).refusal();
        let edit = json!({"modified_sql": delete(9)});
        gateway.post(OPERATOR, &format!("/approve/{}", held.approval_id()), edit).ok();
        gateway.psql(agent, &[&held.with_token("DELETE FROM t WHERE id > 5")]).ok();
        assert_eq!(staging.sql(ROWS), "12345678");
        gateway.run(&["restore", held.approval_id(), "--table", "public.t", "--as", agent]).ok();
        gateway.run(&["undo", held.approval_id()]).ok();
        assert_eq!(staging.sql(ROWS), "123456789");
    }
    assert_eq!(staging.sql("TABLE stager"), "9");
    assert_eq!(router.logins("prod"), logins);

    // A name that is a table in one and runs code in the other, before the catalog cache expires.
    production.sql("CREATE TABLE v (n int)");
    staging.sql(
        "CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t RETURNING 1';
         CREATE VIEW v AS SELECT wipe()",
    );
    gateway.psql(AGENT, &["CREATE TABLE fresh ()", "SELECT * FROM v"]);
    assert_eq!(code(&gateway, AGENT, "SELECT * FROM v"), "ran");
    assert_eq!(code(&gateway, STAGER, "SELECT * FROM v"), "PH001");

    // Nothing that was decided for staging holds once the token leads to production.
    let (four, ran) =
        (decide_on_four(&gateway, STAGER), run_approved(&gateway, STAGER, &delete(8)));
    set_upstream(&mut gateway, STAGER, Some(&router.url("owner.prod", name)));
    assert_eq!(code(&gateway, STAGER, &delete(1)), "PH001");
    assert_ne!(gateway.psql(STAGER, &[&delete(2)]).refusal().approval_id(), four.0);
    assert_eq!(code(&gateway, STAGER, &four.1), "PH007");
    assert_eq!(code(&gateway, STAGER, "UPDATE t SET id = id WHERE id = 5"), "PH001");
    for command in ["undo", "restore"] {
        is_refused(&gateway, &[command, ran.approval_id()], "tenant \"stage\"");
    }
    let edit = json!({"modified_sql": delete(7)});
    assert_ne!(gateway.post(OPERATOR, &format!("/approve/{}", four.0), edit).status, 200);
    run_approved(&gateway, STAGER, &delete(7));
    is_refused(&gateway, &["rewind", STAGER, "--since", "1h"], "tenant \"stage\"");
    assert_eq!([production.sql(ROWS), staging.sql(ROWS)], ["123456789", "12345679"]);
    set_upstream(&mut gateway, STAGER, Some(&router.url("owner.stage", name)));
    the_four_stand(&gateway, STAGER, &four);

    // No upstream of pghold's leads to where this login went, so nothing is promised.
    set_upstream(&mut gateway, STAGER, None);
    let passing = psql(&gateway.url_with("owner.stage", PASSWORD), &["TRUNCATE t"]).refusal();
    assert!(passing.code == "PH005" && passing.message.contains("another server"), "{passing:#?}");

    let (ran, unused) = (run_approved(&gateway, AGENT, &delete(1)), approved(&gateway, &delete(2)));
    copy_files(&origin, &copy, true);
    assert_eq!(staging.sql_as_superuser("SELECT pg_promote()"), "t");
    router.point("prod", copy.port);
    gateway.psql(AGENT, &[&unused.with_token(&delete(2))]).ok();
    gateway.run(&["undo", ran.approval_id()]).ok();
    assert_eq!(staging.sql(ROWS), "13456789");
}

#[test]
fn another_server_at_the_same_address_settles_and_undoes_nothing() {
    let db = postgres::shared().database(TABLE);
    let (other, router) = (namesake(&db), Router::start(&[("", db.cluster.port)]));
    let mut gateway = Gateway::setup().start_at(&router.url("owner", &db.name), &db.name);
    let (ran, open) = (run_approved(&gateway, AGENT, &delete(1)), approved(&gateway, &delete(2)));
    let mut raw = Raw::agent(&gateway);
    raw.query("BEGIN");
    raw.query(open.with_token(&delete(2)));
    gateway.kill9();

    router.point("", OTHER.port);
    other.sql(&delete(1));
    gateway.restart();
    gateway.await_log("cannot settle a claim: the statement ran on");
    is_refused(&gateway, &["undo", ran.approval_id(), "--force"], "leads to another server");
    assert_eq!(other.sql(ROWS), "23456789");

    // At another address, the server is recognised as the postmaster that ran them.
    set_upstream(&mut gateway, AGENT, Some(&db.url("owner")));
    settles_as("unused", &gateway, &open);
    gateway.run(&["undo", ran.approval_id()]).ok();
    assert_eq!(db.sql(ROWS), "123456789");
}

#[test]
fn records_with_only_a_host_and_a_port_keep_working() {
    let db = postgres::shared().database(TABLE);
    let staging = namesake(&db);
    let router = Router::start(&[("prod", db.cluster.port), ("stage", OTHER.port)]);
    let mut gateway = Gateway::setup()
        .token(agent_at(STAGER, &router.url("owner.stage", &db.name)))
        .start_at(&router.url("owner.prod", &db.name), &db.name);
    let four = decide_on_four(&gateway, AGENT);
    run_approved(&gateway, AGENT, &delete(8));
    let staged = run_approved(&gateway, STAGER, &delete(8));
    forget_identities(&mut gateway);

    the_four_stand(&gateway, AGENT, &four);
    gateway.run(&["undo", staged.approval_id()]).ok();
    assert_eq!([db.sql(ROWS), staging.sql(ROWS)], ["1245679", "123456789"]);
    gateway.run(&["rewind", AGENT, "--since", "1h"]).ok();
    assert_eq!(db.sql(ROWS), "123456789");
}

#[test]
fn the_rights_of_undo_are_those_of_the_role_that_its_login_is_given() {
    let db = postgres::shared().database(TABLE);
    // A server that hides its system identifier is recognised by its database's OID.
    db.sql_as_superuser("REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC");
    let (main, router) = (role(&db, "main"), Router::start(&[("ref", db.cluster.port)]));
    let upstream = router.url(&format!("{main}.ref"), &db.name);
    let gateway = Gateway::setup()
        .token(agent_at(STAGER, &router.url("owner.ref", &db.name)))
        .start_at(&upstream, &db.name);
    let obstacle = format!("undo connects as {main}, which is not a member");
    for url in [gateway.url(STAGER), gateway.url_with("owner.ref", PASSWORD)] {
        let refusal = psql(&url, &["TRUNCATE t"]).refusal();
        assert!(refusal.code == "PH005" && refusal.message.contains(&obstacle), "{refusal:#?}");
    }
    let doctor = gateway.run(&["doctor", "--upstream", &upstream, "--listen", "127.0.0.1:0"]);
    assert!(
        doctor.stdout.replace('"', "").contains(&format!("GRANT owner TO {main};")),
        "{doctor:#?}"
    );

    db.sql_as_superuser(&format!("GRANT owner TO {main}; ALTER ROLE {main} NOLOGIN"));
    let refusal = gateway.psql(STAGER, &["TRUNCATE t"]).refusal();
    assert!(refusal.code == "PH005" && refusal.message.contains("cannot log in"), "{refusal:#?}");
    db.sql_as_superuser(&format!("ALTER ROLE {main} LOGIN"));
    gateway.run(&["undo", run_approved(&gateway, STAGER, "TRUNCATE t").approval_id()]).ok();
    assert_eq!(db.sql(ROWS), "123456789");
}

#[test]
fn the_state_is_closed_to_the_role_behind_a_login() {
    let db = postgres::shared().database("");
    let (state, router) = (state_beside(&db), Router::start(&[("ref", db.cluster.port)]));
    let setup = Gateway::setup().flags(&["--state", &state]);
    let gateway = setup.start_at(&router.url("owner.ref", &db.name), &db.name);
    gateway.psql(AGENT, &["SELECT 1"]).ok();
    psql(&gateway.url_with("owner.ref", PASSWORD), &["SELECT 1"]).ok();
    for (url, why) in [
        (gateway.url_with("postgres.ref", PASSWORD), "is a superuser"),
        (gateway.url(AGENT) + "_state", "holds pghold's state"),
    ] {
        let refused = psql(&url, &["SELECT 1"]);
        assert!(refused.stderr.contains(why), "{refused:#?}");
    }
}

#[test]
fn a_server_that_cannot_be_watched_is_left_to_sleep() {
    let db = postgres::shared().database(TABLE);
    let (bot, router) = (role(&db, "bot"), Router::start(&[("", db.cluster.port)]));
    let gateway = Gateway::setup()
        .flags(&["--bypass-detection", "all", "--bypass-interval", "100ms"])
        .token(agent_at("watched", &db.url(&bot)))
        .start_at(&router.url("owner", &db.name), &db.name);
    run_approved(&gateway, AGENT, &delete(1));
    gateway.await_log("behind a pooler or a proxy");

    // Each poll of the other server opens a session there, so sessions count the polls.
    let sessions = format!("SELECT sessions FROM pg_stat_database WHERE datname = '{}'", db.name);
    let looks = || -> u32 {
        psql(&db.cluster.url("owner", "postgres"), &[&sessions]).ok().parse().unwrap()
    };
    let (logins, before) = (router.logins(""), looks());
    eventually("more rounds", || (looks() > before + 8).then_some(()));
    assert_eq!(router.logins(""), logins);
}
