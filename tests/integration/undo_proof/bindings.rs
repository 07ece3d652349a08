//! Objects come back bound to the same operators and functions, and those find their names.

use serde_json::{Value, json};

use super::{assert_same, assert_says, promise, round_trips, run, run_script, undo};
use crate::harness::Gateway;
use crate::postgres;

const OPERATORS: &str = "
    CREATE EXTENSION citext; CREATE SCHEMA ext; CREATE EXTENSION ltree SCHEMA ext;
    CREATE TABLE a (mail citext); CREATE TABLE b (mail citext);
    INSERT INTO a VALUES ('Ann'); INSERT INTO b VALUES ('ANN');
    CREATE VIEW ab AS SELECT mail FROM a JOIN b USING (mail);
    CREATE VIEW forms AS SELECT nullif(a.mail, b.mail), a.mail IS DISTINCT FROM b.mail AS differs,
        CASE a.mail WHEN 'aNN' THEN 1 END AS simple FROM a, b;
    CREATE VIEW later AS SELECT * FROM a WHERE (mail, 1) > ('A'::citext, 0) AND (mail, 1) IN (SELECT mail, 1 FROM b);
    CREATE MATERIALIZED VIEW kept AS SELECT * FROM a NATURAL JOIN b;
    CREATE FUNCTION same(x citext, y citext) RETURNS bool RETURN x IS NOT DISTINCT FROM y;
    CREATE DOMAIN nick AS citext CHECK (nullif(VALUE, 'root') IS NOT NULL);
    SET search_path = pg_catalog;
    CREATE VIEW public.strict AS SELECT mail::text FROM public.a JOIN public.b USING (mail);
    SET search_path = public, ext;
    CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
    CREATE TABLE tree (id int PRIMARY KEY, p ltree, name nick,
        root bool GENERATED ALWAYS AS (p IS NOT DISTINCT FROM 'top') STORED);
    CREATE TRIGGER moved BEFORE UPDATE ON tree FOR EACH ROW WHEN (old.p IS DISTINCT FROM new.p) EXECUTE FUNCTION pass();
    CREATE INDEX ON tree (id) WHERE p IS DISTINCT FROM 'top';
    CREATE POLICY below ON tree USING (nullif(p, 'top') IS NOT NULL);
    INSERT INTO tree VALUES (1, 'top', 'ann'), (2, 'top.x', 'bob');
    ALTER TABLE tree ADD CONSTRAINT no_ann CHECK (name::citext IS DISTINCT FROM 'ANN') NOT VALID";

const ANSWERS: &str = "SELECT (SELECT count(*) FROM ab), (SELECT count(*) FROM kept),
    (SELECT count(*) FROM strict), same('a', 'A'), * FROM forms";

#[test]
fn syntax_that_cannot_name_an_operators_schema_keeps_its_operator() {
    let db = postgres::shared().database(OPERATORS);
    let (gateway, before) = (Gateway::start(&db), db.dump());
    assert_eq!(db.sql(ANSWERS), "1|1|0|t||f|1");
    round_trips(
        &db,
        &gateway,
        &[
            "DROP VIEW ab",
            "DROP TABLE a CASCADE",
            "DROP TABLE tree",
            "DELETE FROM tree WHERE id = 1",
            "DROP DOMAIN nick CASCADE",
            "DROP TRIGGER moved ON tree",
            "CREATE OR REPLACE VIEW ab AS SELECT mail FROM b",
            "CREATE OR REPLACE FUNCTION same(x citext, y citext) RETURNS bool RETURN false",
        ],
    );
    assert_eq!(db.sql(ANSWERS), "1|1|0|t||f|1");
    run_script(&db, &gateway, &run(&gateway, "DROP TABLE a, tree CASCADE"));
    assert_same(&before, &db.dump(), "restore.sql");
}

const FUNCTIONS: &str = "
    CREATE EXTENSION unaccent;
    CREATE FUNCTION plain(t text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN unaccent(t); END';
    CREATE TABLE limits (most int); INSERT INTO limits VALUES (10);
    CREATE FUNCTION within(n int) RETURNS bool STABLE LANGUAGE sql AS 'SELECT n <= most FROM limits';
    CREATE DOMAIN small AS int CHECK (within(VALUE));
    CREATE TABLE words (id int PRIMARY KEY, t text, bare text GENERATED ALWAYS AS (plain(t)) STORED,
                        n int CHECK (within(n)), sizes small[] DEFAULT '{3}');
    CREATE INDEX words_plain ON words (plain(t));
    INSERT INTO words (id, t, n, sizes) VALUES (1, 'é', 1, '{1}'), (2, 'ü', 2, NULL);
    CREATE SCHEMA tenant; SET search_path = tenant, public;
    CREATE TABLE limits (most int); INSERT INTO limits VALUES (100);
    CREATE TABLE orders (id int PRIMARY KEY, n int CHECK (within(n))); INSERT INTO orders VALUES (1, 50)";

#[test]
fn functions_find_their_unqualified_names_and_the_tables_that_they_read() {
    let db = postgres::shared().database(FUNCTIONS);
    let (owners, before) = (Gateway::start(&db), db.dump());
    let writes = ["DELETE FROM words WHERE id = 1", "DELETE FROM tenant.orders WHERE id = 1"];
    let drops = ["DROP TABLE words, limits", "DROP TABLE tenant.orders"];
    let others = ["UPDATE words SET t = 'à'", "DROP INDEX words_plain", "ALTER TABLE words DROP n"];
    round_trips(&db, &owners, &[&writes[..], &drops, &others].concat());
    let superusers = Gateway::setup().start_at(&db.url("postgres"), &db.name);
    round_trips(&db, &superusers, &[writes[0], drops[0]]);
    let held = run(&owners, "DROP TABLE tenant.orders");
    run_script(&db, &owners, &held);
    assert_same(&before, &db.dump(), "restore.sql");
}

#[test]
fn an_index_on_an_sql_function_with_an_unqualified_name_stops_neither_snapshot_nor_undo() {
    let db = postgres::shared().database(
        "CREATE FUNCTION half(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 / 2';
         CREATE FUNCTION quarter(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 / 4';
         CREATE TABLE up (id int PRIMARY KEY); INSERT INTO up VALUES (1);
         CREATE TABLE t (id int PRIMARY KEY, up int REFERENCES up, q int GENERATED ALWAYS AS (quarter(id)) STORED);
         CREATE INDEX ON t (quarter(id)); INSERT INTO t VALUES (4, 1), (8, 1);
         CREATE OR REPLACE FUNCTION quarter(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT half(half($1))'",
    );
    let messages = ["DROP TABLE t, up", "DELETE FROM t WHERE id = 4", "UPDATE t SET up = NULL"];
    round_trips(&db, &Gateway::start(&db), &messages);
}

#[test]
fn an_object_that_would_be_bound_differently_is_refused_unless_forced() {
    let db = postgres::shared().database(
        "CREATE FUNCTION label(anyelement) RETURNS text LANGUAGE sql AS $$ SELECT 'any' $$;
         CREATE VIEW v AS SELECT label(1)",
    );
    let gateway = Gateway::start(&db);
    let held = run(&gateway, "DROP VIEW v");
    db.sql("CREATE FUNCTION label(int) RETURNS text LANGUAGE sql AS $$ SELECT 'int' $$");
    let refused = undo(&gateway, &held, Value::Null);
    assert_eq!((refused.status, &refused.body["error"]), (409, &json!("cannot_undo")));
    let words = ["view public.v", "use function public.label(integer) in place of"];
    assert_says(&refused.body["message"], &words);
    assert_eq!(db.sql("SELECT to_regclass('v')"), "");
    assert_says(&undo(&gateway, &held, json!({"force": true})).ok()["warnings"], &words);
}

#[test]
fn an_unqualified_name_never_leads_to_the_code_of_a_weaker_role() {
    let db = postgres::shared().database("CREATE SEQUENCE calls");
    db.sql_as_superuser(
        "CREATE FUNCTION positive(numeric) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 > 0';
         CREATE FUNCTION fine(n int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN positive(n); END';
         CREATE TABLE t (n int PRIMARY KEY CHECK (fine(n))); INSERT INTO t VALUES (1), (2)",
    );
    let gateway = Gateway::setup().start_at(&db.url("postgres"), &db.name);
    round_trips(&db, &gateway, &["DROP TABLE t"]);
    let held = run(&gateway, "DELETE FROM t WHERE n = 1");
    db.sql(
        "CREATE FUNCTION positive(int) RETURNS bool LANGUAGE sql AS $$ SELECT nextval('public.calls') > 0 $$",
    );
    let cause = "function public.positive(integer) belongs to owner";
    assert_says(&undo(&gateway, &held, Value::Null).ok()["warnings"], &["NOT VALID", cause]);
    let held = run(&gateway, "DROP TABLE t");
    assert_says(promise(&gateway, &held).1, &["may fail in an undo", cause]);
    undo(&gateway, &held, Value::Null).ok();
    assert_eq!(db.sql_as_superuser("SELECT count(*), (SELECT is_called FROM calls) FROM t"), "2|f");
}

#[test]
fn request_and_report_say_when_a_generated_column_may_get_other_values() {
    let db = postgres::shared().database(
        "CREATE FUNCTION fold(t text) RETURNS text IMMUTABLE LANGUAGE sql RETURN lower(t);
         CREATE TABLE a (id int PRIMARY KEY, t text, s text GENERATED ALWAYS AS (fold(t)) STORED);
         INSERT INTO a VALUES (1, 'Ann')",
    );
    let gateway = Gateway::start(&db);
    assert!(!promise(&gateway, &super::ask(&gateway, "DROP TABLE a")).1.contains("afresh"));
    db.sql("CREATE OR REPLACE FUNCTION fold(t text) RETURNS text IMMUTABLE LANGUAGE sql RETURN upper(t)");
    let held = run(&gateway, "DELETE FROM a WHERE id = 1");
    let words = ["column s of table public.a is computed afresh", "public.fold(text) has changed"];
    assert_says(promise(&gateway, &held).1, &words);
    assert_says(&undo(&gateway, &held, Value::Null).ok()["notes"], &words);
}

#[test]
fn a_newer_row_takes_a_key_by_the_keys_own_equality() {
    let db = postgres::shared().database("CREATE EXTENSION citext; CREATE EXTENSION ltree");
    let gateway = Gateway::start(&db);
    for (kind, old, new) in
        [("citext", "Ann", "ANN"), ("numeric", "1.0", "1.00"), ("ltree", "a", "a")]
    {
        db.sql(&format!("DROP TABLE IF EXISTS t; CREATE TABLE t (k {kind} PRIMARY KEY); INSERT INTO t VALUES ('{old}')"));
        if old != new {
            let respell = run(&gateway, &format!("UPDATE t SET k = '{new}'"));
            undo(&gateway, &respell, Value::Null).ok();
        }
        let held = run(&gateway, &format!("DELETE FROM t WHERE k = '{old}'"));
        db.sql(&format!("INSERT INTO t VALUES ('{new}')"));
        assert_eq!(undo(&gateway, &held, Value::Null).body["force_helps"], true, "{kind}");
        undo(&gateway, &held, json!({"force": true})).ok();
        assert_eq!(db.sql("TABLE t"), old);
    }
}
