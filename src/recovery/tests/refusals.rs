use super::*;

#[tokio::test]
async fn what_cannot_come_back_exactly_is_named_before_approval() {
    let fixture = Fixture::new(
        "CREATE TABLE d (n int); CREATE TABLE heir (own int) INHERITS (d); ALTER TABLE d ADD late int;
         CREATE TYPE pair AS (n int); CREATE TABLE typed OF pair;
         CREATE SCHEMA words; CREATE COLLATION words.mine FROM \"C\";
         CREATE FUNCTION same(int, int) RETURNS bool LANGUAGE sql RETURN true;
         CREATE OPERATOR === (function = same, leftarg = int, rightarg = int);
         CREATE VIEW hen AS SELECT 1 n; CREATE VIEW egg AS TABLE hen; CREATE OR REPLACE VIEW hen AS TABLE egg",
    );
    for (sql, words) in [
        ("DROP TABLE heir", "columns in another order"),
        ("ALTER TABLE d DROP COLUMN n", "columns in another order"),
        ("DROP TYPE pair CASCADE", "public.typed"),
        ("DROP SCHEMA words CASCADE", "collation words.mine"),
        ("DROP FUNCTION same CASCADE", "operator public.==="),
        ("DROP VIEW hen CASCADE", "circular"),
        ("COPY d FROM PROGRAM 'true'", "cannot save what COPY PROGRAM destroys"),
    ] {
        assert_says(fixture.refusal(OWNER, sql).await, words);
    }
}

#[tokio::test]
async fn forced_row_security_gives_a_whole_snapshot_or_none() {
    let fixture = Fixture::new(
        "CREATE TABLE t (n int PRIMARY KEY); CREATE TABLE notes (n int REFERENCES t);
         INSERT INTO t VALUES (1), (2); INSERT INTO notes VALUES (2);
         ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (n = 1)",
    );
    assert_says(fixture.refusal(OWNER, "DROP TABLE t CASCADE").await, "public.t: row security");
    fixture.round_trips(&["DELETE FROM notes", "DROP TABLE notes"]).await;
    let original = fixture.db.dump();
    for sql in ["DROP TABLE t CASCADE", "TRUNCATE t CASCADE"] {
        fixture.undo(&fixture.run(SUPERUSER, sql).await).await.unwrap();
        assert_same(&original, &fixture.db.dump(), sql);
    }
}

#[tokio::test]
async fn an_old_transaction_snapshot_may_delete_but_not_drop_or_truncate() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let mut session = fixture.session(OWNER).await;
    session.batch(&["BEGIN ISOLATION LEVEL REPEATABLE READ", "SELECT 1"]).await.unwrap();
    fixture.db.sql("INSERT INTO t VALUES (2)");
    for sql in ["DROP TABLE t", "TRUNCATE t"] {
        assert_says(fixture.capture(&mut session, sql).await.unwrap_err(), "REPEATABLE READ");
    }
    let id = fixture.capture(&mut session, "DELETE FROM t").await.unwrap();
    execute(&mut fixture.recovery.record(&id), &mut session, "DELETE FROM t").await.unwrap();
    session.batch(&["COMMIT"]).await.unwrap();
    fixture.undo(&id).await.unwrap();
    assert_eq!(fixture.db.sql("SELECT n FROM t ORDER BY n"), "1\n2");
}

#[tokio::test]
async fn a_column_that_an_old_transaction_snapshot_cannot_see_is_not_left_out() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let mut session = fixture.session(OWNER).await;
    session.batch(&["BEGIN ISOLATION LEVEL SERIALIZABLE", "SELECT 1"]).await.unwrap();
    fixture.db.sql("ALTER TABLE t ADD late int DEFAULT 7");
    let refused = fixture.capture(&mut session, "DELETE FROM t").await;
    assert_says(refused.unwrap_err(), "gained a column");
}

#[tokio::test]
async fn a_statement_that_destroys_nothing_runs_and_its_undo_says_so() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    for (sql, words) in [
        ("ALTER TABLE t SET (fillfactor = 50)", "undo does not reverse it"),
        ("DROP TABLE IF EXISTS absent", "no row changed"),
        ("UPDATE t SET n = 2 WHERE n = 0", "no row changed"),
    ] {
        assert_says(fixture.undo(&fixture.run(OWNER, sql).await).await.unwrap_err(), words);
    }
}

#[tokio::test]
async fn a_preview_cannot_be_undone() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let id = fixture.capture(&mut fixture.begin(OWNER).await, "DELETE FROM t").await.unwrap();
    assert_says(fixture.undo(&id).await.unwrap_err(), "has not run");
}
