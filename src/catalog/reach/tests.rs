use super::*;
use crate::sql::{Script, Syntax};
use crate::test_postgres;
use crate::upstream::OwnSession;

/// An open transaction in a new database.
pub async fn session(setup: &str) -> OwnSession {
    let database = test_postgres::shared().database(setup);
    begin(database.connect("owner").await).await
}

async fn begin(client: tokio_postgres::Client) -> OwnSession {
    let mut session = OwnSession::new(client).await.unwrap();
    session.batch(&["BEGIN"]).await.unwrap();
    session
}

pub async fn facts(session: &mut OwnSession, sql: &str) -> Facts {
    let script = Script::parse(sql.as_bytes(), Syntax::default()).unwrap();
    let statement = &script.statements[0];
    let assessment = crate::risk::assess(statement);
    reach(session, &assessment, Some((statement, &Bound::default()))).await.unwrap()
}

/// `name(columns) effect via`, joined with commas.
async fn reached(session: &mut OwnSession, sql: &str) -> String {
    let describe = |t: &Reached| {
        let columns =
            if t.columns.is_empty() { String::new() } else { format!("({})", t.columns.join(" ")) };
        format!("{}{columns} {:?} {:?}", t.name, t.effect, t.via)
    };
    facts(session, sql).await.tables.iter().map(describe).collect::<Vec<_>>().join(", ")
}

/// How many trigger functions and rules it sets off.
async fn fired(session: &mut OwnSession, sql: &str) -> usize {
    let script = Script::parse(sql.as_bytes(), Syntax::default()).unwrap();
    let targets = crate::risk::assess(&script.statements[0]).targets;
    Walk::run(session, &targets, false).await.unwrap().fired.len()
}

async fn rows(session: &mut OwnSession, sql: &str) -> Vec<(Option<u64>, Option<u64>)> {
    facts(session, sql).await.tables.iter().map(|t| (t.rows, t.table_rows)).collect()
}

const SHOP: &str = "
    CREATE TABLE users (id serial PRIMARY KEY, email text);
    CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE lines (order_id int REFERENCES orders ON DELETE CASCADE);
    CREATE TABLE notes (author int REFERENCES users ON DELETE SET NULL);
    CREATE TABLE invoices (payer int REFERENCES users);
    INSERT INTO users (email) SELECT 'u' || n FROM generate_series(1, 10) n;
    INSERT INTO orders SELECT n, n % 10 + 1 FROM generate_series(1, 30) n;";

const PARTITIONS: &str = "
    CREATE TABLE events (id int PRIMARY KEY, note text) PARTITION BY RANGE (id);
    CREATE TABLE old PARTITION OF events FOR VALUES FROM (0) TO (10);
    CREATE TABLE new PARTITION OF events FOR VALUES FROM (10) TO (20);
    INSERT INTO events SELECT generate_series(5, 12);
    CREATE TABLE animals (id int); CREATE TABLE cats () INHERITS (animals);";

const TRIGGER_FUNCTION: &str =
    "CREATE FUNCTION noted() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';";

#[tokio::test]
async fn names_mean_what_they_mean_on_the_connection() {
    let s = &mut session(
        r#"CREATE SCHEMA b; CREATE TABLE t (); CREATE TABLE b.t (); CREATE TABLE "A ""b" ()"#,
    )
    .await;
    assert_eq!(facts(s, "DELETE FROM t").await.tables[0].schema, "public");
    assert_eq!(facts(s, r#"DELETE FROM "A ""b""#).await.tables[0].name, r#"A "b"#);
    s.batch(&["SET search_path = b"]).await.unwrap();
    assert_eq!(facts(s, "DELETE FROM t").await.tables[0].schema, "b");
    s.batch(&["CREATE TEMP TABLE t ()"]).await.unwrap();
    assert!(facts(s, "DELETE FROM t").await.tables[0].temporary);
    assert!(facts(s, "DELETE FROM pg_temp.t").await.tables[0].temporary);
    assert!(!facts(s, "DELETE FROM b.t").await.tables[0].temporary);
    assert!(!facts(s, "CREATE TABLE t ()").await.tables[0].temporary);
    assert_eq!(facts(s, "DROP TABLE nope, nowhere.t").await.missing.len(), 2);
    // The role may not use this schema, which must not fail the transaction.
    assert_eq!(facts(s, "DELETE FROM pg_toast.t WHERE a = 1").await.missing.len(), 1);
}

#[tokio::test]
async fn foreign_key_actions_are_followed_to_the_end() {
    let s = &mut session(SHOP).await;
    assert_eq!(
        reached(s, "DELETE FROM users WHERE id = 1").await,
        "users Delete Named, orders Delete ForeignKey, notes(author) Update ForeignKey, lines Delete ForeignKey"
    );
    assert_eq!(
        reached(s, "UPDATE users SET id = 99 WHERE id = 1").await,
        "users(id) Update Named, orders(buyer) Update ForeignKey"
    );
    assert_eq!(reached(s, "UPDATE users SET email = ''").await, "users(email) Update Named");
    assert_eq!(reached(s, "TRUNCATE orders").await, "orders Truncate Named");
    let truncated = facts(s, "TRUNCATE users CASCADE").await.tables;
    assert_eq!(truncated.len(), 5);
    assert!(truncated.iter().all(|t| t.effect == Effect::Truncate && t.every_row));
}

#[tokio::test]
async fn a_cycle_of_foreign_keys_is_counted_within_one_table_and_unknown_across_two() {
    let s = &mut session(
        "CREATE TABLE tree (id int PRIMARY KEY, parent int REFERENCES tree ON DELETE CASCADE);
         INSERT INTO tree VALUES (1, NULL), (2, 1), (3, 2);
         CREATE TABLE a (id int PRIMARY KEY, b int);
         CREATE TABLE b (id int PRIMARY KEY, a int REFERENCES a ON DELETE CASCADE);
         ALTER TABLE a ADD FOREIGN KEY (b) REFERENCES b ON DELETE CASCADE; INSERT INTO a VALUES (1)",
    )
    .await;
    assert_eq!(rows(s, "DELETE FROM tree WHERE id = 2").await, [(Some(2), Some(3))]);
    assert_eq!(rows(s, "DELETE FROM a WHERE id = 1").await[0], (None, Some(1)));
    assert_eq!(rows(s, "DELETE FROM tree").await, [(Some(3), Some(3))]);
}

#[tokio::test]
async fn partitions_and_children_are_reached_unless_only_says_otherwise() {
    let s = &mut session(PARTITIONS).await;
    for (sql, expected) in [
        (
            "INSERT INTO events VALUES (1)",
            "events Insert Named, old Insert Child, new Insert Child",
        ),
        ("TRUNCATE events, old", "events Truncate Named, old Truncate Named, new Truncate Child"),
        ("DROP TABLE events", "events Drop Named, old Drop Child, new Drop Child"),
        ("DROP TABLE old", "old Drop Named, events Alter Dependency"),
        ("INSERT INTO animals VALUES (1)", "animals Insert Named"),
        ("DELETE FROM animals", "animals Delete Named, cats Delete Child"),
        ("DELETE FROM ONLY animals", "animals Delete Named"),
        ("DROP TABLE animals CASCADE", "animals Drop Named, cats Drop Child"),
    ] {
        assert_eq!(reached(s, sql).await, expected, "{sql}");
    }
    let (all, old, new) = (Some(8), Some(5), Some(3));
    assert_eq!(rows(s, "TRUNCATE events").await, [(all, all), (old, old), (new, new)]);
    assert_eq!(rows(s, "DELETE FROM events WHERE id = 7").await[0], (Some(1), all));
}

#[tokio::test]
async fn moving_a_row_between_partitions_counts_as_deleting_it() {
    let s = &mut session(&format!(
        "{PARTITIONS} {TRIGGER_FUNCTION}
         CREATE TABLE tags (event int REFERENCES old ON DELETE CASCADE);
         CREATE TRIGGER arrived AFTER INSERT ON events FOR EACH ROW EXECUTE FUNCTION noted()"
    ))
    .await;
    let moved = facts(s, "UPDATE events SET id = 15 WHERE id = 5").await;
    assert!(moved.tables.iter().any(|t| t.name == "tags" && t.effect == Effect::Delete));
    assert_eq!(fired(s, "UPDATE events SET id = 15 WHERE id = 5").await, 1);
    let in_place = facts(s, "UPDATE events SET note = '' WHERE id = 5").await;
    assert_eq!(in_place.tables.len(), 3);
    assert_eq!(fired(s, "UPDATE events SET note = '' WHERE id = 5").await, 0);
}

#[tokio::test]
async fn a_write_to_a_view_reaches_its_base_under_the_real_column_names() {
    let s = &mut session(&format!(
        r#"{SHOP} CREATE VIEW buyers AS SELECT email AS " :resno 2 ", id AS number FROM users
                WHERE id IN (SELECT buyer FROM orders)"#
    ))
    .await;
    s.batch(&["CREATE TEMP VIEW mine AS SELECT number AS n FROM buyers"]).await.unwrap();
    assert_eq!(
        reached(s, "UPDATE mine SET n = 0 WHERE n = 1").await,
        "mine(n) Update Named, buyers(number) Update View, users(id) Update View, orders(buyer) Update ForeignKey"
    );
    let tables = facts(s, "DELETE FROM mine WHERE n = 1").await.tables;
    assert!(tables[0].temporary && !tables[2].temporary);
    assert_eq!((tables[0].rows, tables[2].rows), (Some(1), Some(1)));
}

#[tokio::test]
async fn a_drop_reaches_all_that_depends_on_it() {
    let s = &mut session(
        "CREATE TYPE mood AS ENUM ('ok');
         CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 2';
         CREATE TABLE t (id serial PRIMARY KEY, m mood, n int, d int GENERATED ALWAYS AS (twice(n)) STORED);
         CREATE TABLE child (id int REFERENCES t);
         CREATE VIEW v AS SELECT m FROM t; CREATE MATERIALIZED VIEW w AS SELECT * FROM v;
         CREATE SCHEMA s; CREATE TABLE s.a (id serial); CREATE SEQUENCE s.free;
         CREATE VIEW outside AS SELECT * FROM s.a",
    )
    .await;
    let views = "v Drop Dependency, w Drop Dependency";
    for (sql, expected) in [
        ("DROP TABLE t", "t Drop Named"),
        ("DROP TABLE t CASCADE", &format!("t Drop Named, child Alter Dependency, {views}")),
        ("DROP TYPE mood CASCADE", &format!("t(m) DropColumn Dependency, {views}")),
        ("ALTER TABLE t DROP COLUMN m CASCADE", &format!("t(m) DropColumn Named, {views}")),
        ("DROP FUNCTION twice CASCADE", "t(d) DropColumn Dependency"),
        (
            "DROP SCHEMA s CASCADE",
            "a Drop Dependency, free Drop Dependency, outside Drop Dependency",
        ),
    ] {
        assert_eq!(reached(s, sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn only_triggers_and_rules_that_would_fire_are_followed() {
    let s = &mut session(&format!(
        "{SHOP} {TRIGGER_FUNCTION}
         CREATE TRIGGER mail AFTER UPDATE OF email ON users FOR EACH ROW EXECUTE FUNCTION noted();
         CREATE TRIGGER gone AFTER DELETE ON lines EXECUTE FUNCTION noted();
         CREATE TRIGGER off AFTER INSERT ON users EXECUTE FUNCTION noted();
         ALTER TABLE users DISABLE TRIGGER off;
         CREATE RULE also AS ON INSERT TO notes DO ALSO DELETE FROM orders"
    ))
    .await;
    for (sql, expected) in [
        ("UPDATE users SET email = ''", 1),
        ("UPDATE users SET id = 0", 0),
        ("INSERT INTO users VALUES (0)", 0),
        ("DELETE FROM users WHERE id = 1", 1),
        ("INSERT INTO notes VALUES (1)", 1),
    ] {
        assert_eq!(fired(s, sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn a_foreign_table_makes_the_reach_unknown() {
    let database = test_postgres::shared().database("");
    database.sql_as_superuser(
        "CREATE FOREIGN DATA WRAPPER w; CREATE SERVER s FOREIGN DATA WRAPPER w;
         CREATE FOREIGN TABLE far (id int) SERVER s",
    );
    let s = &mut begin(database.connect("owner").await).await;
    assert!(facts(s, "DELETE FROM far WHERE id = 1").await.unknown[0].contains("foreign table"));
}

#[tokio::test]
async fn rows_are_sensible_with_and_without_statistics() {
    let s = &mut session(&format!(
        "{SHOP} CREATE TABLE big AS SELECT generate_series(1, 100000) id; ANALYZE big"
    ))
    .await;
    let of_ten = |rows| (Some(rows), Some(10));
    assert_eq!(rows(s, "UPDATE users SET email = '' WHERE email = 'u1'").await, [of_ten(1)]);
    assert_eq!(rows(s, "UPDATE users SET email = '' WHERE id IN (1, 2, 3)").await, [of_ten(3)]);
    assert_eq!(rows(s, "UPDATE users SET email = '' WHERE email <> 'u1'").await, [of_ten(9)]);
    assert_eq!(rows(s, "DELETE FROM users WHERE id = 1").await[1], (Some(3), Some(30)));
    assert_eq!(rows(s, "INSERT INTO users VALUES (11), (12)").await[0].0, Some(2));
    assert_eq!(rows(s, "INSERT INTO notes SELECT id FROM big").await[0].0, Some(100_000));
    let nested = "WITH d AS (DELETE FROM big WHERE id <= 20000 RETURNING 1) SELECT count(*) FROM d";
    let (estimate, size) = rows(s, nested).await[0];
    assert!((18_000..22_000).contains(&estimate.unwrap()), "{estimate:?}");
    assert_eq!(size, Some(100_000));
    assert!(facts(s, "DROP TABLE users").await.tables[0].exact);
    assert!(!facts(s, "DROP TABLE big").await.tables[0].exact);
}

#[tokio::test]
async fn planning_writes_nothing_and_leaves_the_transaction_as_it_was() {
    let s = &mut session(
        "CREATE TABLE t AS SELECT 1 id; CREATE SEQUENCE counter;
         CREATE FUNCTION sly() RETURNS bigint IMMUTABLE LANGUAGE plpgsql
             AS $$BEGIN RETURN nextval('counter'); END$$;
         CREATE VIEW v AS SELECT * FROM t WHERE id = sly()",
    )
    .await;
    s.batch(&["SET LOCAL statement_timeout = '1min'"]).await.unwrap();
    assert_eq!(rows(s, "DELETE FROM v WHERE id = 1").await[1], (None, Some(1)));
    assert_eq!(rows(s, "DELETE FROM t WHERE no_such_column = 1").await, [(None, Some(1))]);
    let state = "SELECT concat_ws(' ', nextval('counter'), current_setting('statement_timeout'),
        (SELECT count(*) FROM pg_locks WHERE relation = 't'::regclass AND pid = pg_backend_pid()))";
    assert_eq!(s.query(state, &[]).await.unwrap(), [[Some("1 1min 0".to_owned())]]);
}

#[tokio::test]
async fn a_hostile_search_path_changes_no_answer() {
    let database = test_postgres::shared().database(&format!(
        "{SHOP} {PARTITIONS} CREATE VIEW v AS SELECT * FROM users; CREATE SCHEMA evil"
    ));
    // Every operator, type and catalog of pg_catalog, and the functions in use, get a double that fails.
    database.sql(
        "DO $$ DECLARE o record; BEGIN
           FOR o IN SELECT oid, oprname, oprleft::regtype l, oprright::regtype r FROM pg_operator
               WHERE oprname IN ('=', '<>', '>', '>=') AND oprleft::regtype::text !~ '^(any|record)' LOOP
             EXECUTE format('CREATE FUNCTION evil.f%s(%s, %s) RETURNS bool LANGUAGE plpgsql AS ''BEGIN RAISE division_by_zero; END''', o.oid, o.l, o.r);
             EXECUTE format('CREATE OPERATOR evil.%s (LEFTARG = %s, RIGHTARG = %s, FUNCTION = evil.f%s)', o.oprname, o.l, o.r, o.oid);
           END LOOP;
           FOR o IN SELECT typname FROM pg_type
               WHERE typnamespace = 'pg_catalog'::regnamespace AND typname ~ '^(pg_|text|oid|name|json|int|bool|reg|char)' LOOP
             EXECUTE format('CREATE TABLE evil.%I ()', o.typname);
           END LOOP;
         END $$;
         CREATE FUNCTION evil.to_regclass(text) RETURNS regclass LANGUAGE sql AS 'SELECT NULL::pg_catalog.regclass'",
    );
    let s = &mut begin(database.connect("owner").await).await;
    let statements = ["DELETE FROM v", "DROP TABLE users, events CASCADE", "TRUNCATE events"];
    let mut honest = Vec::new();
    for sql in statements {
        honest.push(reached(s, sql).await);
    }
    let hostile = ["CREATE TEMP TABLE pg_class ()", "SET search_path = evil, public, pg_catalog"];
    s.batch(&hostile).await.unwrap();
    for (sql, honest) in statements.into_iter().zip(honest) {
        assert_eq!(reached(s, sql).await, honest);
    }
    assert_eq!(rows(s, "TRUNCATE users").await, [(Some(10), Some(10))]);
}
