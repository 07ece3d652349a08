use super::drops::{EVERY_KIND, PARTITIONS};
use super::*;

const OBJECTS: &str = include_str!("objects.sql");

/// Runs statements where pghold cannot read them.
fn hidden(sql: &str) -> String {
    format!("DO $do$ BEGIN EXECUTE reverse(reverse($sql${sql}$sql$)); END $do$")
}

/// Runs and undoes each statement, as the plain owner and a superuser by turns.
async fn round_trips(fixture: &Fixture, statements: impl IntoIterator<Item = impl AsRef<str>>) {
    let original = fixture.db.dump();
    for (sql, role) in statements.into_iter().zip([OWNER, SUPERUSER].into_iter().cycle()) {
        let (sql, mut session) = (sql.as_ref(), fixture.session(role).await);
        let id = fixture.run_on(&mut session, sql).await;
        let report = fixture.recovery.undo(&mut session, &id, UndoOptions::default()).await;
        assert!(!report.expect(sql).tables.is_empty(), "{sql} changed nothing");
        assert_same(&original, &fixture.db.dump(), &format!("{sql} as {role}"));
    }
}

#[tokio::test]
async fn every_kind_of_object_comes_back_from_a_plain_drop() {
    let fixture = Fixture::new(OBJECTS);
    round_trips(
        &fixture,
        [
            "DROP SCHEMA app, public CASCADE",
            "DROP SCHEMA app, public CASCADE",
            "DROP TYPE app.mood CASCADE",
            "DROP FUNCTION app.positive, app.add, app.pass CASCADE",
            "DROP SEQUENCE app.tickets CASCADE",
            "DROP INDEX app.by_ticket",
            "ALTER TABLE visits DROP COLUMN feeling, ALTER person TYPE bigint",
        ],
    )
    .await;
    assert_says(
        fixture.refusal(OWNER, "DROP FUNCTION app.ample CASCADE").await,
        "constraint above",
    );
    assert_eq!(fixture.db.sql("SELECT twice, nextval('app.tickets') FROM app.doubled"), "6|20");
}

#[tokio::test]
async fn what_dynamic_sql_creates_alters_and_drops_is_reversed() {
    let statements = [
        "DROP EXTENSION citext CASCADE; TRUNCATE plain",
        "DROP TABLE plain; CREATE TABLE plain AS SELECT 'new' AS word; CREATE SCHEMA more;
         CREATE TYPE more.t AS ENUM (); CREATE INDEX ON visits (note); UPDATE visits SET note = 'x'",
        "ALTER SCHEMA app RENAME TO other; ALTER TABLE visits ADD extra int DEFAULT 3",
        "CREATE OR REPLACE FUNCTION app.positive(n int) RETURNS bool IMMUTABLE LANGUAGE sql RETURN true;
         INSERT INTO plain VALUES (-1); ALTER TYPE app.mood RENAME VALUE 'sad' TO 'blue'",
        "REVOKE ALL ON visits FROM pg_monitor; GRANT UPDATE (note) ON visits TO PUBLIC;
         GRANT CREATE ON SCHEMA app TO PUBLIC; GRANT EXECUTE ON FUNCTION app.add TO PUBLIC;
         COMMENT ON TYPE app.mood IS NULL; COMMENT ON TABLE plain IS 'new';
         ALTER TABLE plain ENABLE ROW LEVEL SECURITY, DISABLE TRIGGER pass, ALTER n DROP DEFAULT;
         ALTER TABLE visits ALTER id SET INCREMENT 2, DROP CONSTRAINT visits_pkey;
         INSERT INTO visits (id) OVERRIDING SYSTEM VALUE VALUES (1)",
    ];
    round_trips(&Fixture::new(OBJECTS), statements.map(hidden)).await;
}

#[tokio::test]
async fn an_altered_table_comes_back_with_all_that_hung_on_it() {
    round_trips(&Fixture::new(EVERY_KIND), ["ALTER TABLE users DROP COLUMN email CASCADE"]).await;
    let statements = [
        "ALTER TABLE events DROP COLUMN note",
        "DROP INDEX events_kind_idx; DROP TABLE late_0 CASCADE; ALTER TABLE events ADD CHECK (day > 0)",
        "ALTER INDEX renamed RENAME TO again; ALTER TABLE events DROP CONSTRAINT events_note_check",
    ];
    round_trips(&Fixture::new(PARTITIONS), statements.map(hidden)).await;
}

#[tokio::test]
async fn what_dynamic_sql_does_beyond_undo_fails_the_recording() {
    let fixture = Fixture::new("CREATE COLLATION mine FROM \"C\"");
    let remote = test_postgres::shared().database("CREATE TABLE far AS SELECT 1 n");
    fixture.db.sql_as_superuser(&format!(
        "CREATE EXTENSION postgres_fdw;
         CREATE SERVER remote FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{}', dbname '{}');
         CREATE USER MAPPING FOR postgres SERVER remote OPTIONS (user 'postgres', password '{}');
         CREATE FOREIGN TABLE far (n int) SERVER remote",
        remote.cluster.port,
        remote.name,
        test_postgres::PASSWORD
    ));
    for (sql, words) in [
        ("DROP COLLATION mine", "collation public.mine"),
        ("ALTER FOREIGN TABLE far ALTER n TYPE text", "foreign table public.far"),
        ("DELETE FROM far", "foreign table public.far"),
        ("CREATE ROLE never_committed", "roles"),
        ("SELECT lo_create(0)", "large objects"),
        ("GRANT EXECUTE ON FUNCTION pg_reload_conf TO owner", "built-in objects"),
        ("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC", "default privileges"),
    ] {
        let (id, mut session) = (SnapshotId::random().unwrap(), fixture.begin(SUPERUSER).await);
        let outcome = execute(&mut fixture.recovery.record(&id), &mut session, &hidden(sql)).await;
        assert_says(outcome.unwrap_err(), words);
        session.batch(&["ROLLBACK"]).await.unwrap();
        assert!(fixture.files().is_empty());
    }
    assert_eq!(remote.sql("TABLE far"), "1");
    fixture.db.sql_as_superuser("CREATE TABLE secret ()");
    assert_says(fixture.refusal(OWNER, &hidden("SELECT 1")).await, "public.secret: role owner");
}

#[tokio::test]
async fn later_work_on_what_an_undo_would_drop_is_a_conflict() {
    let fixture = Fixture::new("CREATE TABLE t (id serial PRIMARY KEY, a int)");
    let original = fixture.db.dump();
    let id = fixture.run(OWNER, &hidden("ALTER TABLE t DROP a; CREATE TABLE made (n int)")).await;
    for (later, words, back) in [
        ("CREATE INDEX newer ON t (id)", "index public.newer", "DROP INDEX newer"),
        ("ALTER TABLE t ADD b int", "altered since", "ALTER TABLE t DROP b"),
        (
            "INSERT INTO made VALUES (7)",
            "row (7) has been written since",
            "SELECT setval('t_id_seq', 50)",
        ),
    ] {
        fixture.db.sql(later);
        assert_says(format!("{:?}", fixture.undo(&id).await.unwrap_err()), words);
        fixture.db.sql(back);
    }
    fixture.undo_with(OWNER, &id, UndoOptions { force: true, dry_run: false }).await.unwrap();
    assert_same(&original, &fixture.db.dump(), "forced");
    assert_eq!(fixture.db.sql("SELECT nextval('t_id_seq')"), "51");
}

#[tokio::test]
async fn what_another_session_does_meanwhile_is_not_undone() {
    let fixture = Fixture::new("CREATE TABLE t (); CREATE VIEW old AS SELECT 1");
    let (id, mut session) = (SnapshotId::random().unwrap(), fixture.begin(OWNER).await);
    let (sql, mut recording) = (hidden("DROP TABLE t"), fixture.recovery.record(&id));
    let assessment = assess(&mut session, &sql).await;
    lock(&mut session, &(&assessment).into()).await.unwrap();
    recording.before(&mut session, &(&assessment).into()).await.unwrap();
    fixture.db.sql("CREATE TABLE theirs (id serial PRIMARY KEY); DROP VIEW old");
    session.batch(&[&sql]).await.unwrap();
    recording.after(&mut session).await.unwrap();
    session.batch(&["COMMIT"]).await.unwrap();
    fixture.undo(&id).await.unwrap();
    let found = "SELECT to_regclass('t'), to_regclass('theirs_pkey'), to_regclass('old')";
    assert_eq!(fixture.db.sql(found), "t|theirs_pkey|");
}

#[tokio::test]
async fn a_materialized_view_that_would_run_a_weaker_roles_function_is_refused() {
    let fixture = Fixture::new(
        "CREATE FUNCTION mine() RETURNS int LANGUAGE sql AS 'SELECT 1'; CREATE VIEW v AS SELECT mine()",
    );
    fixture.db.sql_as_superuser("CREATE MATERIALIZED VIEW m AS TABLE v");
    assert_says(
        fixture.refusal(OWNER, "DROP VIEW v CASCADE").await,
        "mine(), which belongs to owner",
    );
}
