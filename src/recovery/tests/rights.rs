use super::*;

#[tokio::test]
async fn missing_rights_are_refused_before_approval() {
    create_role("deleter");
    let mut fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n; GRANT DELETE ON t TO deleter");
    assert_says(fixture.refusal("deleter", "DELETE FROM t").await, "deleter may not read it");
    fixture.recovery.undo_role = Some("deleter".into());
    assert_says(fixture.refusal(OWNER, "DELETE FROM t").await, "undo connects as deleter");
    fixture.db.sql_as_superuser("CREATE TABLE theirs (); ALTER TABLE theirs OWNER TO deleter; REVOKE CREATE ON SCHEMA public FROM PUBLIC");
    assert_says(
        fixture.refusal("deleter", "DROP TABLE theirs").await,
        "lacks CREATE on schema public",
    );
}

#[tokio::test]
async fn owners_and_grantors_come_back_even_without_rights_on_the_schema() {
    create_role("tenant");
    create_role("steward");
    let fixture = Fixture::new("CREATE SCHEMA closed; GRANT USAGE ON SCHEMA closed TO steward");
    fixture.db.sql_as_superuser(
        "GRANT tenant, steward TO owner;
         CREATE TABLE closed.t (id serial PRIMARY KEY); INSERT INTO closed.t DEFAULT VALUES;
         ALTER TABLE closed.t OWNER TO tenant;
         GRANT SELECT ON closed.t TO steward WITH GRANT OPTION;
         SET ROLE steward; GRANT SELECT ON closed.t TO PUBLIC",
    );
    fixture.round_trips(&["DROP TABLE closed.t", "UPDATE closed.t SET id = 5"]).await;
}

#[tokio::test]
async fn an_owners_function_never_sees_the_rights_of_the_undoing_superuser() {
    let fixture = Fixture::new(
        "CREATE FUNCTION modest() RETURNS bool LANGUAGE plpgsql AS $$ BEGIN
             BEGIN RESET ROLE; EXCEPTION WHEN insufficient_privilege THEN END;
             IF current_user <> 'owner' AND current_setting('application_name') = 'undo' THEN
                 RAISE 'ran as %', current_user;
             END IF;
             RETURN true;
         END $$;
         CREATE FUNCTION steady(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT public.modest()';
         CREATE DOMAIN checked AS int CHECK (steady(VALUE));
         CREATE TABLE t (n checked CHECK (steady(n)), g bool GENERATED ALWAYS AS (steady(1)) STORED);
         CREATE INDEX ON t (n) WHERE steady(2);
         INSERT INTO t VALUES (1);
         CREATE TYPE wrapped AS (n checked); CREATE DOMAIN list AS int[] CHECK (steady(3));
         CREATE TABLE a AS SELECT 1::checked; CREATE TABLE b AS SELECT '{1}'::checked[];
         CREATE TABLE c AS SELECT '(1)'::wrapped; CREATE TABLE d AS SELECT '{1}'::list;
         CREATE TABLE e (n int, g bool GENERATED ALWAYS AS (steady(n)) STORED);
         CREATE TABLE f (n int CHECK (steady(n))); INSERT INTO e VALUES (1); INSERT INTO f VALUES (1)",
    );
    for sql in ["DROP TABLE t", "UPDATE t SET n = 2", "DROP TABLE a, b, c, d, e, f"] {
        let id = fixture.run(OWNER, sql).await;
        let mut session = fixture.session(SUPERUSER).await;
        session.batch(&["SET application_name = undo"]).await.unwrap();
        fixture.recovery.undo(&mut session, &id, UndoOptions::default()).await.unwrap();
        assert_eq!(fixture.db.sql("TABLE t"), "1|t");
    }
}

#[tokio::test]
async fn a_trigger_deferred_to_the_commit_stops_the_undo() {
    let fixture = Fixture::new(
        "CREATE TABLE queue (n int); CREATE TABLE seen (who text);
         CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN INSERT INTO public.seen VALUES (current_user); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER note AFTER INSERT ON queue INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note();
         CREATE FUNCTION enqueue() RETURNS bool LANGUAGE plpgsql AS
             $$ BEGIN SET CONSTRAINTS ALL DEFERRED; INSERT INTO public.queue VALUES (1); RETURN true; END $$;
         CREATE TABLE t (n int CHECK (enqueue())); INSERT INTO t VALUES (1)",
    );
    let id = fixture.run(OWNER, "DELETE FROM t").await;
    let outcome = fixture.undo_with(SUPERUSER, &id, UndoOptions::default()).await;
    assert_says(outcome.unwrap_err(), "pending trigger events");
    assert_eq!(fixture.db.sql("TABLE seen"), "owner");
}

#[tokio::test]
async fn a_table_that_would_run_a_weaker_roles_function_is_refused() {
    let fixture =
        Fixture::new("CREATE FUNCTION fine(int) RETURNS bool LANGUAGE sql AS 'SELECT true'");
    fixture.db.sql_as_superuser("CREATE TABLE t (n int CHECK (fine(n))); GRANT ALL ON t TO owner");
    assert_says(
        fixture.refusal(OWNER, "DELETE FROM t").await,
        "public.fine(integer), which belongs to owner",
    );
}
