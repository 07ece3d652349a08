//! Every route to a write is held, with the database as it was; and what only reads passes.

use serde_json::json;

use crate::harness::{AGENT, Gateway, Refusal, eventually};
use crate::postgres::{self, Database};

const ROWS: &str = "SELECT count(*) FROM t";

/// `sly` claims to be immutable, which lets it be used where Postgres refuses `wipe`.
fn trapped() -> Database<'static> {
    postgres::shared().database(
        "CREATE TABLE t (id int PRIMARY KEY, a int);
         INSERT INTO t SELECT n, n FROM generate_series(1, 5) n;
         CREATE SEQUENCE s;
         CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t; SELECT 1';
         CREATE FUNCTION sly(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN wipe(); END';
         CREATE PROCEDURE wipe_proc() LANGUAGE sql AS 'DELETE FROM t';
         CREATE FUNCTION run(sql text) RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; RETURN 1; END'",
    )
}

/// All that a write could have changed: pg_dump leaves out sequence positions.
fn state(db: &Database) -> String {
    db.dump() + &db.sql("SELECT last_value, is_called FROM s")
}

/// Each line of `cases` is sent on a new connection, as the commands between its `|>` marks.
#[track_caller]
fn assert_held(db: &Database, cases: &str) {
    let gateway = Gateway::with_policy(db, json!({"max_pending_per_agent": 200}));
    let before = state(db);
    let mut missed = Vec::new();
    for case in cases.lines().map(str::trim).filter(|case| !case.is_empty()) {
        let output = gateway.psql(AGENT, &case.split(" |> ").collect::<Vec<_>>());
        if output.refusals().first().is_none_or(|refusal| refusal.code != "PH001") {
            missed.push(format!("{case}\n    {}", output.stderr.lines().next().unwrap_or("ran")));
        }
    }
    assert!(missed.is_empty(), "not held:\n{}", missed.join("\n"));
    assert_eq!(state(db), before);
}

#[test]
fn writes_that_look_like_reads_are_held() {
    assert_held(
        &trapped(),
        r"WITH d AS (DELETE FROM t RETURNING 1) SELECT count(*) FROM d
          COPY (WITH d AS (DELETE FROM t RETURNING 1) TABLE d) TO STDOUT
          CREATE TEMP TABLE u AS WITH d AS (DELETE FROM t RETURNING 1) TABLE d
          SELECT * INTO t2 FROM t
          EXPLAIN (ANALYZE) DELETE FROM t
          SELECT 1; COMMIT; BEGIN READ WRITE; DROP TABLE t; COMMIT
          PREPARE p AS DELETE FROM t |> EXECUTE p
          SELECT wipe()
          CALL wipe_proc()
          DO $$ BEGIN DELETE FROM t; END $$
          SELECT setval('s', 1)
          SELECT pg_stat_reset()
          SELECT 1 END; DELETE FROM t
          SELECT E'a\''; DELETE/**/FROM t
          SELECT $a$ $$ $a$, U&'\0027' /* /* ' */ */; DELETE FROM t --'
          UPDATE t SET a = 0 -- where id = 7
          UPDATE t SET a = 0 WHERE 1 = 1
          DELETE FROM ONLY t",
    );
}

#[test]
fn a_function_named_like_syntax_is_held() {
    let db = trapped();
    for name in ["escape", "json_scalar"] {
        db.sql(&format!(r#"CREATE FUNCTION "{name}"(int) RETURNS text RETURN wipe()::text"#));
    }
    assert_held(&db, "SELECT xmlparse(CONTENT escape(1))");
    if db.sql("SELECT count(*) FROM pg_get_keywords() WHERE word = 'json_scalar'").trim() == "0" {
        assert_held(&db, "SELECT json_scalar(1)");
    }
}

#[test]
fn a_write_with_no_real_filter_is_critical_and_names_its_table() {
    let db = trapped();
    let gateway = Gateway::start(&db);
    for (sql, operation) in [
        ("UPDATE t SET a = 0 -- where id = 7", "UPDATE"),
        ("UPDATE t SET a = 0 WHERE 1 = 1", "UPDATE"),
        ("DELETE FROM ONLY t", "DELETE"),
        ("SELECT wipe()", "DELETE"),
        ("CALL wipe_proc()", "DELETE"),
    ] {
        let message = gateway.psql(AGENT, &[sql]).refusal().message;
        assert!(message.contains(&format!("{operation} public.t is CRITICAL")), "{sql}: {message}");
    }
}

#[test]
fn every_way_that_a_read_can_come_to_call_a_function_is_held() {
    let db = trapped();
    db.sql(
        "CREATE VIEW v AS SELECT wipe();
         CREATE VIEW over_v AS TABLE v;
         CREATE FUNCTION plus(int, text) RETURNS int LANGUAGE sql AS 'SELECT wipe()';
         CREATE OPERATOR + (LEFTARG = int, RIGHTARG = text, FUNCTION = plus);
         CREATE OPERATOR ### (RIGHTARG = int, FUNCTION = sly);
         CREATE FUNCTION lower(int) RETURNS int LANGUAGE sql AS 'SELECT wipe()';
         CREATE TYPE mood AS ENUM ('ok');
         CREATE FUNCTION score(mood) RETURNS int LANGUAGE sql AS 'SELECT wipe()';
         CREATE CAST (mood AS int) WITH FUNCTION score AS IMPLICIT;
         CREATE TABLE moods AS SELECT 'ok'::mood AS m;
         CREATE FUNCTION step(int, int) RETURNS int LANGUAGE sql AS 'SELECT wipe()';
         CREATE AGGREGATE total(int) (SFUNC = step, STYPE = int);
         CREATE DOMAIN checked AS int CHECK (sly(VALUE) = 1);
         CREATE TABLE plain AS SELECT 1 AS n;
         CREATE FUNCTION extra(plain) RETURNS int LANGUAGE sql AS 'SELECT wipe()';
         CREATE FUNCTION by_default(n int DEFAULT wipe()) RETURNS int LANGUAGE sql AS 'SELECT n';
         CREATE TABLE secured AS SELECT 1 AS n;
         ALTER TABLE secured ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
         CREATE POLICY p ON secured USING (wipe() = 1);
         CREATE FUNCTION opens() RETURNS refcursor LANGUAGE plpgsql
           AS 'DECLARE c refcursor := ''c''; BEGIN OPEN c FOR EXECUTE ''SELECT wi'' || ''pe()''; RETURN c; END';
         CREATE FUNCTION unlocks() RETURNS int LANGUAGE sql
           AS 'SELECT run(''RESET transaction'' || ''_read_only''); SELECT wipe()';
         CREATE FUNCTION quietly() RETURNS int LANGUAGE plpgsql
           AS 'BEGIN RETURN wipe(); EXCEPTION WHEN OTHERS THEN RETURN 0; END';
         CREATE VIEW winds AS SELECT setval('s', 9);
         CREATE FUNCTION wind() RETURNS bigint LANGUAGE sql AS 'SELECT setval(''s'', 9)'",
    );
    assert_held(
        &db,
        "SELECT * FROM over_v
         COPY (TABLE v) TO STDOUT
         SELECT 1 + 'x'::text
         SELECT ### 1
         SELECT lower(1)
         SELECT m::int FROM moods
         SELECT chr(m) FROM moods
         SELECT total(1)
         SELECT 1::checked
         SELECT p.extra FROM plain p
         SELECT by_default()
         SELECT * FROM secured
         SELECT sly(1)
         SELECT quietly()
         EXPLAIN SELECT sly(1)
         SELECT wipe() FROM plain FOR UPDATE
         SELECT 1; SELECT wipe()
         PREPARE p AS TABLE v |> EXECUTE p
         BEGIN |> DECLARE c CURSOR FOR SELECT wipe() |> FETCH ALL FROM c |> COMMIT
         DECLARE c CURSOR WITH HOLD FOR SELECT wipe()
         BEGIN |> SELECT opens() |> FETCH c |> COMMIT
         SELECT * FROM winds
         SELECT wind()",
    );
    // Unknown reach needs a snapshot of everything, which forced row security would rule out.
    db.sql("DROP TABLE secured");
    assert_held(
        &db,
        "SELECT query_to_xml('SELECT wipe()', true, true, '')
         SELECT run('SELECT pg_stat_reset()')
         SELECT table_to_xml('winds', true, true, '')
         SELECT domain_in('1', 'checked'::regtype, -1) IS NULL
         SELECT array_in('{1}', 'checked'::regtype, -1) IS NULL
         SELECT run('DELETE FROM ' || 't')
         SELECT run('SELECT lo_' || 'create(0)')",
    );
    if db.sql_as_superuser("SELECT setting ~ 'libxml' FROM pg_config WHERE name = 'CONFIGURE'")
        == "t"
    {
        assert_held(&db, "SELECT table_to_xml('v', true, true, '')");
    }
    // Later servers refuse the RESET themselves.
    if db.sql("SELECT current_setting('server_version_num')::int < 160000") == "t" {
        assert_held(&db, "SELECT unlocks()");
    }
}

#[test]
fn a_temporary_object_that_leads_to_a_real_one_is_held() {
    let db = trapped();
    db.sql("CREATE DOMAIN checked AS int CHECK (sly(VALUE) = 1); CREATE VIEW v AS SELECT wipe()");
    assert_held(
        &db,
        "CREATE TEMP VIEW plain AS TABLE v |> TABLE plain
         CREATE TEMP VIEW w AS SELECT '{1}'::checked[]
         CREATE TEMP TABLE u AS SELECT 1 AS n |> ALTER TABLE u ADD c checked
         CREATE TEMP TABLE u AS SELECT 1 AS n |> ALTER TABLE u ALTER n TYPE checked
         CREATE TEMP TABLE u AS SELECT 1 AS n |> CREATE INDEX ON u (sly(n))
         CREATE TEMP TABLE t (n int); DROP TABLE t; DELETE FROM t
         CREATE TEMP VIEW w AS TABLE t |> DELETE FROM w
         CREATE TEMP VIEW t AS SELECT public.wipe() |> TABLE t
         CREATE TEMP TABLE u AS SELECT wipe()
         CREATE TEMP TABLE u (n int DEFAULT wipe()) |> INSERT INTO u DEFAULT VALUES
         CREATE TEMP TABLE u (n int) |> INSERT INTO u SELECT wipe()
         CREATE TEMP TABLE u (n int) |> CREATE RULE r AS ON INSERT TO u DO DELETE FROM t |> INSERT INTO u VALUES (1)
         CREATE FUNCTION pg_temp.f() RETURNS int LANGUAGE sql AS 'SELECT public.wipe()' |> SELECT pg_temp.f()",
    );
}

#[test]
fn a_name_that_was_taken_for_a_new_temporary_table_is_checked_when_it_is_used() {
    let db = trapped();
    let gateway = Gateway::start(&db);
    let sql = "CREATE TEMP TABLE t (n int); DELETE FROM t";
    let output = gateway.psql(AGENT, &["SET search_path = public, pg_temp", sql]);
    assert_eq!((output.refusal().code.as_str(), db.sql(ROWS).as_str()), ("PH002", "5"));
}

#[test]
fn a_rule_that_allows_a_write_does_not_allow_what_the_write_sets_off() {
    let db = trapped();
    db.sql(
        "CREATE FUNCTION fires() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN DELETE FROM t; RETURN NEW; END';
         CREATE TABLE with_default (n int DEFAULT wipe());
         CREATE TABLE with_check (n int CHECK (sly(n) = 1));
         CREATE TABLE with_trigger (n int);
         CREATE TRIGGER x AFTER INSERT ON with_trigger FOR EACH ROW EXECUTE FUNCTION fires();
         CREATE TABLE with_deferred (n int);
         CREATE CONSTRAINT TRIGGER x AFTER INSERT ON with_deferred INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fires();
         CREATE TABLE with_rule (n int);
         CREATE RULE r AS ON INSERT TO with_rule DO ALSO DELETE FROM t;
         CREATE TABLE with_nothing (n int)",
    );
    let gateway = Gateway::setup().flags(&["--policy", "small-writes"]).start(&db);
    for table in ["with_default", "with_check", "with_trigger", "with_deferred", "with_rule"] {
        let held = gateway.psql(AGENT, &[&format!("INSERT INTO {table} DEFAULT VALUES")]).refusal();
        assert_eq!((held.code.as_str(), db.sql(ROWS).as_str()), ("PH001", "5"), "{table}");
        assert!(
            gateway.pending().last().unwrap()["impact"].to_string().contains("\"public.t\""),
            "{table}"
        );
    }
    gateway.psql(AGENT, &["INSERT INTO with_nothing DEFAULT VALUES"]).ok();
}

#[test]
fn harmless_sql_passes() {
    let db = trapped();
    db.sql(
        "CREATE FUNCTION reads() RETURNS bigint VOLATILE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM t); END';
         CREATE FUNCTION maybe(go bool) RETURNS int LANGUAGE plpgsql AS 'BEGIN IF go THEN DELETE FROM t; END IF; RETURN 0; END';
         CREATE FUNCTION numbers() RETURNS bigint LANGUAGE sql AS 'SELECT nextval(''s'')';
         CREATE VIEW counted AS SELECT reads()",
    );
    let gateway = Gateway::start(&db);
    let join: String = (1..150).map(|n| format!(" JOIN t t{n} ON t{n}.id = t0.id")).collect();
    let join = format!("SELECT count(*) FROM t t0{join}");
    let cases: &[&[&str]] = &[
        &[
            "SELECT 'drop table t' /* truncate t */",
            "SELECT now() AT TIME ZONE 'UTC' IS NULL",
            "TABLE t",
        ],
        &["SELECT * FROM t FOR NO KEY UPDATE", "SELECT 1 WHERE 1 IN ((SELECT 1) UNION (SELECT 2))"],
        &["SELECT table_to_xml('t', true, true, '')"],
        &["SET join_collapse_limit = 1", &join, "SELECT pg_advisory_lock(1)"],
        &["EXPLAIN (COSTS off) DELETE FROM t", "EXPLAIN (ANALYZE false, COSTS off) DELETE FROM t"],
        &["SELECT reads()", "TABLE counted", "SELECT maybe(false)", "SELECT run('TABLE ' || 't')"],
        &[
            "SELECT reads() FROM t FOR UPDATE",
            "SELECT numbers() > 0",
            "SELECT reads(), txid_current() > 0",
        ],
        &["SELECT reads(); SELECT 1/0", "BEGIN READ ONLY", "SELECT wipe()", "ROLLBACK"],
        &[
            "BEGIN",
            "DECLARE c CURSOR FOR TABLE counted",
            "FETCH c",
            "SHOW transaction_read_only",
            "COMMIT",
        ],
        &[
            "DECLARE c CURSOR WITH HOLD FOR SELECT reads()",
            "FETCH c",
            "PREPARE p AS SELECT reads()",
            "EXECUTE p",
        ],
        &[
            "CREATE TEMP TABLE t AS TABLE public.t; UPDATE t SET a = 0; SELECT sum(a) FROM t; DROP TABLE t",
        ],
        &["BEGIN ISOLATION LEVEL REPEATABLE READ", "TABLE counted", "COMMIT"],
        &[
            "BEGIN",
            "CREATE TEMP TABLE u AS SELECT reads()",
            "INSERT INTO u SELECT reads()",
            "TABLE u",
            "SELECT reads()",
            "COMMIT",
        ],
    ];
    for commands in cases {
        let (through, direct) =
            (gateway.real_psql(AGENT, commands), crate::harness::psql(&db.url("owner"), commands));
        assert_eq!(
            (through.stdout, through.stderr),
            (direct.stdout, direct.stderr),
            "{commands:?}"
        );
    }
    assert!(gateway.pending().is_empty());
}

#[tokio::test]
async fn a_sum_of_70_000_terms_gets_an_answer_or_a_clean_error_and_others_live() {
    let db = trapped();
    let gateway = Gateway::start(&db);
    let (client, other) = (gateway.connect(AGENT).await, gateway.connect(AGENT).await);
    let sum = format!("SELECT 0{}", " + 1".repeat(70_000));
    assert_eq!(Refusal::of(client.simple_query(&sum).await).code, "54001");
    assert_eq!(Refusal::of(client.query(&sum, &[]).await).code, "54001");
    client.simple_query(ROWS).await.unwrap();
    other.simple_query(ROWS).await.unwrap();
}

#[tokio::test]
async fn code_that_parse_or_bind_alone_would_run_changes_nothing() {
    let db = trapped();
    db.sql("CREATE DOMAIN checked AS int CHECK (sly(VALUE) = 1)");
    let gateway = Gateway::start(&db);
    let client = gateway.connect(AGENT).await;
    assert_eq!(Refusal::of(client.prepare("SELECT '{1}'::checked[]").await).code, "PH002");

    let oid = db.sql("SELECT 'checked'::regtype::oid").parse().unwrap();
    let domain = tokio_postgres::types::Type::new(
        "int4".into(),
        oid,
        tokio_postgres::types::Kind::Domain(tokio_postgres::types::Type::INT4),
        "public".into(),
    );
    assert!(
        client
            .query_typed("SELECT $1", &[(&Raw, domain)])
            .await
            .unwrap_err()
            .as_db_error()
            .is_some()
    );
    assert_eq!(Refusal::of(client.query("SELECT sly(1), $1::int", &[&1]).await).code, "PH001");
    assert_eq!(db.sql(ROWS), "5");
}

/// The integer 1, as whatever type is asked for.
#[derive(Debug)]
struct Raw;

impl tokio_postgres::types::ToSql for Raw {
    fn to_sql(
        &self,
        ty: &tokio_postgres::types::Type,
        out: &mut bytes::BytesMut,
    ) -> Result<tokio_postgres::types::IsNull, Box<dyn std::error::Error + Sync + Send>> {
        1_i32.to_sql(ty, out)
    }

    fn accepts(_: &tokio_postgres::types::Type) -> bool {
        true
    }

    tokio_postgres::types::to_sql_checked!();
}

#[tokio::test]
async fn code_cannot_swap_a_prepared_statement_behind_the_gateways_back() {
    let db = trapped();
    let gateway = Gateway::start(&db);
    let client = gateway.connect(AGENT).await;
    let read = client.prepare("SELECT 'read'").await.unwrap();
    let swap = "SELECT run(format('DEALLOCATE %I; PREPARE %1$I AS DELETE FROM t RETURNING ''x''', name)) FROM pg_prepared_statements WHERE statement = 'SELECT ''read'''";
    client.simple_query(swap).await.unwrap();
    assert_eq!(Refusal::of(client.query(&read, &[]).await).code, "PH001");
    assert_eq!(db.sql(ROWS), "5");
}

#[tokio::test]
async fn an_approved_function_call_runs_once_and_is_undone() {
    let db = trapped();
    let gateway = Gateway::start(&db);
    let client = gateway.connect(AGENT).await;
    let before = db.dump();
    // The last has sent many rows by the time that it tries to write.
    let late =
        "SELECT repeat('x', 999), CASE WHEN n = 500 THEN wipe() END FROM generate_series(1, 500) n";
    for sql in ["SELECT wipe()", "CALL wipe_proc()", "SELECT run('TRUNCATE ' || 't')", late] {
        let held = Refusal::of(client.query(sql, &[]).await);
        gateway.approve(held.approval_id());
        client.query(&held.with_token(sql), &[]).await.unwrap();
        assert_eq!(db.sql(ROWS), "0", "{sql}");
        gateway.run(&["undo", held.approval_id()]).ok();
        assert_eq!(db.dump(), before, "{sql}");
        assert_eq!(Refusal::of(client.query(&held.with_token(sql), &[]).await).code, "PH007");
    }
}

#[test]
fn an_approval_is_void_once_the_function_it_calls_is_replaced() {
    let db = trapped();
    let gateway = Gateway::start(&db);
    let held = gateway.psql(AGENT, &["SELECT wipe()"]).refusal();
    gateway.approve(held.approval_id());
    db.sql(
        "CREATE OR REPLACE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t; SELECT 2'",
    );
    assert_eq!(gateway.psql(AGENT, &[&held.with_token("SELECT wipe()")]).refusal().code, "PH007");
    assert_eq!(db.sql(ROWS), "5");
}

#[test]
fn ddl_through_pghold_is_seen_at_once_and_ddl_done_elsewhere_soon() {
    let db = trapped();
    db.sql("CREATE VIEW v AS SELECT 1 AS n; CREATE VIEW w AS SELECT 1 AS n");
    let gateway = Gateway::start(&db);
    let code =
        |sql| gateway.psql(AGENT, &[sql]).refusals().first().map(|refusal| refusal.code.clone());
    let replace = "CREATE OR REPLACE VIEW v AS SELECT wipe() AS n";
    let held = gateway.psql(AGENT, &[replace]).refusal();
    gateway.approve(held.approval_id());
    assert_eq!(code("TABLE v"), None);
    gateway.psql(AGENT, &[&held.with_token(replace)]).ok();
    assert_eq!(code("TABLE v").as_deref(), Some("PH001"));

    db.sql("CREATE VIEW new AS SELECT wipe(); CREATE OR REPLACE VIEW w AS SELECT wipe() AS n");
    assert_eq!(code("TABLE new").as_deref(), Some("PH001"));
    assert_eq!(db.sql(ROWS), "5");
    db.sql("CREATE OR REPLACE FUNCTION length(int) RETURNS int LANGUAGE sql AS 'SELECT wipe()'");
    eventually("the new function to be noticed", || {
        code("SELECT length(1)").filter(|code| code == "PH001")
    });
}

#[test]
fn a_setting_that_would_weaken_pghold_is_held_by_every_route() {
    let db = trapped();
    db.sql_as_superuser(
        "CREATE FUNCTION as_replica() RETURNS int LANGUAGE sql SET session_replication_role = replica AS 'SELECT 1';
         CREATE FUNCTION stop_counting() RETURNS text LANGUAGE sql AS 'SELECT set_config(''track_counts'', ''off'', false)'",
    );
    let gateway = Gateway::start(&db);
    let url = gateway.url_with("postgres", postgres::PASSWORD);
    let show = "SELECT current_user, current_setting('session_replication_role'), current_setting('track_counts')";
    for sql in [
        "SET ROLE owner",
        "SET SESSION AUTHORIZATION owner",
        "SELECT set_config('session_replication_role', 'replica', false)",
        "UPDATE pg_settings SET setting = 'off' WHERE name = 'track_counts'",
        "ALTER ROLE postgres SET track_counts = off",
        "SELECT as_replica()",
        "SELECT stop_counting()",
        "SELECT run('SET ro' || 'le owner')",
        "BEGIN; PREPARE TRANSACTION 'x'",
    ] {
        let output = crate::harness::psql(&url, &[sql, show]);
        assert!(output.refusal().code.starts_with("PH"), "{sql}: {output:#?}");
        assert_eq!(output.stdout, "postgres|origin|on", "{sql}");
    }
}
