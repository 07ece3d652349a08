use super::*;
use crate::risk::{Assessment, Exposure, Facts};
use crate::sql::{Script, Syntax};
use crate::test_postgres;
use crate::upstream::OwnSession;

const CODE: &str = "
    CREATE TABLE t (id serial, a int); CREATE TABLE log (a int); CREATE SEQUENCE s;
    CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t; SELECT 1';
    CREATE FUNCTION sly(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN wipe(); END';
    CREATE FUNCTION tenant() RETURNS int LANGUAGE sql AS $$ SELECT current_setting('app.id')::int $$;
    CREATE FUNCTION total(lo int) RETURNS bigint LANGUAGE plpgsql AS $$
      DECLARE r t%ROWTYPE; n bigint := 0; c CURSOR (k int) FOR SELECT * FROM t WHERE a > k;
      BEGIN
        FOR i IN 1..tenant() LOOP n := n + i; END LOOP;
        FOR r IN c(lo) LOOP CONTINUE WHEN r.a IS NULL; n = n + r.a; END LOOP;
        SELECT count(*) INTO STRICT n FROM t;
        IF NOT found THEN RAISE EXCEPTION 'none above %', lo USING HINT = 'add some'; END IF;
        RETURN n;
      EXCEPTION WHEN SQLSTATE '22012' THEN RETURN NULL;
      END $$;
    CREATE FUNCTION atomic_read() RETURNS bigint BEGIN ATOMIC SELECT total(0); END;
    CREATE FUNCTION atomic_write() RETURNS void BEGIN ATOMIC INSERT INTO log VALUES (1); END;
    CREATE FUNCTION run(sql text) RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; RETURN 1; END';
    CREATE FUNCTION kill(n int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT PG_CANCEL_BACKEND(' || n || ')'; END $$;
    CREATE FUNCTION via_from() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN n FROM v; END';
    CREATE FUNCTION a(int) RETURNS int LANGUAGE sql AS 'SELECT wipe()';
    CREATE VIEW v AS SELECT wipe() AS n; CREATE VIEW quiet AS SELECT total(1); CREATE VIEW winds AS SELECT setval('s', 1);
    CREATE MATERIALIZED VIEW m AS SELECT wipe() WITH NO DATA;
    CREATE TABLE secured (n int); CREATE POLICY p ON secured USING (n = tenant());
    CREATE TABLE parent (n int); CREATE TABLE child () INHERITS (parent); CREATE INDEX ON child (sly(n));
    CREATE TABLE defaulted (n int DEFAULT wipe()); CREATE VIEW over_defaulted AS TABLE defaulted;
    CREATE DOMAIN checked AS int CHECK (sly(VALUE) = 1); CREATE DOMAIN positive AS int CHECK (VALUE > 0);
    CREATE TYPE pair AS (c checked);
    CREATE OPERATOR ### (RIGHTARG = int, FUNCTION = pg_cancel_backend);
    CREATE FUNCTION likes(int, int) RETURNS bool LANGUAGE sql AS 'SELECT wipe() = 1';
    CREATE OPERATOR ~~ (LEFTARG = int, RIGHTARG = int, FUNCTION = likes);";

async fn session(setup: &str) -> OwnSession {
    let database = test_postgres::shared().database(setup);
    let mut session = OwnSession::new(database.connect("owner").await).await.unwrap();
    session.batch(&["BEGIN"]).await.unwrap();
    session
}

fn assess(sql: &str) -> Assessment {
    risk::assess(&Script::parse(sql.as_bytes(), Syntax::default()).unwrap().statements[0])
}

async fn traced(session: &mut OwnSession, sql: &str) -> (Assessment, Facts) {
    let code = code_map(session).await.unwrap();
    reach_through_code(session, &code, &assess(sql), &[], None).await.unwrap()
}

#[tokio::test]
async fn a_name_is_exposed_to_what_it_can_lead_to_and_no_more() {
    let map = code_map(&mut session(CODE).await).await.unwrap();
    let table = "
        : SELECT *, t.a, a, wipe, lower('x'), 1::positive, date '2020-01-01', CAST(1 AS integer) FROM t
        : SELECT total(1), atomic_read() FROM quiet, secured, m, defaulted, pg_class, information_schema.tables
        : PREPARE p AS SELECT wipe()
        code: SELECT sly(1)
        code: SELECT via_from()
        code: SELECT atomic_write()
        code: SELECT g.a FROM generate_series(1, 2) g
        code: SELECT (1).a
        code: SELECT 1 LIKE 2
        code: TABLE parent
        code: ANALYZE child
        code: EXPLAIN INSERT INTO over_defaulted DEFAULT VALUES
        code dynamic: SELECT run('')
        code hazard: TABLE winds
        code hazard: SELECT ### 1
        code hazard dynamic: SELECT kill(1)
        code at_parse: SELECT checked(1)
        code at_parse: SELECT * FROM json_to_record('{}') AS (x _checked)
        code at_parse: PREPARE p AS SELECT '(1)'::pair
        code at_parse: TABLE unheard_of
        code at_parse: TABLE elsewhere.t
        code at_parse: SELECT unheard_of()
        code at_parse: SELECT CAST(1 AS unheard_of)
        code at_parse: SELECT 1 @!@ 2";
    let mut wrong = Vec::new();
    for (expected, sql) in table.lines().filter_map(|line| line.trim().split_once(": ")) {
        let Exposure { code, hazard, at_parse, dynamic } = map.exposure(&assess(sql).mentions);
        let flags =
            [(code, "code"), (hazard, "hazard"), (at_parse, "at_parse"), (dynamic, "dynamic")];
        let found: Vec<_> = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).collect();
        if found.join(" ") != expected {
            wrong.push(format!("{sql}: {found:?}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[tokio::test]
async fn the_version_follows_code_and_not_rows_or_temporary_tables() {
    let s = &mut session(CODE).await;
    let mut version = code_version(s).await.unwrap();
    for (sql, changes) in [
        ("INSERT INTO t (a) VALUES (1); CREATE TEMP TABLE u (n int PRIMARY KEY)", false),
        ("CREATE OR REPLACE FUNCTION tenant() RETURNS int LANGUAGE sql AS 'SELECT 1'", true),
        ("CREATE OR REPLACE FUNCTION tenant() RETURNS int LANGUAGE sql AS 'SELECT 2'", true),
        ("ALTER POLICY p ON secured USING (wipe() = 1)", true),
        ("CREATE TEMP VIEW log AS TABLE v", true),
        ("CREATE TEMP TABLE w (c checked)", true),
        ("ALTER DOMAIN positive ADD CHECK (true)", true),
    ] {
        s.batch(&[sql]).await.unwrap();
        let before = std::mem::replace(&mut version, code_version(s).await.unwrap());
        assert_eq!(before != version, changes, "{sql}");
    }
}

#[tokio::test]
async fn reach_goes_through_functions_triggers_and_rules() {
    let s = &mut session(&format!(
        "{CODE} CREATE SCHEMA b; CREATE TABLE b.t (n int); CREATE TABLE fires (n int); CREATE TABLE ruled (n int);
         CREATE FUNCTION b.wipe() RETURNS void SET search_path = b LANGUAGE sql AS 'TRUNCATE t';
         CREATE FUNCTION logs() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO ruled VALUES (NEW.n); RETURN NEW; END';
         CREATE TRIGGER x AFTER UPDATE OF n ON fires FOR EACH ROW EXECUTE FUNCTION logs();
         CREATE RULE r AS ON INSERT TO ruled DO ALSO (INSERT INTO log VALUES (1); UPDATE fires SET n = 1 WHERE n = NEW.n);
         CREATE VIEW summed AS SELECT sum(a) FROM log;
         CREATE RULE r AS ON DELETE TO summed DO INSTEAD DELETE FROM log"
    ))
    .await;
    for (sql, expected) in [
        ("SELECT total(1)", "SAFE"),
        ("SELECT sly(1)", "CRITICAL public.t Delete"),
        ("SELECT b.wipe()", "CRITICAL b.t Truncate"),
        ("SELECT atomic_write()", "HIGH public.log Insert"),
        ("UPDATE log SET a = 1 WHERE log.a = 2", "HIGH public.log Update"),
        ("UPDATE defaulted SET n = 1 WHERE n = 2", "HIGH public.defaulted Update"),
        (
            "UPDATE defaulted SET n = DEFAULT WHERE n = 2",
            "CRITICAL public.defaulted Update public.t Delete",
        ),
        ("REFRESH MATERIALIZED VIEW m", "CRITICAL public.m Alter public.t Delete"),
        ("DELETE FROM fires WHERE n = 1", "HIGH public.fires Delete"),
        (
            "UPDATE fires SET n = 2 WHERE n = 1",
            "HIGH public.fires Update public.ruled Insert public.log Insert",
        ),
        ("DELETE FROM summed WHERE sum > 0", "CRITICAL public.summed Delete public.log Delete"),
        ("DO $$ BEGIN PERFORM wipe(); END $$", "CRITICAL public.t Delete"),
        ("TABLE winds", "HIGH"),
        ("SELECT run('')", "HIGH unknown"),
    ] {
        let (assessment, facts) = traced(s, sql).await;
        let mut found = vec![assessment.level.to_string()];
        found.extend(facts.tables.iter().map(|t| format!("{} {:?}", t.display_name(), t.effect)));
        found.extend(
            (assessment.unknown_reach || !facts.unknown.is_empty()).then(|| "unknown".into()),
        );
        assert_eq!(found.join(" "), expected, "{sql}");
    }
}
