//! Statements that create or alter objects and lose no data.

use super::drops::PARTITIONS;
use super::*;

const OBJECTS: &str = include_str!("objects.sql");
const FILES: &str =
    "SELECT relfilenode FROM pg_class WHERE relkind = 'r' AND oid >= 16384 ORDER BY oid";

/// Runs and undoes each line, as the plain owner and a superuser by turns.
async fn round_trips(fixture: &Fixture, statements: &str) {
    let original = fixture.db.dump();
    let mut sessions = [fixture.session(OWNER).await, fixture.session(SUPERUSER).await];
    for (turn, sql) in statements.trim().lines().map(str::trim).enumerate() {
        let session = &mut sessions[turn % 2];
        let id = fixture.run_on(session, sql).await;
        let report = fixture.recovery.undo(session, &id, UndoOptions::default()).await;
        let notes = report.expect(sql).notes;
        assert!(notes.iter().all(|note| note.ends_with("afresh")), "{sql}: {notes:?}");
        assert_same(&original, &fixture.db.dump(), sql);
    }
}

#[tokio::test]
async fn what_was_created_is_dropped_and_what_was_replaced_returns() {
    round_trips(
        &Fixture::new(OBJECTS),
        "CREATE TABLE made (id serial PRIMARY KEY, person int REFERENCES app.people, feeling app.mood)
         CREATE MATERIALIZED VIEW app.made AS TABLE visits
         SELECT * INTO made FROM visits
         CREATE SCHEMA more CREATE TABLE t (n int) CREATE VIEW v AS TABLE t
         DO $$ BEGIN CREATE TYPE point AS ENUM ('a'); EXCEPTION WHEN duplicate_object THEN END $$
         CREATE UNIQUE INDEX ON visits (note)
         CREATE OR REPLACE FUNCTION app.positive(n int) RETURNS bool IMMUTABLE LANGUAGE sql RETURN true
         CREATE OR REPLACE FUNCTION app.add(a int, b int) RETURNS int LANGUAGE sql RETURN 0
         CREATE OR REPLACE VIEW app.named WITH (security_barrier) AS SELECT id, name FROM app.people WHERE false
         CREATE OR REPLACE TRIGGER pass BEFORE UPDATE ON plain FOR EACH ROW EXECUTE FUNCTION app.pass()
         DROP POLICY some_rows ON plain
         GRANT ALL ON ALL TABLES IN SCHEMA app TO PUBLIC
         REVOKE EXECUTE ON FUNCTION app.add(int, int) FROM pg_monitor
         COMMENT ON TYPE app.mood IS 'other'",
    )
    .await;
}

#[tokio::test]
async fn an_altered_table_is_put_right_without_being_copied_or_made_anew() {
    let fixture = Fixture::new(OBJECTS);
    let files = fixture.db.sql(FILES);
    round_trips(
        &fixture,
        "ALTER TABLE app.people ADD extra int[] NOT NULL DEFAULT '{1,2}' CHECK (extra <> '{}'), ADD other int REFERENCES visits
         ALTER TABLE visits ALTER note SET NOT NULL, ALTER note SET DEFAULT 'x', DROP CONSTRAINT visits_pkey, ADD PRIMARY KEY (person)
         ALTER TABLE app.people DROP CONSTRAINT people_name_key, ALTER feeling SET DEFAULT 'meh', ALTER ticket DROP DEFAULT
         ALTER TABLE plain FORCE ROW LEVEL SECURITY, DISABLE TRIGGER pass, DROP CONSTRAINT plain_n_check
         ALTER TABLE app.people RENAME TO folk
         ALTER TABLE app.people RENAME name TO called
         ALTER TABLE app.people SET SCHEMA public
         ALTER INDEX visits_pkey RENAME TO other
         ALTER SCHEMA app RENAME TO other
         ALTER TYPE app.mood RENAME VALUE 'sad' TO 'blue'
         ALTER FUNCTION app.positive(int) RENAME TO other",
    )
    .await;
    assert_eq!((fixture.db.sql(FILES), fixture.row_files()), (files, Vec::new()));
}

#[tokio::test]
async fn partitions_follow_their_parent_there_and_back() {
    let fixture = Fixture::new(PARTITIONS);
    fixture.db.sql(
        "CREATE INDEX adopted ON early (note); DROP TABLE late_0 CASCADE;
         DELETE FROM marks; ALTER TABLE marks ADD FOREIGN KEY (id, day) REFERENCES events;
         CREATE TABLE loose (a int NOT NULL PRIMARY KEY); CREATE VIEW narrow AS SELECT a FROM loose",
    );
    round_trips(
        &fixture,
        "ALTER TABLE events ADD extra float8 NOT NULL DEFAULT random(), ALTER note SET DEFAULT 'all'
         ALTER TABLE events RENAME note TO remark
         CREATE INDEX ON events (note)
         CREATE TABLE late_0 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 0)
         ALTER TABLE kinds ADD n serial, ADD twice int GENERATED ALWAYS AS (id * 2) STORED
         ALTER TABLE loose DROP CONSTRAINT loose_pkey, ALTER a DROP NOT NULL
         CREATE OR REPLACE VIEW narrow AS SELECT a, 1 AS b FROM loose",
    )
    .await;
}

#[tokio::test]
async fn later_work_on_an_added_column_is_a_conflict() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let id = fixture.run(OWNER, "ALTER TABLE t ADD a int DEFAULT 5").await;
    fixture.db.sql("INSERT INTO t VALUES (2)");
    let dry_run = UndoOptions { dry_run: true, force: false };
    fixture.undo_with(OWNER, &id, dry_run).await.unwrap();
    fixture.db.sql("UPDATE t SET a = NULL WHERE n = 1; CREATE INDEX newer ON t (a)");
    let force = UndoOptions { dry_run: false, force: true };
    assert_says(format!("{:?}", fixture.undo_with(OWNER, &id, force).await), "public.newer");
    fixture.db.sql("DROP INDEX newer");
    assert_says(format!("{:?}", fixture.undo(&id).await), "written to since");
    fixture.undo_with(OWNER, &id, force).await.unwrap();
    assert_eq!(fixture.db.sql("SELECT * FROM t ORDER BY n"), "1\n2");
}

#[tokio::test]
async fn what_undo_would_leave_is_known_beforehand_and_still_runs() {
    let fixture = Fixture::new(
        "CREATE TYPE mood AS ENUM (); CREATE EXTENSION citext;
         CREATE TABLE t (n int) PARTITION BY LIST (n); CREATE TABLE part PARTITION OF t DEFAULT",
    );
    let mut session = fixture.begin(SUPERUSER).await;
    for sql in [
        "ALTER TYPE mood ADD VALUE 'fine'",
        "ALTER TABLE t ALTER n SET NOT NULL",
        "ALTER TABLE t ADD a int, OWNER TO postgres",
        "GRANT SELECT ON pg_authid TO owner",
        "COMMENT ON TYPE citext IS 'mine'",
        "DO $$ BEGIN CREATE TYPE e AS ENUM (); ALTER TABLE t ADD e e; END $$",
    ] {
        let assessment = assess(&mut session, sql).await;
        let coverage = fixture.recovery.assess(&mut session, &[(&assessment).into()]).await;
        assert_says(coverage.unwrap().gaps.concat(), "does not reverse");
        let id = SnapshotId::random().unwrap();
        execute(&mut fixture.recovery.record(&id), &mut session, sql).await.expect(sql);
    }
}

#[tokio::test]
async fn building_an_index_blocks_no_reader_and_spares_what_others_make_meanwhile() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let (id, mut session) = (SnapshotId::random().unwrap(), fixture.begin(OWNER).await);
    let (sql, mut recording) = ("CREATE INDEX mine ON t (n)", fixture.recovery.record(&id));
    let assessment = assess(&mut session, sql).await;
    lock(&mut session, &(&assessment).into()).await.unwrap();
    recording.before(&mut session, &(&assessment).into()).await.unwrap();
    fixture
        .db
        .sql("SET lock_timeout = '5s'; CREATE INDEX theirs ON t (n); ALTER TABLE t ADD b int");
    session.batch(&[sql]).await.unwrap();
    recording.after(&mut session).await.unwrap();
    fixture.db.sql("SET lock_timeout = '5s'; SELECT FROM t FOR SHARE");
    session.batch(&["COMMIT"]).await.unwrap();
    fixture.undo(&id).await.unwrap();
    assert_eq!(
        fixture.db.sql("SELECT *, to_regclass('mine'), to_regclass('theirs') FROM t"),
        "1|||theirs"
    );
}
