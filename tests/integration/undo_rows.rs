//! Every approved write can be undone, from a snapshot of only the rows that it changed.

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, Output, Refusal};
use crate::postgres::{self, Database};

const SHOP: &str = r"
    CREATE TABLE users (id int PRIMARY KEY, name text, score float8, tags text[], seen timestamptz);
    CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE notes (author int REFERENCES users ON DELETE SET NULL ON UPDATE CASCADE, body text);
    CREATE TABLE events (id int, kind int) PARTITION BY LIST (kind);
    CREATE TABLE even PARTITION OF events FOR VALUES IN (0);
    CREATE TABLE odd PARTITION OF events FOR VALUES IN (1);
    CREATE TABLE ledger (id int PRIMARY KEY, amount int);
    CREATE TABLE totals (id int PRIMARY KEY, sum int); CREATE TABLE log (line text);
    INSERT INTO users SELECT n, E'é\t\\\n' || n, n / 3.0, ARRAY['a b', NULL], '2020-01-02 03:04:05.6+07'
      FROM generate_series(1, 300) n;
    INSERT INTO orders SELECT n, n % 100 + 1 FROM generate_series(1, 300) n;
    INSERT INTO notes SELECT n % 150 + 1, 'same' FROM generate_series(1, 300) n;
    INSERT INTO events SELECT n % 50, n % 2 FROM generate_series(1, 300) n;
    INSERT INTO ledger SELECT n, n FROM generate_series(1, 300) n;
    INSERT INTO totals SELECT n, 0 FROM generate_series(0, 299) n;
    CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      UPDATE totals SET sum = sum + 1 WHERE id = OLD.id % 2;
      BEGIN INSERT INTO log VALUES ('kept'); EXCEPTION WHEN others THEN NULL; END;
      BEGIN INSERT INTO log VALUES ('lost'); DELETE FROM totals WHERE id = 9; PERFORM 1 / 0;
      EXCEPTION WHEN others THEN NULL; END;
      RETURN NULL; END $$;
    CREATE TRIGGER t AFTER UPDATE OR DELETE ON ledger FOR EACH ROW EXECUTE FUNCTION tally();
    ALTER TABLE orders ADD CHECK (id <> 2 OR buyer > 7) NOT VALID;
    ANALYZE";

fn shop() -> Database<'static> {
    postgres::shared().database(SHOP)
}

fn approved(gateway: &Gateway, sql: &str) -> Refusal {
    let held = gateway.psql(AGENT, &[sql]).refusal();
    // Such a filter finds another row when it runs than when it is shown.
    let body = serde_json::json!({"by_count": sql.contains("transaction_read_only")});
    let path = format!("/approve/{}", held.approval_id());
    let approval = gateway.post(crate::harness::OPERATOR, &path, body).ok();
    assert_eq!(approval["impact"]["recoverable"], true, "{sql}: {approval:#}");
    held
}

/// `table -rows +rows`, for each table of an executed request's snapshot.
fn saved(gateway: &Gateway, held: &Refusal) -> String {
    let approval = gateway.run(&["show", held.approval_id(), "--json"]).json();
    let id = approval["snapshot_id"].as_str().unwrap();
    let manifest = std::fs::read(gateway.path(&format!("data/snapshots/{id}/manifest.json")));
    let manifest: Value = serde_json::from_slice(&manifest.unwrap()).unwrap();
    let steps = manifest["snapshot"]["steps"].as_array().unwrap();
    let tables = steps.iter().flat_map(|step| step["tables"].as_array().unwrap());
    let rows = |file: &Value| file["rows"].as_u64().unwrap_or(0);
    let spell = |t: &Value| {
        format!("{} -{} +{}", t["name"].as_str().unwrap(), rows(&t["before"]), rows(&t["after"]))
    };
    let mut tables: Vec<_> = tables.map(spell).collect();
    tables.sort();
    tables.join(", ")
}

#[test]
fn only_the_rows_that_change_are_saved_and_the_undo_is_exact() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let before = db.dump();
    let hostile =
        "SET extra_float_digits = -3; SET DateStyle = German; SET client_encoding = LATIN2";
    for (sql, expected) in [
        ("DELETE FROM users WHERE id = 2", "notes -2 +2, orders -3 +0, users -1 +0"),
        ("UPDATE users SET id = 0 WHERE id = 2", "notes -2 +2, orders -3 +3, users -1 +1"),
        ("UPDATE users SET score = 0 WHERE id < 200", "users -199 +199"),
        ("INSERT INTO notes VALUES (1, 'same')", "notes -0 +1"),
        (
            "INSERT INTO users VALUES (1), (999) ON CONFLICT (id) DO UPDATE SET name = ''",
            "users -1 +2",
        ),
        ("DELETE FROM notes WHERE author = 7 AND random() < 2", "notes -2 +0"),
        ("UPDATE events SET kind = 1 WHERE id = 4", "even -6 +0, odd -0 +6"),
        ("DELETE FROM ledger WHERE id IN (1, 3)", "ledger -2 +0, log -0 +2, totals -1 +1"),
        (
            "DELETE FROM orders WHERE id = 1; INSERT INTO orders VALUES (1, 9)",
            "orders -0 +1, orders -1 +0",
        ),
        (
            "MERGE INTO orders USING (VALUES (1), (2), (999)) v (n) ON id = n
             WHEN MATCHED AND n = 1 THEN DELETE WHEN MATCHED THEN UPDATE SET buyer = 9
             WHEN NOT MATCHED THEN INSERT VALUES (n, 9)",
            "orders -2 +2",
        ),
        // The forecast runs read-only, so it is wrong, and the statement is run again under lock.
        (
            "DELETE FROM orders WHERE id = 1 + current_setting('transaction_read_only')::bool::int RETURNING id",
            "orders -1 +0",
        ),
    ] {
        let held = approved(&gateway, sql);
        let output = gateway.psql(AGENT, &[hostile, &held.with_token(sql)]);
        assert!(output.ok().lines().filter(|line| *line == "1").count() < 2, "{output:?}");
        assert_eq!(saved(&gateway, &held), expected, "{sql}");
        gateway.run(&["undo", held.approval_id()]).ok();
        assert_eq!(db.dump(), before, "{sql}");
    }
}

#[tokio::test]
async fn a_write_with_parameters_keeps_no_other_writer_out_and_undo_keeps_their_rows() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let (agent, sql) = (gateway.connect(AGENT).await, "UPDATE orders SET buyer = $1 WHERE id = $2");
    let held = Refusal::of(agent.execute(sql, &[&9, &1]).await);
    assert!(held.detail.get("snapshot_id").is_none());
    gateway.approve(held.approval_id());
    agent.batch_execute("BEGIN").await.unwrap();
    agent.execute(&held.with_token(sql), &[&9, &1]).await.unwrap();
    assert!(
        agent.query("SELECT FROM pg_cursors WHERE name ~ 'rows'", &[]).await.unwrap().is_empty()
    );
    db.sql("SET lock_timeout = '1s'; UPDATE orders SET buyer = 8 WHERE id = 2");
    agent.batch_execute("COMMIT").await.unwrap();
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.sql("SELECT buyer FROM orders WHERE id < 3 ORDER BY id"), "2\n8");
}

#[tokio::test]
async fn a_row_that_changes_while_the_statement_waits_for_it_comes_back_as_it_last_was() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = "DELETE FROM orders WHERE id = 1";
    let sql = (approved(&gateway, sql), sql);
    let (agent, other) = (gateway.connect(AGENT).await, db.connect("owner").await);
    other.batch_execute("BEGIN; UPDATE orders SET buyer = 77 WHERE id = 1").await.unwrap();
    let with_token = sql.0.with_token(sql.1);
    let running = tokio::spawn(async move { agent.execute(&with_token, &[]).await.unwrap() });
    let blocked = "SELECT FROM pg_locks WHERE pg_backend_pid() = ANY (pg_blocking_pids(pid))";
    while other.query(blocked, &[]).await.unwrap().is_empty() {
        assert!(!running.is_finished());
    }
    other.batch_execute("COMMIT").await.unwrap();
    assert_eq!(running.await.unwrap(), 1);
    gateway.run(&["undo", sql.0.approval_id()]).ok();
    assert_eq!(db.sql("SELECT buyer FROM orders WHERE id = 1"), "77");
}

#[test]
fn rows_copied_into_the_gaps_of_a_table_are_found() {
    let db = postgres::shared().database(
        "CREATE TABLE t AS SELECT n, repeat('x', 500) pad FROM generate_series(1, 3000) n;
         DELETE FROM t WHERE n < 40",
    );
    db.sql("VACUUM t");
    let gateway = Gateway::start(&db);
    let (before, sql) = (db.dump(), "COPY t FROM STDIN");
    let held = approved(&gateway, sql);
    let mut psql = std::process::Command::new(postgres::program("psql"));
    psql.args(["-X", &gateway.url(AGENT), "-c", &held.with_token(sql)]);
    Output::with_input(&mut psql, format!("50\t{}\n", "x".repeat(500)).repeat(3).as_bytes()).ok();
    assert_eq!(saved(&gateway, &held), "t -0 +3");
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.dump(), before);
}

#[test]
fn a_high_write_that_cannot_be_undone_says_so_and_still_runs() {
    let db = shop();
    db.sql(
        "ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY p ON notes USING (true);
         CREATE CONSTRAINT TRIGGER t AFTER DELETE ON orders INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION tally()",
    );
    let gateway = Gateway::start(&db);
    for (sql, why) in [
        ("DELETE FROM notes WHERE author = 1", "row security"),
        ("DELETE FROM orders WHERE id = 1", "deferred"),
    ] {
        let held = gateway.psql(AGENT, &[sql]).refusal();
        let approval = gateway.approve(held.approval_id());
        assert_eq!(approval["impact"]["recoverable"], false);
        assert!(approval["reasons"].to_string().contains(why), "{approval:#}");
        gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
    }
}

#[test]
fn a_recovery_group_is_saved_together_and_undo_leaves_its_other_tables_alone() {
    let db = shop();
    let policy = json!({"recovery_groups": {"books": ["orders", "events", "missing"]}});
    let gateway = Gateway::with_policy(&db, policy);
    let held = approved(&gateway, "TRUNCATE orders");
    gateway.psql(AGENT, &[&held.with_token("TRUNCATE orders")]).ok();
    assert_eq!(saved(&gateway, &held), "even -150 +0, odd -150 +0, orders -300 +0");
    db.sql("DELETE FROM even");
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.sql("SELECT (SELECT count(*) FROM orders), count(*) FROM events"), "300|150");
}

#[test]
fn later_writes_are_merged_into_a_table_whose_column_comes_back() {
    let db = postgres::shared().database(
        "CREATE TABLE t (id serial PRIMARY KEY, plan text NOT NULL DEFAULT 'free', cents int, note text);
         INSERT INTO t (plan, cents) VALUES ('a', 100), ('b', 200), ('c', 300);
         CREATE TABLE uses (t int REFERENCES t); INSERT INTO uses VALUES (1)",
    );
    let gateway = Gateway::start(&db);
    let undone = |sql: &str, later: &str| {
        let held = approved(&gateway, sql);
        gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
        db.sql(later);
        gateway.run(&["undo", held.approval_id()])
    };
    let later = "UPDATE t SET note = 'n' WHERE id = 1; DELETE FROM t WHERE id = 2; INSERT INTO t (cents) VALUES (4)";
    undone("ALTER TABLE t DROP COLUMN plan", later).ok();
    assert_eq!(db.sql("TABLE t ORDER BY id"), "1|a|100|n\n3|c|300|\n4|free|4|");
    let report =
        undone("ALTER TABLE t ALTER cents TYPE bigint", "INSERT INTO t (cents) VALUES (5)");
    assert!(report.ok().contains("recreated  4") && report.ok().contains("merged"), "{report:?}");
    assert_eq!(db.sql("SELECT id, pg_typeof(cents) FROM t WHERE cents = 5"), "5|integer");

    // In whole units, a later 7 does not mean the 7 that it would be read as.
    let to_units = "ALTER TABLE t ALTER cents TYPE bigint USING cents / 100";
    let refused = undone(to_units, "UPDATE t SET cents = 7 WHERE id = 1");
    assert!(
        refused.code != Some(0) && format!("{refused:?}").contains("column cents"),
        "{refused:?}"
    );
    assert_eq!(db.sql("SELECT cents FROM t WHERE id = 1"), "7");

    let rekeyed = "UPDATE t SET id = 9 WHERE id = 4; UPDATE t SET id = 4 WHERE id = 3";
    let refused = undone("ALTER TABLE t DROP COLUMN plan", rekeyed);
    assert!(
        refused.code != Some(0) && format!("{refused:?}").contains("primary key"),
        "{refused:?}"
    );
}

#[test]
fn a_rule_can_have_the_writes_that_it_allows_recorded() {
    let db = shop();
    let rule = json!({"operation": "UPDATE", "action": "allow", "snapshot": true});
    let gateway = Gateway::with_policy(&db, json!({"rules": [rule]}));
    let before = db.dump();
    gateway.psql(AGENT, &["UPDATE users SET name = '' WHERE id = 1"]).ok();
    let audit = gateway.run(&["audit", "--json"]).json();
    let mut entries = audit["entries"].as_array().unwrap().iter();
    gateway.run(&["undo", entries.find_map(|e| e["approval_id"].as_str()).unwrap()]).ok();
    assert_eq!(db.dump(), before);
}
