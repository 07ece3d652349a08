//! Undo of whole transactions, rewind, and the way back from a forced undo.

use serde_json::{Value, json};

use crate::api::{executed, fails};
use crate::harness::{AGENT, Gateway, OPERATOR, OTHER_AGENT, Refusal, Response, eventually};
use crate::operator::mentions;
use crate::postgres::{self, Database};

const SHOP: &str = "
    CREATE TABLE users (id serial PRIMARY KEY, name text);
    CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES users DEFERRABLE INITIALLY DEFERRED);
    CREATE TABLE notes (body text);
    INSERT INTO users (name) VALUES ('one'), ('two'), ('three');
    INSERT INTO orders VALUES (1, 1);
    INSERT INTO notes VALUES ('a'), ('a'), ('b')";

/// It is held, gets no snapshot, and leaves the dump as it was.
const UNSAVED: &str = "ALTER TABLE users RESET (fillfactor)";

/// Has each statement approved, and runs them all in one transaction.
fn transaction(gateway: &Gateway, statements: &[&str]) -> Vec<Refusal> {
    let held: Vec<_> = statements.iter().map(|sql| gateway.psql(AGENT, &[sql]).refusal()).collect();
    let mut commands = vec!["BEGIN".to_owned()];
    for (held, sql) in held.iter().zip(statements) {
        gateway.approve(held.approval_id());
        commands.push(held.with_token(sql));
    }
    commands.push("COMMIT".into());
    gateway.psql(AGENT, &commands.iter().map(String::as_str).collect::<Vec<_>>()).ok();
    held
}

fn undo(gateway: &Gateway, id: &str, body: Value) -> Response {
    gateway.post(OPERATOR, &format!("/api/v1/approvals/{id}/undo"), body)
}

fn rewind(gateway: &Gateway, body: Value) -> Response {
    gateway.post(OPERATOR, &format!("/api/v1/agents/{AGENT}/rewind"), body)
}

fn each<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    list.as_array().unwrap().iter().map(|item| item[field].as_str().unwrap()).collect()
}

#[test]
fn a_transaction_is_undone_as_a_whole_or_not_at_all() {
    let db = postgres::shared().database(SHOP);
    let gateway = Gateway::start(&db);
    let before = db.dump();
    // Between the first two the deferred key does not hold.
    let statements = [
        "INSERT INTO orders VALUES (2, 9)",
        "INSERT INTO users VALUES (9, 'nine')",
        UNSAVED,
        "DROP TABLE notes",
    ];
    let held = transaction(&gateway, &statements);

    db.sql("UPDATE orders SET buyer = 1 WHERE id = 2");
    let meddled = db.dump();
    fails(undo(&gateway, held[3].approval_id(), Value::Null), 409, "conflicts");
    assert_eq!(db.dump(), meddled);
    db.sql("UPDATE orders SET buyer = 9 WHERE id = 2");

    let plan = undo(&gateway, held[2].approval_id(), json!({"dry_run": true})).ok();
    assert_eq!(each(&plan["statements"], "sql"), [statements[3], statements[1], statements[0]]);
    assert_eq!(each(&plan["not_covered"], "sql"), [UNSAVED]);
    mentions(
        gateway.run(&["undo", held[0].approval_id()]).ok(),
        &[
            "Undid the whole transaction",
            "3 statements",
            "public.notes recreated 3",
            "Not undone",
            UNSAVED,
        ],
    );
    assert_eq!(db.dump(), before);
    for held in &held {
        fails(undo(&gateway, held.approval_id(), Value::Null), 409, "already_undone");
    }
}

#[test]
fn a_forced_undo_can_itself_be_undone() {
    let db = postgres::shared().database(SHOP);
    let gateway = Gateway::setup().start_at(&db.url("postgres"), &db.name);
    for (sql, later) in [
        (
            "UPDATE users SET name = 'x' WHERE id < 3",
            "UPDATE users SET name = 'later' WHERE id = 1",
        ),
        ("DELETE FROM notes WHERE body = 'a'", "SELECT 1"),
        ("ALTER TABLE users DROP COLUMN name", "INSERT INTO users DEFAULT VALUES"),
        ("ALTER TABLE orders ADD COLUMN paid bool", "UPDATE orders SET paid = true"),
        ("DROP TABLE users CASCADE", "SELECT 1"),
    ] {
        let original = db.dump();
        let id = executed(&gateway, AGENT, sql);
        db.sql(later);
        let overwritten = db.dump();
        assert!(
            undo(&gateway, &id, json!({"force": true, "dry_run": true})).ok()["undo_id"].is_null()
        );
        assert_eq!(db.dump(), overwritten, "{sql}");

        let forced = gateway.run(&["undo", &id, "--force"]);
        assert_eq!(db.dump(), original, "{sql}");
        let (_, way_back) = forced.ok().rsplit_once("pghold undo ").unwrap();
        let again = gateway.run(&["undo", way_back, "--force", "--json"]).json();
        assert_eq!(db.dump(), overwritten, "{sql}");
        gateway.run(&["undo", again["undo_id"].as_str().unwrap()]).ok();
        assert_eq!(db.dump(), original, "{sql}");
    }
    assert_eq!(db.sql("INSERT INTO users DEFAULT VALUES RETURNING id"), "5");
}

#[test]
fn a_forced_undo_changes_nothing_if_it_cannot_save_what_it_overwrites() {
    let db = postgres::shared().database(SHOP);
    let gateway = Gateway::setup().flags(&["--max-snapshot-bytes", "20000"]).start(&db);
    let id = executed(&gateway, AGENT, "DELETE FROM users WHERE id = 3");
    db.sql(
        "INSERT INTO users SELECT 3, string_agg(md5(n::text), '') FROM generate_series(1, 5000) n",
    );
    let before = db.dump();
    fails(undo(&gateway, &id, json!({"force": true})), 409, "recovery_unavailable");
    assert_eq!(db.dump(), before);
    db.sql("DELETE FROM users WHERE id = 3");
    undo(&gateway, &id, Value::Null).ok();
}

#[test]
fn a_rewind_takes_back_one_agents_changes_newest_first() {
    let db = postgres::shared().database(SHOP);
    let gateway = Gateway::setup()
        .token(json!({"name": "stranger", "scopes": ["admin:*"], "workspace": "elsewhere"}))
        .start(&db);
    executed(&gateway, AGENT, "DELETE FROM notes WHERE body = 'b'");
    let since = jiff::Timestamp::now().to_string();
    executed(&gateway, OTHER_AGENT, "INSERT INTO notes VALUES ('other')");
    let before = db.dump();
    let statements = [
        "UPDATE users SET name = 'first' WHERE id = 2",
        "UPDATE users SET name = 'second' WHERE id = 2",
        UNSAVED,
        "ALTER TABLE users DROP COLUMN name",
        "DROP TABLE users CASCADE",
    ];
    let ids = statements.map(|sql| executed(&gateway, AGENT, sql));
    let after = db.dump();

    for wrong in [json!({}), json!({"since": "soon"}), json!({"since": "2999-01-01"})] {
        fails(rewind(&gateway, wrong), 400, "bad_request");
    }
    let path = format!("/api/v1/agents/{AGENT}/rewind");
    fails(gateway.post(AGENT, &path, json!({"since": "1h"})), 403, "forbidden");
    fails(gateway.post("stranger", &path, json!({"since": "1d"})), 404, "not_found");
    let plan = rewind(&gateway, json!({"since": since, "dry_run": true})).ok();
    assert_eq!(
        each(&plan["databases"][0]["statements"], "id"),
        [&ids[4], &ids[3], &ids[1], &ids[0]]
    );
    assert_eq!(each(&plan["not_covered"], "id"), [&ids[2]]);
    assert_eq!(db.dump(), after);

    mentions(
        gateway.run(&["rewind", AGENT, "--since", &since]).ok(),
        &[
            "Undid 4 statements",
            "it has no snapshot ALTER TABLE",
            "policy allowed without a snapshot",
        ],
    );
    assert_eq!(db.dump(), before);
    mentions(gateway.run(&["rewind", AGENT, "--since", &since]).ok(), &["nothing to undo"]);
    mentions(gateway.run(&["rewind", AGENT, "--since", "2h"]).ok(), &["Undid 1 statement by"]);
    assert_eq!(db.sql("SELECT string_agg(body, ' ' ORDER BY body) FROM notes"), "a a b other");
}

#[test]
fn a_rewind_is_all_or_nothing_in_each_database() {
    let [first, second] = [(); 2].map(|()| postgres::shared().database(SHOP));
    let (mut gateway, original) = (Gateway::start(&first), first.dump());
    for db in [&first, &second] {
        gateway.database.clone_from(&db.name);
        executed(&gateway, AGENT, "UPDATE users SET name = 'x' WHERE id = 1");
        executed(&gateway, AGENT, "TRUNCATE notes");
    }
    second.sql("UPDATE users SET name = 'later' WHERE id = 1");
    let meddled = second.dump();
    let partly = gateway.run(&["rewind", AGENT, "--since", "10m"]);
    assert_eq!(partly.code, Some(1));
    mentions(&partly.stdout, &["Undid 2 statements", &format!("Could not rewind {}", second.name)]);
    mentions(&partly.stderr, &["public.users: row (id)=(1)", "--force"]);
    assert_eq!((first.dump(), second.dump()), (original.clone(), meddled.clone()));

    let forced = rewind(&gateway, json!({"since": "10m", "force": true})).ok();
    assert_eq!(second.dump(), original);
    assert_eq!(rewind(&gateway, json!({"since": "10m"})).ok()["databases"], json!([]));
    undo(&gateway, forced["databases"][0]["undo_id"].as_str().unwrap(), Value::Null).ok();
    assert_eq!(second.dump(), meddled);
}

#[test]
fn the_report_tells_tables_from_other_objects() {
    let db = postgres::shared().database(
        "CREATE TABLE events (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF events DEFAULT;
         CREATE TABLE marks (event int CONSTRAINT marked REFERENCES events);
         CREATE VIEW recent AS TABLE events;
         CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM events;
         CREATE FUNCTION tally() RETURNS bigint RETURN (SELECT count(*) FROM events);
         INSERT INTO events VALUES (1), (2)",
    );
    let gateway = Gateway::start(&db);
    let id = executed(&gateway, AGENT, "DROP TABLE events CASCADE");
    mentions(
        gateway.run(&["undo", &id]).ok(),
        &[
            "TABLE ACTION ROWS public.early recreated 2 OBJECT NAME ACTION",
            "partitioned table public.events recreated",
            "view public.recent recreated",
            "materialized view public.totals recreated",
            "function public.tally() restored",
            "constraint marked on table public.marks restored",
        ],
    );
}

/// The rows that scans have read from the tables, once every other connection has reported.
fn rows_scanned(db: &Database) -> u64 {
    let others = "SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid() AND backend_type = 'client backend'";
    eventually("other connections to end", || (db.sql(others) == "0").then_some(()));
    db.sql("SELECT sum(seq_tup_read) FROM pg_stat_user_tables").parse().unwrap()
}

#[test]
fn a_small_undo_reads_only_its_rows_and_still_checks_their_keys() {
    let db = postgres::shared().database(
        "CREATE TABLE users (id int PRIMARY KEY, boss int REFERENCES users);
         CREATE TABLE items (shop text COLLATE \"C\", id int, PRIMARY KEY (shop, id),
                             buyer int REFERENCES users ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED,
                             seller int REFERENCES users ON DELETE SET NULL);
         CREATE INDEX ON users (boss); CREATE INDEX ON items (buyer); CREATE INDEX ON items (seller);
         INSERT INTO users SELECT n, CASE n WHEN 5 THEN 6 END FROM generate_series(1, 10000) n;
         INSERT INTO items SELECT 'a \"b\"', n, n, 10001 - n FROM generate_series(1, 10000) n;
         ANALYZE users, items",
    );
    let (gateway, before) = (Gateway::start(&db), db.dump());
    for sql in ["DELETE FROM users WHERE id IN (5, 6)", "UPDATE users SET boss = 1 WHERE id < 9"] {
        let id = executed(&gateway, AGENT, sql);
        let scanned = rows_scanned(&db);
        undo(&gateway, &id, Value::Null).ok();
        assert_eq!(rows_scanned(&db), scanned, "{sql}");
        assert_eq!(db.dump(), before, "{sql}");
    }

    let id = executed(&gateway, AGENT, "DELETE FROM items WHERE shop = 'a \"b\"' AND id = 7");
    db.sql("DELETE FROM users WHERE id = 7");
    let refused = undo(&gateway, &id, Value::Null);
    mentions(&refused.body["conflicts"].to_string(), &["violates foreign key"]);
}

#[test]
fn rows_that_do_not_fit_under_existing_keys_still_come_back() {
    let db = postgres::shared().database(
        "CREATE TABLE hens (id int PRIMARY KEY, egg int, tag int UNIQUE);
         CREATE TABLE eggs (id int PRIMARY KEY, hen int REFERENCES hens ON DELETE CASCADE);
         CREATE TABLE rings (tag int REFERENCES hens (tag) ON UPDATE CASCADE, egg int);
         INSERT INTO hens VALUES (1, 1, 1), (2, 2, 2), (3, 3, NULL);
         INSERT INTO eggs VALUES (1, 1), (2, 2), (3, 3);
         INSERT INTO rings VALUES (1, 404), (2, 1);
         ALTER TABLE hens ADD FOREIGN KEY (egg) REFERENCES eggs;
         ALTER TABLE rings ADD FOREIGN KEY (egg) REFERENCES eggs NOT VALID",
    );
    let (gateway, before) = (Gateway::start(&db), db.dump());
    for sql in [
        "DELETE FROM hens WHERE id = 3",
        "DELETE FROM rings WHERE egg = 404",
        "UPDATE hens SET tag = 7 WHERE id = 2",
        "UPDATE eggs SET hen = 1 WHERE id = 2",
    ] {
        undo(&gateway, &executed(&gateway, AGENT, sql), Value::Null).ok();
        assert_eq!(db.dump(), before, "{sql}");
    }
}
