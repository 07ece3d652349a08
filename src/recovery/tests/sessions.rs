use super::*;

const AWKWARD: &str = r#"
    CREATE TYPE pair AS (a int, b text);
    CREATE TABLE t (n int, f float8, r real, d date DEFAULT '2001-02-03', z timestamptz, i interval, b bytea, m money,
                    c char(4), ok bool, ip inet, p pair, list text[], j json, bits bit(3), s text DEFAULT 'a\é');
    INSERT INTO t VALUES (1, 0.1::float8 + 0.2, 1.2345678, '2001-02-03', '2001-02-03 04:05:06.789+02', '-1 day +2:03:04',
                          '\x00ff', 12.5, 'a', true, '10.0.0.1', '(,)', '{NULL,"NULL"," "}', '{"a":  1}', '101', 'é, "☃"');
    INSERT INTO t (n, f, s) VALUES (2, '-0', '');
    CREATE TABLE narrow (n int); INSERT INTO narrow VALUES (1), (NULL);
    CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES;
    CREATE TABLE empty (n int)"#;

const STATE: &str =
    "SELECT concat((SELECT string_agg(setting, ',' ORDER BY name) FROM pg_catalog.pg_settings),
    (SELECT count(*) FROM pg_catalog.pg_locks WHERE pid = pg_backend_pid()
     AND relation OPERATOR(pg_catalog.=) 'public.t'::regclass))";

#[tokio::test]
async fn the_agents_settings_and_names_neither_change_the_snapshot_nor_are_changed() {
    let fixture = Fixture::new(AWKWARD);
    fixture.db.sql(
        "CREATE SCHEMA trap;
         CREATE FUNCTION trap.format_type(oid, int) RETURNS text LANGUAGE sql AS $$ SELECT 'text' $$;
         CREATE FUNCTION trap.never(oid, oid) RETURNS bool LANGUAGE sql AS 'SELECT false';
         CREATE OPERATOR trap.= (LEFTARG = oid, RIGHTARG = oid, FUNCTION = trap.never)",
    );
    let original = fixture.db.dump();
    for sql in ["DROP TABLE t", "UPDATE t SET n = 0"] {
        let mut session = fixture.begin(OWNER).await;
        let settings = "SET extra_float_digits = -3; SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard;
            SET TimeZone = 'Asia/Kolkata'; SET bytea_output = escape; SET standard_conforming_strings = off;
            SET quote_all_identifiers = on; SET LOCAL lock_timeout = '7min';
            CREATE TEMP TABLE pg_attribute (); SET search_path = trap, public, pg_catalog";
        session.batch(&[settings]).await.unwrap();
        let assessment = assess(&mut session, sql).await;
        let before = session.query(STATE, &[]).await.unwrap();
        let id = SnapshotId::random().unwrap();
        fixture.recovery.capture(&mut session, &id, &[(&assessment).into()]).await.unwrap();
        assert_eq!(session.query(STATE, &[]).await.unwrap(), before);
        execute(&mut fixture.recovery.record(&id), &mut session, sql).await.unwrap();
        assert_eq!(
            session.query("SHOW lock_timeout", &[]).await.unwrap(),
            [[Some("7min".to_owned())]]
        );
        session.batch(&["COMMIT"]).await.unwrap();
        fixture.undo_with(SUPERUSER, &id, UndoOptions::default()).await.unwrap();
        assert_same(&original, &fixture.db.dump(), sql);
    }
}

#[tokio::test]
async fn tables_previewed_together_get_the_files_that_each_would_get_alone() {
    let fixture = Fixture::new(AWKWARD);
    let sql = "TRUNCATE t, narrow, bare, empty";
    let contents = || {
        let mut all: Vec<_> =
            fixture.row_files().iter().map(|path| std::fs::read(path).unwrap()).collect();
        all.sort();
        all
    };
    let (id, mut session) = (SnapshotId::random().unwrap(), fixture.begin(OWNER).await);
    let assessment = assess(&mut session, sql).await;
    let saved =
        fixture.recovery.capture(&mut session, &id, &[(&assessment).into()]).await.unwrap().counts;
    assert_eq!(saved.iter().map(|table| table.rows).collect::<Vec<_>>(), [2, 2, 1, 0]);
    let together = contents();
    execute(&mut fixture.recovery.record(&id), &mut session, sql).await.unwrap();
    assert_eq!(contents(), together);
}

#[tokio::test]
async fn the_recording_holds_writes_made_during_the_wait_and_the_agents_own() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let mut session = fixture.begin(OWNER).await;
    let id = fixture.capture(&mut session, "DROP TABLE t").await.unwrap();
    fixture.db.sql("INSERT INTO t VALUES (2)");
    session.batch(&["INSERT INTO t VALUES (3)"]).await.unwrap();
    execute(&mut fixture.recovery.record(&id), &mut session, "DROP TABLE t").await.unwrap();
    session.batch(&["COMMIT"]).await.unwrap();
    fixture.undo(&id).await.unwrap();
    assert_eq!(fixture.db.sql("TABLE t"), "1\n2\n3");
}

#[tokio::test]
async fn a_lock_keeps_writers_out_of_every_table_that_will_change() {
    let fixture = Fixture::new(
        "CREATE TABLE t (n int PRIMARY KEY); CREATE TABLE child (n int REFERENCES t ON DELETE CASCADE)",
    );
    let mut session = fixture.begin(OWNER).await;
    let assessment = assess(&mut session, "DELETE FROM t").await;
    lock(&mut session, &(&assessment).into()).await.unwrap();
    let mut other = fixture.begin(OWNER).await;
    other.batch(&["TABLE child"]).await.unwrap();
    assert_says(
        other.batch(&["LOCK child IN ROW EXCLUSIVE MODE NOWAIT"]).await.unwrap_err(),
        "could not obtain lock",
    );
}

#[tokio::test]
async fn temporary_tables_and_views_are_left_out() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let original = fixture.db.dump();
    let (id, mut session) = (SnapshotId::random().unwrap(), fixture.begin(OWNER).await);
    session
        .batch(&["CREATE TEMP TABLE scratch AS TABLE t", "CREATE TEMP VIEW peek AS TABLE t"])
        .await
        .unwrap();
    execute(&mut fixture.recovery.record(&id), &mut session, "DROP TABLE t, scratch CASCADE")
        .await
        .unwrap();
    session.batch(&["COMMIT"]).await.unwrap();
    assert_eq!(fixture.undo(&id).await.unwrap().tables.len(), 1);
    assert_same(&original, &fixture.db.dump(), "temporary");
}

#[tokio::test]
async fn another_client_encoding_loses_no_character() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 'é☃' s");
    let (id, mut session) = (SnapshotId::random().unwrap(), fixture.begin(OWNER).await);
    session.batch(&["SET client_encoding = LATIN1"]).await.unwrap();
    execute(&mut fixture.recovery.record(&id), &mut session, "DROP TABLE t").await.unwrap();
    session.batch(&["COMMIT"]).await.unwrap();
    fixture.undo(&id).await.unwrap();
    assert_eq!(fixture.db.sql("SELECT encode(convert_to(s, 'UTF8'), 'hex') FROM t"), "c3a9e29883");
}

/// Behind a transaction pooler, the next client gets the same backend.
#[tokio::test]
async fn nothing_that_recovery_sets_outlives_its_transaction() {
    const LEFT: &str = "SELECT concat_ws(' ',
        (SELECT md5(string_agg(setting, ',' ORDER BY name)) FROM pg_settings), current_user,
        (SELECT count(*) FROM pg_depend WHERE refobjid = pg_my_temp_schema()),
        (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_cursors WHERE name <> ''),
        (SELECT count(*) FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'))";
    let fixture = Fixture::new(
        "CREATE FUNCTION fine(int) RETURNS bool LANGUAGE sql RETURN true;
         CREATE TABLE t (id int PRIMARY KEY CHECK (fine(id)), a int, b int);
         CREATE MATERIALIZED VIEW m AS SELECT id FROM t; INSERT INTO t VALUES (1, 1, 1), (2, 2, 2)",
    );
    let (progress, wanted) = (Progress::default(), CopyOptions::default());
    for (role, force) in [(OWNER, false), (SUPERUSER, true)] {
        let mut session = fixture.session(role).await;
        // Loading a language adds its settings.
        session.batch(&["DO 'BEGIN END'"]).await.unwrap();
        let before = session.query(LEFT, &[]).await.unwrap();
        for sql in ["UPDATE t SET a = 0", "ALTER TABLE t DROP b", "DROP TABLE t CASCADE"] {
            let id = fixture.run_on(&mut session, sql).await;
            fixture.recovery.trial(&mut session, &id, &progress).await.unwrap();
            fixture.recovery.restore(&mut session, &id, &wanted, &progress).await.unwrap();
            fixture.db.sql("DROP TABLE t_recovered");
            let (options, safety) =
                (UndoOptions { dry_run: false, force }, SnapshotId::random().unwrap());
            let (ids, safety) = ([id], force.then_some(&safety));
            let prepared =
                fixture.recovery.prepare_undo(&mut session, &ids, options, safety, &progress);
            prepared.await.unwrap().finish(&mut session).await.unwrap();
            assert_eq!(session.query(LEFT, &[]).await.unwrap(), before, "{sql} as {role}");
        }
    }
}
