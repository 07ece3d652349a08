//! Rows come back even where they broke a constraint before the statement ran.

use serde_json::{Value, json};

use super::{assert_says, round_trips, run, run_script, undo};
use crate::harness::Gateway;
use crate::postgres::{self, Database};

const UNVALIDATED: &str =
    "SELECT string_agg(DISTINCT conname, ' ') FROM pg_constraint WHERE NOT convalidated";

/// Undoes `sql`, and checks that the tables `rows` are as they were and the report has a warning.
#[track_caller]
fn comes_back(db: &Database, gateway: &Gateway, sql: &str, rows: &str, words: &[&str]) {
    let query = format!("SELECT t::text FROM {rows} t ORDER BY 1");
    let before = db.sql(&query);
    let report = undo(gateway, &run(gateway, sql), Value::Null);
    assert_eq!(report.status, 200, "{sql}: {}", report.body);
    assert_says(&report.body["warnings"], words);
    assert_says(&report.body["notes"], words);
    assert_eq!(db.sql(&query), before, "{sql}");
}

#[test]
fn a_foreign_key_that_had_an_orphan_comes_back_not_valid() {
    let db = postgres::shared().database("CREATE EXTENSION citext");
    let gateway = Gateway::start(&db);
    let (plain, partitioned) = (
        "",
        "PARTITION BY HASH (id);
        CREATE TABLE part PARTITION OF child FOR VALUES WITH (MODULUS 1, REMAINDER 0)",
    );
    let set_up = |layout| {
        db.sql(&format!(
            "DROP TABLE IF EXISTS parent, child; CREATE TABLE parent (name citext PRIMARY KEY);
             CREATE TABLE child (id int PRIMARY KEY, name citext CONSTRAINT link REFERENCES parent) {layout};
             INSERT INTO parent VALUES ('ann'); INSERT INTO child VALUES (1, 'ANN'), (3, NULL)"
        ));
        db.sql_as_superuser(
            "SET session_replication_role = replica; INSERT INTO child VALUES (2, 'gone')",
        );
    };
    for (layout, sql) in [
        (plain, "DROP TABLE child"),
        (plain, "DROP TABLE parent CASCADE"),
        (plain, "DELETE FROM child WHERE id = 2"),
        (plain, "TRUNCATE child"),
        (plain, "INSERT INTO parent VALUES ('bob')"),
        (partitioned, "DROP TABLE child"),
        (partitioned, "DELETE FROM child WHERE id = 2"),
    ] {
        set_up(layout);
        comes_back(&db, &gateway, sql, "child", &["constraint link", "is NOT VALID", "(gone)"]);
        assert_eq!(db.sql(UNVALIDATED), "link", "{sql}");
    }

    set_up(plain);
    round_trips(&db, &gateway, &["DELETE FROM child WHERE id = 1"]);
    run_script(&db, &gateway, &run(&gateway, "DROP TABLE child"));
    assert_eq!(db.sql(&format!("SELECT count(*), ({UNVALIDATED}) FROM child")), "3|link");

    // Dropping a constraint scans no rows, so it is not known whether the orphan is newer.
    set_up(plain);
    let held = run(&gateway, "ALTER TABLE child DROP CONSTRAINT link");
    assert_eq!(undo(&gateway, &held, Value::Null).body["force_helps"], true);
    assert_says(&undo(&gateway, &held, json!({"force": true})).ok()["warnings"], &["NOT VALID"]);
}

#[test]
fn a_check_whose_function_has_changed_its_answer_comes_back_not_valid() {
    let db = postgres::shared().database(
        "CREATE TABLE limits (most int); INSERT INTO limits VALUES (1);
         CREATE FUNCTION within(n int) RETURNS bool LANGUAGE sql AS 'SELECT n <= most FROM limits'",
    );
    let gateway = Gateway::start(&db);
    let table = "CREATE TABLE t (n int CONSTRAINT fits CHECK (within(n)))";
    let domain = "CREATE DOMAIN small AS int CONSTRAINT fits CHECK (within(VALUE)); CREATE TABLE t (n small)";
    let partitioned =
        format!("{table} PARTITION BY LIST (n); CREATE TABLE part PARTITION OF t DEFAULT");
    let set_up = |tables: &str| {
        db.sql(&format!(
            "DROP TABLE IF EXISTS t; DROP DOMAIN IF EXISTS small; {tables};
             UPDATE limits SET most = 9; INSERT INTO t VALUES (1), (5); UPDATE limits SET most = 1"
        ))
    };
    for (tables, sql) in [
        (table, "DROP TABLE t"),
        (table, "DELETE FROM t WHERE n = 5"),
        (domain, "DROP TABLE t"),
        (domain, "DROP DOMAIN small CASCADE"),
        (domain, "DELETE FROM t WHERE n = 5"),
        (&partitioned, "DROP TABLE t"),
        (&partitioned, "DROP TABLE part"),
        (&partitioned, "DELETE FROM t WHERE n = 5"),
    ] {
        set_up(tables);
        comes_back(&db, &gateway, sql, "t", &["constraint fits", "is NOT VALID"]);
        assert_eq!(db.sql(UNVALIDATED), "fits", "{sql}");
    }
    set_up(table);
    run_script(&db, &gateway, &run(&gateway, "DROP TABLE t"));
    assert_eq!(db.sql(&format!("SELECT count(*), ({UNVALIDATED}) FROM t")), "2|fits");
}

#[test]
fn rows_under_constraints_that_are_not_valid_or_not_enforced_come_back_exactly() {
    let db = postgres::shared().database(
        "CREATE TABLE up (id int PRIMARY KEY); INSERT INTO up VALUES (1);
         CREATE TABLE t (id int, n int); CREATE TABLE heir () INHERITS (t);
         CREATE TABLE p (id int, n int) PARTITION BY LIST (id);
         CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1); CREATE TABLE p2 PARTITION OF p DEFAULT;
         CREATE TABLE lone (id int, n int);
         INSERT INTO heir VALUES (1, NULL); INSERT INTO p VALUES (1, NULL), (2, 2); INSERT INTO lone TABLE p;
         ALTER TABLE t ADD CONSTRAINT known CHECK (n IS NOT NULL) NOT VALID;
         ALTER TABLE p ADD CONSTRAINT known CHECK (n IS NOT NULL) NOT VALID;
         ALTER TABLE p2 VALIDATE CONSTRAINT known; COMMENT ON CONSTRAINT known ON p1 IS 'old rows'",
    );
    if db.cluster.major_version() >= 18 {
        db.sql(
            "ALTER TABLE lone ADD CONSTRAINT needed NOT NULL n NOT VALID,
                 ADD FOREIGN KEY (id) REFERENCES up ON DELETE CASCADE NOT ENFORCED, ADD CHECK (id > 5) NOT ENFORCED;
             ALTER TABLE t ADD NOT NULL n NOT VALID; ALTER TABLE p ADD NOT NULL n NOT VALID",
        );
    }
    round_trips(
        &db,
        &Gateway::start(&db),
        &[
            "DELETE FROM lone WHERE id = 1",
            "DELETE FROM t WHERE id = 1",
            "DELETE FROM p WHERE id = 1",
            "DELETE FROM up WHERE id = 1",
            "INSERT INTO up VALUES (2)",
            "DROP TABLE lone, p",
            "DROP TABLE up CASCADE",
        ],
    );
}

#[test]
fn a_materialized_view_that_cannot_be_refreshed_comes_back_empty() {
    let db = postgres::shared().database("");
    let gateway = Gateway::start(&db);
    let set_up = || {
        db.sql(
            "DROP TABLE IF EXISTS t CASCADE; CREATE TABLE t AS SELECT 1 n;
             CREATE MATERIALIZED VIEW once AS TABLE t; CREATE UNIQUE INDEX ON once (n);
             CREATE MATERIALIZED VIEW above AS TABLE once; CREATE MATERIALIZED VIEW fine AS TABLE t;
             INSERT INTO t VALUES (1)",
        )
    };
    let state =
        "SELECT string_agg(matviewname, ' '), (SELECT count(*) FROM t), to_regclass('once_n_idx')
                 FROM pg_matviews WHERE ispopulated";
    set_up();
    let held = run(&gateway, "DROP TABLE t CASCADE");
    let printed = gateway.run(&["undo", held.approval_id()]).ok().to_owned();
    assert_says(
        &printed,
        &["Warning: materialized view public.once is empty", "public.above is empty"],
    );
    assert!(printed.contains("fine is computed afresh") && !printed.contains("once is computed"));
    assert_eq!(db.sql(state), "fine|2|once_n_idx");
    set_up();
    run_script(&db, &gateway, &run(&gateway, "DROP TABLE t CASCADE"));
    assert_eq!(db.sql(state), "fine|2|once_n_idx");
}

#[test]
fn tables_whose_long_names_begin_alike_each_get_a_copy() {
    let [a, b] = ["a", "b"].map(|end| "x".repeat(60) + end);
    let db = postgres::shared()
        .database(&format!("CREATE TABLE {a} AS SELECT 1 n; CREATE TABLE {b} AS SELECT 2 n"));
    let gateway = Gateway::start(&db);
    run_script(
        &db,
        &gateway,
        &run(&gateway, &format!("WITH d AS (UPDATE {a} SET n = 5) UPDATE {b} SET n = 6")),
    );
    let held = run(&gateway, &format!("DROP TABLE {a}, {b}"));
    let copies = gateway.run(&["restore", held.approval_id(), "--json"]).json();
    let rows =
        |at: usize| db.sql(&format!("TABLE {}", copies["copies"][at]["copy"].as_str().unwrap()));
    assert_eq!([rows(0), rows(1)], ["5", "6"]);
}
