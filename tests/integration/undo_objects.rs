//! Undo of dynamic SQL, and of objects other than tables, through the gateway.

use crate::harness::{AGENT, Gateway};
use crate::postgres::{self, Database};

pub const APP: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'fine');
    CREATE FUNCTION shout(text) RETURNS text IMMUTABLE LANGUAGE sql RETURN upper($1);
    CREATE SCHEMA auth;
    CREATE TABLE auth.users (id serial PRIMARY KEY, email text UNIQUE);
    CREATE TABLE posts (id serial PRIMARY KEY, feeling mood, author int REFERENCES auth.users, body text);
    CREATE INDEX ON posts (shout(body));
    CREATE VIEW feed AS SELECT feeling, shout(body) FROM posts;
    CREATE POLICY own ON posts USING (author = 1);
    GRANT SELECT ON feed TO PUBLIC;
    INSERT INTO auth.users (email) VALUES ('a@x'), ('b@x');
    INSERT INTO posts (feeling, author, body) VALUES ('fine', 1, 'hello'), ('sad', 2, NULL)";

pub const RESET: &str = "DO $$ DECLARE item record; BEGIN
    FOR item IN SELECT oid::regprocedure AS name FROM pg_proc WHERE pronamespace = 'public'::regnamespace LOOP
        EXECUTE format('DROP ROUTINE IF EXISTS %s CASCADE', item.name);
    END LOOP;
    FOR item IN SELECT tablename FROM pg_tables WHERE schemaname = 'public' LOOP
        EXECUTE format('DROP TABLE IF EXISTS %I CASCADE', item.tablename);
    END LOOP;
    FOR item IN SELECT tablename FROM pg_tables WHERE schemaname = 'auth' LOOP
        EXECUTE format('TRUNCATE auth.%I RESTART IDENTITY CASCADE', item.tablename);
    END LOOP;
    FOR item IN SELECT typname FROM pg_type WHERE typnamespace = 'public'::regnamespace AND typtype = 'e' LOOP
        EXECUTE format('DROP TYPE %I CASCADE', item.typname);
    END LOOP;
END $$";

fn round_trip(db: &Database, gateway: &Gateway, sql: &str) {
    let before = db.dump();
    let held = gateway.psql(AGENT, &[sql]).refusal();
    assert_eq!(held.code, "PH001", "{sql}: {}", held.message);
    gateway.approve(held.approval_id());
    gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
    assert_ne!(db.dump(), before, "{sql}");
    gateway.run(&["undo", held.approval_id()]).ok();
    assert_eq!(db.dump(), before, "{sql}");
}

#[test]
fn sequences_that_dynamic_sql_restarted_go_on_where_they_were() {
    let db = postgres::shared().database(APP);
    round_trip(&db, &Gateway::start(&db), RESET);
    assert_eq!(db.sql("INSERT INTO auth.users DEFAULT VALUES RETURNING id"), "3");
}

#[test]
fn types_and_columns_come_back_in_their_places() {
    let db = postgres::shared().database(APP);
    let gateway = Gateway::start(&db);
    for sql in [
        "DROP TYPE mood CASCADE",
        "ALTER TABLE posts DROP COLUMN author CASCADE",
        "DO $$ BEGIN DROP TABLE posts CASCADE; CREATE TABLE posts (other int); END $$",
    ] {
        round_trip(&db, &gateway, sql);
    }
}

#[test]
fn dynamic_sql_that_cannot_be_reversed_does_not_commit() {
    let db = postgres::shared().database(&format!("{APP}; CREATE COLLATION mine FROM \"C\""));
    let (gateway, before) = (Gateway::start(&db), db.dump());
    let sql = "DO $$ BEGIN EXECUTE reverse('stsop ETACNURT'); EXECUTE reverse('enim NOITALLOC PORD'); END $$";
    let held = gateway.psql(AGENT, &[sql]).refusal();
    gateway.approve(held.approval_id());
    let refusal = gateway.psql(AGENT, &[&held.with_token(sql)]).refusal();
    assert_eq!(refusal.code, "PH005");
    assert!(refusal.message.contains("collation public.mine"), "{}", refusal.message);
    assert_eq!(db.dump(), before);
}
