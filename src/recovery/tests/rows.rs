use super::drops::PARTITIONS;
use super::*;

const FAMILY: &str = "
    CREATE TABLE parent (id int PRIMARY KEY, rank int UNIQUE);
    CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE);
    CREATE TABLE grandchild (child int REFERENCES child ON DELETE CASCADE);
    CREATE TABLE friend (name text, parent int REFERENCES parent ON DELETE SET NULL ON UPDATE SET NULL);
    COMMENT ON CONSTRAINT child_parent_fkey ON child IS 'kept';
    INSERT INTO parent VALUES (1, 1), (2, 2); INSERT INTO child VALUES (10, 1), (20, 2);
    INSERT INTO grandchild VALUES (10), (10), (20); INSERT INTO friend VALUES ('a', 1), ('a', NULL), ('a', 2)";

#[tokio::test]
async fn cascades_and_set_null_come_back_with_their_parent() {
    let statements =
        ["DELETE FROM parent", "DELETE FROM parent WHERE id = 1", "TRUNCATE parent CASCADE"];
    Fixture::new(FAMILY).round_trips(&statements).await;
}

#[tokio::test]
async fn an_update_of_the_primary_key_is_taken_back() {
    let statements = ["UPDATE parent SET id = id - 1", "UPDATE parent SET rank = rank - 1"];
    Fixture::new(FAMILY).round_trips(&statements).await;
}

#[tokio::test]
async fn duplicate_rows_without_a_key_come_back_in_their_number() {
    let fixture = Fixture::new(
        "CREATE TABLE t (a int, b json); INSERT INTO t VALUES (1, '{}'), (1, '{}'), (2, '{}'), (NULL, NULL), (NULL, NULL)",
    );
    fixture
        .round_trips(&[
            "UPDATE t SET a = 2",
            "DELETE FROM t WHERE a = 1",
            "INSERT INTO t SELECT * FROM t",
        ])
        .await;
}

#[tokio::test]
async fn inserted_rows_are_taken_out_and_overwritten_ones_put_back() {
    let upsert = "INSERT INTO parent VALUES (2, 20), (3, 30) ON CONFLICT (id) DO UPDATE SET rank = excluded.rank";
    Fixture::new(FAMILY).round_trips(&[upsert]).await;
}

#[tokio::test]
async fn restarted_identities_keep_their_ids_and_the_next_insert_works() {
    let fixture = Fixture::new(
        "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n serial, v int,
                         down int GENERATED ALWAYS AS IDENTITY (INCREMENT -1), w int GENERATED ALWAYS AS (v * 2) STORED);
         INSERT INTO t (v) VALUES (1), (2), (3)",
    );
    fixture.round_trips(&["TRUNCATE t RESTART IDENTITY", "UPDATE t SET v = 0"]).await;
    assert_eq!(fixture.db.sql("INSERT INTO t (v) VALUES (4) RETURNING *"), "4|4|4|-4|8");
}

#[tokio::test]
async fn a_sequence_that_has_gone_further_does_not_move_back() {
    let fixture =
        Fixture::new("CREATE TABLE t (id serial PRIMARY KEY); INSERT INTO t DEFAULT VALUES");
    let id = fixture.run(OWNER, "TRUNCATE t").await;
    fixture.db.sql("INSERT INTO t DEFAULT VALUES");
    fixture.undo(&id).await.unwrap();
    assert_eq!(
        fixture.db.sql("INSERT INTO t DEFAULT VALUES; SELECT id FROM t ORDER BY id"),
        "1\n2\n3"
    );
}

#[tokio::test]
async fn each_row_of_a_partitioned_table_comes_back_once() {
    let statements =
        ["TRUNCATE events, early CASCADE", "UPDATE events SET day = day + 7", "DELETE FROM kinds"];
    Fixture::new(PARTITIONS).round_trips(&statements).await;
}

#[tokio::test]
async fn undo_fires_no_triggers_or_rules_and_leaves_them_as_they_were() {
    let fixture = Fixture::new(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1), (2, 2);
         CREATE TABLE audit (what text);
         CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO public.audit VALUES (TG_OP); RETURN NULL; END $$;
         CREATE TRIGGER each_row AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION log();
         CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION log();
         CREATE TRIGGER always AFTER INSERT ON t EXECUTE FUNCTION log();
         ALTER TABLE t ENABLE ALWAYS TRIGGER always;
         CREATE RULE swallow AS ON INSERT TO t DO INSTEAD NOTHING",
    );
    let original = fixture.db.dump();
    for role in [OWNER, SUPERUSER] {
        let id = fixture.run(role, "UPDATE t SET v = 0").await;
        assert_eq!(fixture.db.sql("TABLE audit"), "UPDATE\nUPDATE");
        fixture.undo_with(role, &id, UndoOptions::default()).await.unwrap();
        assert_same(&original, &fixture.db.dump(), role);
    }
}

#[tokio::test]
async fn a_table_of_many_chunks_is_saved_and_restored() {
    let fixture = Fixture::new(
        "CREATE TABLE t AS SELECT n, repeat(md5(n::text), 10) pad FROM generate_series(1, 4000) n;
         INSERT INTO t VALUES (0, repeat('wide', 200000))",
    );
    fixture.round_trips(&["UPDATE t SET n = -n WHERE n % 2 = 0"]).await;
}

#[tokio::test]
async fn the_statements_of_a_message_are_undone_last_first() {
    let fixture = Fixture::new(FAMILY);
    let original = fixture.db.dump();
    let id = SnapshotId::random().unwrap();
    let (mut session, mut recording) = (fixture.begin(OWNER).await, fixture.recovery.record(&id));
    for sql in [
        "UPDATE parent SET id = id + 5",
        "DELETE FROM child WHERE id = 10",
        "DROP TABLE parent CASCADE",
        "DROP TABLE friend",
    ] {
        execute(&mut recording, &mut session, sql).await.unwrap();
    }
    session.batch(&["COMMIT"]).await.unwrap();
    fixture.undo(&id).await.unwrap();
    assert_same(&original, &fixture.db.dump(), "four statements");
}

#[tokio::test]
async fn a_statement_that_was_rolled_back_is_not_undone() {
    let fixture = Fixture::new("CREATE TABLE a AS SELECT 1 n; CREATE TABLE b AS SELECT 2 n");
    let original = fixture.db.dump();
    let id = SnapshotId::random().unwrap();
    let (mut session, mut recording) = (fixture.begin(OWNER).await, fixture.recovery.record(&id));
    execute(&mut recording, &mut session, "DELETE FROM a").await.unwrap();
    session.batch(&["SAVEPOINT s"]).await.unwrap();
    execute(&mut recording, &mut session, "DELETE FROM b").await.unwrap();
    session.batch(&["ROLLBACK TO s"]).await.unwrap();
    assert_says(fixture.undo(&id).await.unwrap_err(), "still open");
    session.batch(&["COMMIT"]).await.unwrap();
    assert_eq!(fixture.undo(&id).await.unwrap().notes, ["DELETE was rolled back"]);
    assert_same(&original, &fixture.db.dump(), "savepoint");
}
