//! What runs is what the operator was shown.

mod messages;
mod property;

use serde_json::{Value, json};

use crate::api::{audit, hold};
use crate::harness::{AGENT, Gateway, OPERATOR, Refusal, eventually, token};
use crate::postgres::{self, Database};
use crate::raw::*;
use crate::waiting::wait;

const USERS: &str = "SELECT count(*) FROM users";

/// 5,000 users, of whom the first is flagged.
fn database() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE users (id int PRIMARY KEY, flagged bool, n int DEFAULT 0);
         INSERT INTO users SELECT n, n = 1 FROM generate_series(1, 5000) n;
         CREATE TABLE victims AS SELECT 1 AS id;
         CREATE SCHEMA other; CREATE TABLE other.victims AS SELECT 4242 AS id;
         CREATE TABLE scratch AS SELECT 1 AS n;
         CREATE TABLE ev (k int PRIMARY KEY, v int) PARTITION BY RANGE (k);
         CREATE TABLE ev1 PARTITION OF ev FOR VALUES FROM (0) TO (100);
         CREATE TABLE ev2 PARTITION OF ev FOR VALUES FROM (100) TO (200);
         INSERT INTO ev SELECT n, 0 FROM generate_series(0, 199) n; ANALYZE",
    )
}

fn tables(gateway: &Gateway, held: &Refusal) -> Value {
    let path = format!("/api/v1/approvals/{}", held.approval_id());
    gateway.get(OPERATOR, &path).ok()["impact"]["tables"].take()
}

/// Has `sql` held and approved.
fn approved(gateway: &Gateway, sql: &str) -> Refusal {
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    held
}

#[test]
fn a_filter_that_has_come_to_mean_another_row_is_asked_about_again() {
    let db = database();
    let gateway = Gateway::start(&db);
    let of_victims = "DELETE FROM users WHERE id IN (SELECT id FROM victims)";
    let by_setting =
        "UPDATE users SET n = 1 WHERE id = coalesce(current_setting('app.id', true), '1')::int";
    let by_zone = "DELETE FROM users WHERE id = 1 + extract(timezone_hour FROM now())";
    db.sql(&format!("ALTER DATABASE {} SET timezone = 'UTC'", db.name));
    let before = db.dump();
    for (sql, meanwhile, new_row) in [
        (of_victims, "CREATE TEMP TABLE victims AS SELECT 4242 AS id", "4242"),
        (
            &of_victims.replace("DELETE FROM users", "UPDATE users SET n = 1"),
            "SET search_path = other, public",
            "4242",
        ),
        (by_setting, "SET app.id = 77", "77"),
        (by_zone, "SET timezone = 'Asia/Tokyo'", "10"),
    ] {
        let held = approved(&gateway, sql);
        assert_eq!(tables(&gateway, &held)[0]["covers"], "these rows");
        let exceeded = gateway.psql(AGENT, &[meanwhile, &held.with_token(sql)]).refusal();
        assert_eq!(exceeded.code, "PH006", "{sql}");
        assert!(exceeded.message.contains("1 row of public.users that the operator was not shown"));
        let next = &tables(&gateway, &exceeded)[0];
        assert_eq!(
            (&next["covers"], &next["sample"]["rows"][0][0]),
            (&json!("these rows"), &json!(new_row))
        );
    }
    assert_eq!(db.dump(), before);
}

#[test]
fn rows_outside_the_set_count_against_the_tolerance_rounded_down() {
    let db = database();
    let gateway = Gateway::start(&db);
    let sql = "UPDATE users SET n = n + 1 WHERE flagged";
    for (shown, others, runs) in
        [(9, 1, false), (10, 1, true), (19, 2, false), (1000, 100, true), (1000, 101, false)]
    {
        db.sql(&format!("UPDATE users SET flagged = id <= {shown}"));
        let held = approved(&gateway, sql);
        // As many rows as before, so that no count could tell.
        db.sql(&format!(
            "UPDATE users SET flagged = id BETWEEN {others} + 1 AND {others} + {shown}"
        ));
        match gateway.psql(AGENT, &[&held.with_token(sql)]).refusals().pop() {
            None => assert!(runs, "{others} of {shown}"),
            Some(refusal) => {
                assert_eq!((refusal.code.as_str(), runs), ("PH006", false), "{others} of {shown}");
                gateway.run(&["cancel", refusal.approval_id()]).ok();
            }
        }
    }
}

#[test]
fn the_request_says_which_holds_and_the_operator_can_choose_the_count() {
    let db = database();
    let gateway = Gateway::start(&db);
    let show = |held: &Refusal| gateway.run(&["show", held.approval_id()]).ok().to_owned();
    for sql in
        ["DELETE FROM users WHERE id <= 1001", "DELETE FROM victims WHERE id = 1", "DELETE FROM ev"]
    {
        let held = gateway.psql(AGENT, &[sql]).refusal();
        assert_eq!(tables(&gateway, &held)[0]["covers"], "this many rows", "{sql}");
    }
    let mixed = "UPDATE users SET flagged = true WHERE id = 2; DELETE FROM users WHERE flagged";
    let said = show(&gateway.psql(AGENT, &[mixed]).refusal());
    assert!(said.contains("for these rows of public.users (update, statement 1)"), "{said}");
    assert!(
        said.contains("for any number of rows of public.users (delete, statement 2)"),
        "{said}"
    );
    let sql = "DELETE FROM users WHERE flagged";
    for (flagged, outcome) in [("id IN (7, 8)", "PH006"), ("id = 7", "")] {
        db.sql("UPDATE users SET flagged = id = 1");
        let held = gateway.psql(AGENT, &[sql]).refusal();
        assert!(show(&held).contains("for these rows of public.users"), "{}", show(&held));
        gateway.run(&["approve", held.approval_id(), "--by-count"]).ok();
        assert!(show(&held).contains("for this many rows of public.users"), "{}", show(&held));
        db.sql(&format!("UPDATE users SET flagged = {flagged}"));
        let refusal = gateway.psql(AGENT, &[&held.with_token(sql)]).refusals().pop();
        assert_eq!(refusal.as_ref().map_or("", |refusal| &refusal.code), outcome);
        refusal.inspect(|next| drop(gateway.run(&["cancel", next.approval_id()])));
    }
    assert_eq!(
        db.sql("SELECT array_agg(id ORDER BY id) FROM users WHERE id IN (1, 7, 8)"),
        "{1,8}"
    );
    assert_eq!(audit(&gateway, "event=approval.by_count", "event").len(), 2);
}

#[test]
fn the_count_takes_the_word_of_both_approvers() {
    let db = database();
    let second = json!({"name": "second", "scopes": ["admin:*"]});
    let policy = json!({"require_two_approvers_for_risks": ["HIGH"]});
    let gateway = Gateway::setup().token(second).policy(policy).start(&db);
    for (id, both, covers) in [(1, false, "these rows"), (2, true, "this many rows")] {
        let path = format!(
            "/approve/{}",
            hold(&gateway, AGENT, &format!("DELETE FROM users WHERE id = {id}"))
        );
        let first = gateway.post(OPERATOR, &path, json!({"by_count": true})).ok();
        assert_eq!(first["impact"]["tables"][0]["covers"], "these rows");
        let decided = gateway.post("second", &path, json!({"by_count": both})).ok();
        assert_eq!(decided["impact"]["tables"][0]["covers"], covers);
    }
}

#[test]
fn a_row_is_known_by_any_kind_of_key_under_any_settings() {
    let db =
        postgres::shared().database("CREATE TYPE mood AS ENUM ('é', 'b'); CREATE EXTENSION citext");
    let gateway = Gateway::start(&db);
    let settings =
        "SET timezone = 'Asia/Tokyo'; SET datestyle = German; SET extra_float_digits = -3;
        SET bytea_output = escape; SET client_encoding = LATIN1; SET search_path = pg_catalog";
    for (number, (columns, first, second)) in [
        (
            "a timestamptz, b float8, c bytea, PRIMARY KEY (c, a, b)",
            r"'2001-02-03', 0.1234567890123, '\x00'",
            r"'2001-02-03', 0.1234567890124, '\x00'",
        ),
        ("a text NOT NULL, UNIQUE (a) INCLUDE (flagged)", "'é'", "'è'"),
        ("a citext PRIMARY KEY", "'Ann'", "'Bob'"),
        ("a mood PRIMARY KEY", "'é'", "'b'"),
        ("a varchar(9), b int[], PRIMARY KEY (a, b)", "'a', '{1}'", "'a', '{2}'"),
    ]
    .into_iter()
    .enumerate()
    {
        db.sql(&format!("CREATE TABLE t{number} (flagged bool, {columns}); INSERT INTO t{number} VALUES (true, {first}), (false, {second})"));
        let sql = format!("DELETE FROM public.t{number} WHERE flagged");
        let held = approved(&gateway, &sql);
        db.sql(&format!("UPDATE t{number} SET flagged = NOT flagged"));
        let exceeded = gateway.psql(AGENT, &[&held.with_token(&sql)]).refusal();
        assert_eq!(exceeded.code, "PH006", "{columns}");
        gateway.approve(exceeded.approval_id());
        // It is the same row at a new ctid.
        db.sql(&format!("UPDATE t{number} SET flagged = flagged"));
        let output = gateway.psql(AGENT, &[settings, &exceeded.with_token(&sql)]);
        assert!(output.ok().ends_with("DELETE 1"), "{columns}");
    }
}

#[test]
fn a_cascade_is_held_to_its_own_rows() {
    let db = database();
    db.sql(
        "CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES users ON DELETE CASCADE);
         INSERT INTO orders VALUES (1, 1), (2, 2)",
    );
    let gateway = Gateway::start(&db);
    let sql = "DELETE FROM users WHERE id = 1";
    let held = approved(&gateway, sql);
    db.sql("UPDATE orders SET buyer = 3 - buyer");
    let exceeded = gateway.psql(AGENT, &[&held.with_token(sql)]).refusal();
    assert!(exceeded.message.contains("1 row of public.orders"), "{exceeded:?}");
    gateway.approve(exceeded.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&exceeded.with_token(sql)]).ok(), "DELETE 1");
}

#[test]
fn a_write_through_a_view_is_counted_and_held_to_the_rows_behind_it() {
    let db = database();
    db.sql(
        "CREATE VIEW marked AS SELECT n, id AS number FROM users WHERE flagged;
         CREATE VIEW nested AS SELECT number AS k, n FROM marked;
         CREATE VIEW keyless AS SELECT n FROM marked;
         CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES users ON DELETE CASCADE);
         INSERT INTO orders VALUES (1, 1), (2, 1), (3, 2)",
    );
    let gateway = Gateway::start(&db);
    for (sql, covers, flagged) in [
        ("UPDATE nested SET n = 1 WHERE k < 9", "these rows", "id = 2"),
        ("UPDATE keyless SET n = 1", "this many rows", "id <= 2"),
        ("DELETE FROM marked", "these rows", "id = 2"),
    ] {
        db.sql("UPDATE users SET flagged = id = 1 WHERE id <= 2");
        let held = approved(&gateway, sql);
        let shown = tables(&gateway, &held);
        let users = shown.as_array().unwrap().iter().find(|t| t["name"] == "public.users").unwrap();
        assert_eq!((&users["rows"], &users["covers"]), (&json!(1), &json!(covers)), "{sql}");
        db.sql(&format!("UPDATE users SET flagged = {flagged} WHERE id <= 2"));
        let exceeded = gateway.psql(AGENT, &[&held.with_token(sql)]).refusal();
        assert_eq!(exceeded.code, "PH006", "{sql}");
        let before = db.dump();
        gateway.approve(exceeded.approval_id());
        gateway.psql(AGENT, &[&exceeded.with_token(sql)]).ok();
        gateway.run(&["undo", exceeded.approval_id()]).ok();
        assert_eq!(db.dump(), before, "{sql}");
    }
}

#[test]
fn a_partition_tree_is_one_table() {
    let db = database();
    let gateway = Gateway::start(&db);
    let moves = "UPDATE ev SET k = k + 200 WHERE k IN (5, 150)";
    let held = approved(&gateway, moves);
    assert_eq!(tables(&gateway, &held)[0]["covers"], "these rows");
    db.sql("CREATE TABLE ev3 PARTITION OF ev FOR VALUES FROM (200) TO (400)");
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(moves)]).ok(), "UPDATE 2");

    db.sql("UPDATE ev SET v = 1 WHERE k = 1");
    let sql = "DELETE FROM ev WHERE v = 1";
    let held = approved(&gateway, sql);
    // The same ctid, in another partition.
    db.sql("UPDATE ev SET v = (k = 101)::int WHERE k IN (1, 101)");
    assert_eq!(gateway.psql(AGENT, &[&held.with_token(sql)]).refusal().code, "PH006");
}

#[test]
fn a_whole_table_with_inheritance_children_is_shown_with_their_rows() {
    let db = database();
    db.sql(
        "CREATE TABLE heir () INHERITS (scratch); INSERT INTO heir SELECT generate_series(1, 2000)",
    );
    let gateway = Gateway::start(&db);
    let held = approved(&gateway, "DELETE FROM scratch");
    assert_eq!(tables(&gateway, &held)[0]["rows"], 2001);
    assert_eq!(gateway.psql(AGENT, &[&held.with_token("DELETE FROM scratch")]).ok(), "DELETE 2001");
}

/// While the statement waits for row 1, the application's transaction commits.
async fn race(db: &Database<'_>, gateway: &Gateway, application: &str) -> Option<String> {
    let sql = "DELETE FROM users WHERE id = (SELECT min(id) FROM users WHERE pick(id))";
    let held = approved(gateway, sql);
    assert_eq!(tables(gateway, &held)[0]["covers"], "these rows");
    let (writer, agent) = (db.connect("owner").await, gateway.connect(AGENT).await);
    writer.batch_execute(&format!("BEGIN; {application}")).await.unwrap();
    let running = tokio::spawn(async move { agent.batch_execute(&held.with_token(sql)).await });
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'transactionid' AND datname = current_database()";
    eventually("the statement to wait", || (db.sql_as_superuser(waiting) == "1").then_some(()));
    writer.batch_execute("COMMIT").await.unwrap();
    running.await.unwrap().err().map(|error| Refusal::of::<()>(Err(error)).code)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_that_the_application_writes_meanwhile_is_still_the_row_that_was_shown() {
    let db = database();
    db.sql("CREATE FUNCTION pick(int) RETURNS bool LANGUAGE sql IMMUTABLE AS 'SELECT $1 > 0'");
    let gateway = Gateway::start(&db);
    assert_eq!(race(&db, &gateway, "UPDATE users SET n = 1 WHERE id = 1").await, None);
    // The row that was shown is gone, but not by this statement, which finds another.
    assert_eq!(
        race(&db, &gateway, "DELETE FROM users WHERE id = 2").await.as_deref(),
        Some("PH006")
    );
    assert_eq!(db.sql("SELECT min(id) FROM users"), "3");
}

#[test]
fn a_role_that_cannot_lock_rows_is_held_to_them_too() {
    let db = database();
    let role = format!("deleter_{}", db.name);
    db.sql_as_superuser(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD '{}'; GRANT SELECT, DELETE ON users TO {role}",
        postgres::PASSWORD
    ));
    let deleter =
        json!({"name": "deleter", "scopes": ["query:execute"], "upstream": db.url(&role)});
    let gateway = Gateway::setup().token(deleter).start(&db);
    let sql = "DELETE FROM users WHERE flagged";
    let held = gateway.psql("deleter", &[sql]).refusal();
    gateway.approve(held.approval_id());
    db.sql("UPDATE users SET flagged = id = 2 WHERE id <= 2");
    let exceeded = gateway.psql("deleter", &[&held.with_token(sql)]).refusal();
    assert_eq!(exceeded.code, "PH006");
    gateway.approve(exceeded.approval_id());
    assert_eq!(gateway.psql("deleter", &[&exceeded.with_token(sql)]).ok(), "DELETE 1");
}

#[tokio::test(flavor = "multi_thread")]
async fn bound_values_and_an_edit_are_held_to_their_rows() {
    let db = database();
    let gateway = Gateway::start(&db);
    let client = gateway.connect(AGENT).await;
    let sql = "UPDATE users SET n = $1 WHERE flagged AND id < $2";
    for (edit, flagged) in [(None, 2), (Some("UPDATE users SET n = -1 WHERE flagged"), 3)] {
        let held = Refusal::of(client.execute(sql, &[&flagged, &100]).await);
        let path = format!("/approve/{}", held.approval_id());
        gateway.post(OPERATOR, &path, json!({"modified_sql": edit})).ok();
        db.sql(&format!("UPDATE users SET flagged = id = {flagged} WHERE id < 100"));
        let exceeded = Refusal::of(client.execute(&held.with_token(sql), &[&flagged, &100]).await);
        assert_eq!(exceeded.code, "PH006");
    }
    let held = Refusal::of(client.execute(sql, &[&9, &100]).await);
    gateway.approve(held.approval_id());
    assert_eq!(client.execute(&held.with_token(sql), &[&9, &100]).await.unwrap(), 1);
    assert_eq!(db.sql("SELECT id, n FROM users WHERE n <> 0"), "3|9");
}

#[test]
fn a_waiting_statement_whose_rows_have_changed_waits_on_a_new_request() {
    let db = database();
    let gateway = Gateway::with_policy(&db, json!({"hold_mode": "wait"}));
    let mut raw = Raw::agent(&gateway);
    let first = wait(&mut raw, &[&query("DELETE FROM users WHERE flagged")]);
    db.sql("UPDATE users SET flagged = id = 2 WHERE id <= 2");
    gateway.approve(&first);
    let second = wait(&mut raw, &[]);
    assert_eq!(db.sql(USERS), "5000");
    assert_eq!(gateway.approve(&second)["impact"]["tables"][0]["sample"]["rows"][0][0], "2");
    assert_eq!(raw.until(b'Z'), "C(DELETE 1) Z(I)");
}

#[test]
fn cancelling_an_approval_ends_the_grant_that_was_made_with_it() {
    let db = database();
    let gateway = Gateway::start(&db);
    let sql = "DROP TABLE scratch";
    let terms =
        [json!({"always": true}), json!({"minutes": 5}), json!({"rest_of_connection": true})];
    for (terms, by) in terms.into_iter().zip([OPERATOR, OPERATOR, AGENT]) {
        let id = hold(&gateway, AGENT, sql);
        let grant =
            gateway.post(OPERATOR, &format!("/approve/{id}"), terms).ok()["grant_id"].take();
        let mut cancel = gateway.command(&["cancel", &id]);
        let said = crate::harness::Output::of(cancel.env("PGHOLD_TOKEN", token(by)));
        assert!(said.ok().contains(grant.as_str().unwrap()), "{said:?}");
        assert_eq!(gateway.get(OPERATOR, "/api/v1/grants").ok()["grants"], json!([]));
        assert_eq!(gateway.psql(AGENT, &[sql]).refusal().code, "PH001");
    }
    assert_eq!(audit(&gateway, "event=grant.revoked", "event").len(), 3);
}

#[test]
fn a_foreign_key_that_is_not_enforced_is_not_shown_to_cascade() {
    let db = database();
    let has_syntax = db.sql("SHOW server_version_num").parse::<u32>().unwrap() >= 180_000;
    db.sql(&format!(
        "ALTER TABLE victims ADD FOREIGN KEY (id) REFERENCES users ON DELETE CASCADE {}",
        if has_syntax { "NOT ENFORCED" } else { "" }
    ));
    let gateway = Gateway::start(&db);
    let reached =
        |sql| tables(&gateway, &gateway.psql(AGENT, &[sql]).refusal()).as_array().unwrap().len();
    assert_eq!(reached("DELETE FROM users WHERE id = 1"), if has_syntax { 1 } else { 2 });
    assert_eq!(reached("TRUNCATE users CASCADE"), 2);
}

#[test]
fn an_approval_stored_by_version_0_1_is_held_to_the_counts_of_its_whole_message() {
    let db = database();
    let mut gateway = Gateway::start(&db);
    let sql = "DELETE FROM users WHERE flagged; DELETE FROM users WHERE id = 9";
    for (flagged, outcome) in [("id <= 2", "PH006"), ("id = 2", "")] {
        db.sql("UPDATE users SET flagged = id = 1 WHERE id <= 2");
        let held = approved(&gateway, sql);
        gateway.kill9();
        let newer = ["0].statement", "1].statement", "0].row_keys", "1].row_keys"]
            .map(|field| format!("'$.request.impact.tables[{field}'"))
            .join(", ");
        let strip = format!(
            "UPDATE approvals SET document = json_remove(document, {newer}, '$.endorsements[0].by_count')"
        );
        rusqlite::Connection::open(gateway.path("data/state.db"))
            .unwrap()
            .execute_batch(&strip)
            .unwrap();
        gateway.restart();
        assert_eq!(tables(&gateway, &held)[0]["covers"], "this many rows");
        db.sql(&format!("UPDATE users SET flagged = {flagged} WHERE id <= 2"));
        let refusal = gateway.psql(AGENT, &[&held.with_token(sql)]).refusals().pop();
        assert_eq!(refusal.as_ref().map_or("", |refusal| &refusal.code), outcome);
        refusal.inspect(|next| drop(gateway.run(&["cancel", next.approval_id()])));
    }
}
