//! A request says so if undo could not make a definition again, and finding that out leaves no trace.

use serde_json::{Value, json};

use super::{ask, assert_same, assert_says, promise, run, undo};
use crate::harness::{AGENT, Gateway};
use crate::postgres;

const UNREPEATABLE: &str = "
    CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END';
    CREATE TABLE indexed AS SELECT 1 n; CREATE INDEX doubled ON indexed (twice(n));
    CREATE TABLE generated (n int, g int GENERATED ALWAYS AS (twice(n)) STORED);
    ALTER FUNCTION twice VOLATILE;
    CREATE FUNCTION pick(int) RETURNS int LANGUAGE sql RETURN 1;
    CREATE TABLE picked AS SELECT 1 n; CREATE VIEW ambiguous AS SELECT pick(n) FROM picked;
    CREATE VIEW above AS TABLE ambiguous; GRANT SELECT ON ambiguous TO PUBLIC;
    CREATE FUNCTION pick(int, int DEFAULT 0) RETURNS int LANGUAGE sql RETURN 2;
    CREATE FUNCTION label(anyelement) RETURNS text LANGUAGE sql AS $$ SELECT 'any' $$;
    CREATE TABLE labelled (n int, tag text DEFAULT label(1));
    CREATE FUNCTION label(int) RETURNS text LANGUAGE sql AS $$ SELECT 'int' $$";

#[test]
fn a_request_says_which_definition_undo_could_not_make_again() {
    let db = postgres::shared().database(UNREPEATABLE);
    let (gateway, before) = (Gateway::start(&db), db.dump());
    for (sql, words) in [
        ("DROP TABLE indexed", ["index public.doubled", "IMMUTABLE"]),
        ("DROP INDEX doubled", ["index public.doubled", "IMMUTABLE"]),
        ("DROP TABLE generated", ["table public.generated", "not immutable"]),
        ("DROP TABLE picked CASCADE", ["view public.ambiguous", "is not unique"]),
        (
            "CREATE OR REPLACE VIEW ambiguous AS SELECT 1 AS pick",
            ["view public.ambiguous", "is not unique"],
        ),
        ("ALTER TABLE labelled DROP n", ["default value", "use function public.label(integer)"]),
    ] {
        let (recoverable, reasons) = promise(&gateway, &ask(&gateway, sql));
        assert!(!recoverable, "{sql}: {reasons}");
        assert_says(reasons, &["undo could not make", words[0], words[1]]);
    }
    for sql in ["ALTER TABLE indexed ADD m int", "DO $$ BEGIN EXECUTE reverse('1 TCELES'); END $$"]
    {
        let (recoverable, reasons) = promise(&gateway, &ask(&gateway, sql));
        assert!(recoverable, "{sql}: {reasons}");
        assert_says(reasons, &["if this drops or replaces index public.doubled"]);
    }
    assert_same(&before, &db.dump(), "the checks");

    // Approved all the same, the rows come back without what cannot be made.
    let held = run(&gateway, "DROP TABLE indexed, picked CASCADE");
    let refused = undo(&gateway, &held, Value::Null).body;
    assert_eq!((&refused["error"], &refused["force_helps"]), (&json!("cannot_undo"), &json!(true)));
    let report = undo(&gateway, &held, json!({"force": true})).ok();
    assert_says(
        &report["warnings"],
        &["doubled is left out", "ambiguous is left out", "above is left out"],
    );
    assert_eq!(report["tables"].as_array().unwrap().len(), 2, "{report}");
    assert_eq!(db.sql("SELECT * FROM indexed, picked"), "1|1");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_check_runs_no_function_and_waits_for_no_reader_or_writer() {
    let db = postgres::shared().database(
        "CREATE SEQUENCE calls;
         CREATE FUNCTION counted(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN PERFORM nextval('public.calls'); RETURN $1; END $$;
         CREATE TABLE t (n int PRIMARY KEY CHECK (counted(1) = 1), g int GENERATED ALWAYS AS (counted(2)) STORED);
         CREATE INDEX ON t (n) WHERE n > counted(3);
         CREATE DOMAIN d AS int CHECK (counted(4) = 4); ALTER TABLE t ADD d d DEFAULT counted(5);
         ALTER TABLE t ADD list d[] DEFAULT '{7}';
         CREATE MATERIALIZED VIEW m AS SELECT counted(6) FROM t;
         CREATE OR REPLACE FUNCTION counted(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN IF current_setting('transaction_read_only') = 'off' THEN PERFORM nextval('public.calls'); END IF;
                RETURN $1; END $$",
    );
    let gateway = Gateway::start(&db);
    let application = db.connect("owner").await;
    application.batch_execute("BEGIN; INSERT INTO t VALUES (1); TABLE m").await.unwrap();
    let calls = db.sql("SELECT last_value FROM calls");

    let left = "SELECT count(*) FROM pg_class WHERE relpersistence = 't'";
    let output = gateway.psql(AGENT, &["DROP DOMAIN d CASCADE", "DROP TABLE t CASCADE", left]);
    assert_eq!(output.stdout, "0");
    for held in output.refusals() {
        let (recoverable, reasons) = promise(&gateway, &held);
        assert!(recoverable && !reasons.contains("could not"), "{reasons}");
    }
    assert_eq!(db.sql("SELECT last_value FROM calls"), calls);
}

#[test]
fn the_check_fires_no_event_trigger_and_says_when_that_keeps_it_from_running() {
    let db = postgres::shared().database(UNREPEATABLE);
    db.sql_as_superuser(
        "CREATE SEQUENCE commands;
         CREATE FUNCTION count_command() RETURNS event_trigger SECURITY DEFINER LANGUAGE plpgsql AS
             $$ BEGIN PERFORM nextval('public.commands'); END $$;
         CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION count_command()",
    );
    for (role, words) in
        [("owner", "would fire event trigger audit"), ("postgres", "could not make index")]
    {
        let gateway = Gateway::setup().start_at(&db.url(role), &db.name);
        assert_says(promise(&gateway, &ask(&gateway, "DROP TABLE indexed")).1, &[words]);
    }
    assert_eq!(db.sql_as_superuser("SELECT is_called FROM commands"), "f");
}
