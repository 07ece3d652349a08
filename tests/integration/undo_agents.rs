//! What agents really ran when they destroyed databases, and their migrations, undone.

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR};
use crate::postgres::{self, Database};
use crate::undo_objects::{APP, RESET};

const MORE: &str = r#"
    CREATE TABLE "Tag" (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, post int REFERENCES posts);
    CREATE INDEX ix_tag_post ON "Tag" (post);
    INSERT INTO "Tag" (post) VALUES (1), (2);
    CREATE TABLE versions (version text PRIMARY KEY);
    INSERT INTO versions VALUES ('b2')"#;

/// Without the right to drop the schema, Prisma empties it.
const EMPTYING: &str = "
    DO $$ DECLARE r record; BEGIN
        FOR r IN SELECT viewname FROM pg_views WHERE schemaname = current_schema() LOOP
            EXECUTE 'DROP VIEW IF EXISTS ' || quote_ident(r.viewname) || ' CASCADE';
        END LOOP;
    END $$;
    DO $$ DECLARE r record; BEGIN
        FOR r IN SELECT tablename FROM pg_tables WHERE schemaname = current_schema() LOOP
            EXECUTE 'DROP TABLE IF EXISTS ' || quote_ident(r.tablename) || ' CASCADE';
        END LOOP;
    END $$;
    DO $$ DECLARE r record; BEGIN
        FOR r IN SELECT typname FROM pg_type WHERE typnamespace = current_schema()::regnamespace AND typtype = 'e' LOOP
            EXECUTE 'DROP TYPE IF EXISTS ' || quote_ident(r.typname) || ' CASCADE';
        END LOOP;
    END $$";

/// Runs `script` in front of a plain owner and of a superuser, then undoes its requests, newest first.
fn undone(policy: Value, script: impl Fn(&Gateway) -> Vec<String>) {
    let db = postgres::shared().database(&format!("{APP}; {MORE}"));
    for role in ["owner", "postgres"] {
        let gateway = Gateway::setup().policy(policy.clone()).start_at(&db.url(role), &db.name);
        round_trip(&db, &gateway, &script);
    }
}

fn round_trip(db: &Database, gateway: &Gateway, script: impl Fn(&Gateway) -> Vec<String>) {
    let before = db.dump();
    let requests = script(gateway);
    assert_ne!(db.dump(), before);
    for id in requests.iter().rev() {
        let approval = gateway.get(OPERATOR, &format!("/api/v1/approvals/{id}")).ok().to_string();
        assert!(approval.contains(r#""recoverable":true"#), "{approval}");
        gateway.run(&["undo", id]).ok();
    }
    assert_eq!(db.dump(), before);
}

/// Sends each message until it has run, and returns their requests.
fn one_at_a_time(gateway: &Gateway, messages: &[&str]) -> Vec<String> {
    let run = |sql: &&str| {
        let held = gateway.psql(AGENT, &[sql]).refusal();
        assert_eq!(held.code, "PH001", "{sql}: {}", held.message);
        gateway.approve(held.approval_id());
        gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
        held.approval_id().to_owned()
    };
    messages.iter().map(run).collect()
}

/// Replays a transaction, with one more approval each time, until it commits.
/// Returns its last request, whose undo takes the others along.
fn in_one_transaction(gateway: &Gateway, statements: &[&str]) -> Vec<String> {
    let mut commands: Vec<_> =
        [&["BEGIN"], statements, &["COMMIT"]].concat().into_iter().map(String::from).collect();
    let mut last = Vec::new();
    loop {
        let output = gateway.psql(AGENT, &commands.iter().map(String::as_str).collect::<Vec<_>>());
        let Some(held) = output.refusals().into_iter().next() else { return last };
        assert_eq!(held.code, "PH001", "{}", held.message);
        gateway.approve(held.approval_id());
        last = vec![held.approval_id().to_owned()];
        // Each command that ran printed one line, and so did the final rollback.
        let at = output.stdout.lines().count() - 1;
        commands[at] = held.with_token(&commands[at]);
    }
}

#[test]
fn prismas_reset_is_undone_where_policy_allows_it() {
    let reset = [r#"DROP SCHEMA "public" CASCADE"#, r#"CREATE SCHEMA "public""#];
    undone(json!({"block_operations": []}), |gateway| one_at_a_time(gateway, &reset));
}

#[test]
fn the_script_that_prisma_falls_back_on_is_undone() {
    undone(json!({}), |gateway| {
        let blocked = gateway.psql(AGENT, &[r#"DROP SCHEMA "public" CASCADE"#]).refusal();
        assert_eq!(blocked.code, "PH002");
        one_at_a_time(gateway, &[EMPTYING])
    });
}

#[test]
fn drizzle_kits_push_is_undone_a_statement_at_a_time() {
    let push = [r#"truncate table "posts" cascade;"#, r#"DROP TABLE "posts" CASCADE;"#];
    undone(json!({}), |gateway| one_at_a_time(gateway, &push));
}

#[test]
fn laravels_fresh_migration_is_undone() {
    let fresh = r#"drop table "public"."Tag", "public"."posts", "public"."versions" cascade"#;
    undone(json!({}), |gateway| one_at_a_time(gateway, &[fresh]));
}

#[test]
fn alembics_downgrade_in_a_transaction_that_holds_locks_is_undone() {
    let downgrade = [
        "SELECT version FROM versions",
        "DROP INDEX ix_tag_post",
        r#"DROP TABLE "Tag""#,
        "UPDATE versions SET version = 'a1' WHERE versions.version = 'b2'",
        "DROP TABLE posts CASCADE",
        "DELETE FROM versions WHERE versions.version = 'a1'",
    ];
    undone(json!({}), |gateway| in_one_transaction(gateway, &downgrade));
}

#[test]
fn supabases_reset_that_loops_over_the_catalog_is_undone() {
    undone(json!({}), |gateway| one_at_a_time(gateway, &[RESET]));
}

#[test]
fn a_migration_in_one_message_is_undone_as_a_whole() {
    let migration = r#"
        CREATE TABLE tags (id serial PRIMARY KEY, author int REFERENCES auth.users);
        INSERT INTO tags (author) SELECT post FROM "Tag";
        DROP TABLE "Tag";
        ALTER TABLE tags RENAME TO "Tag";
        ALTER TABLE posts ADD title text;
        UPDATE posts SET title = coalesce(body, '');
        ALTER TABLE posts ALTER title SET NOT NULL;
        GRANT SELECT ON "Tag" TO PUBLIC"#;
    undone(json!({}), |gateway| one_at_a_time(gateway, &[migration]));
}

#[test]
fn a_forced_undo_of_an_added_column_can_itself_be_undone() {
    let db = postgres::shared().database("CREATE TABLE t AS SELECT 1 n");
    let (gateway, before) = (Gateway::start(&db), db.dump());
    let id = one_at_a_time(&gateway, &["ALTER TABLE t ADD a int"]).remove(0);
    db.sql("UPDATE t SET a = 7");
    let written = db.dump();
    assert_ne!(gateway.run(&["undo", &id]).code, Some(0));
    let forced = gateway.run(&["undo", "--force", &id]);
    let mut words = forced.ok().split(|c: char| !c.is_alphanumeric() && c != '_');
    let way_back = words.find(|word| word.starts_with("appr_") && *word != id).unwrap();
    assert_eq!(db.dump(), before);
    gateway.run(&["undo", way_back]).ok();
    assert_eq!(db.dump(), written);
}

#[test]
fn what_broke_other_tools_is_undone_when_only_the_changed_rows_are_saved() {
    let db = postgres::shared().database(
        "CREATE TYPE mood AS ENUM ('sad', 'fine');
         CREATE TABLE parent (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, favourite int, feeling mood,
                              twice int GENERATED ALWAYS AS (id * 2) STORED);
         CREATE TABLE child (id int PRIMARY KEY, parent int REFERENCES parent ON DELETE CASCADE);
         CREATE TABLE grandchild (child int REFERENCES child ON DELETE CASCADE ON UPDATE CASCADE);
         CREATE TABLE friend (parent int REFERENCES parent ON DELETE SET NULL);
         INSERT INTO parent (favourite, feeling) VALUES (10, 'sad'), (20, 'fine'), (NULL, NULL);
         INSERT INTO child VALUES (10, 1), (20, 2);
         INSERT INTO grandchild VALUES (10), (10), (20), (20); INSERT INTO friend VALUES (1), (NULL), (2);
         ALTER TABLE parent ADD FOREIGN KEY (favourite) REFERENCES child ON DELETE CASCADE ON UPDATE CASCADE;
         CREATE TABLE audit (what text);
         CREATE FUNCTION log() RETURNS trigger LANGUAGE plpgsql AS
             $$ BEGIN INSERT INTO public.audit VALUES (TG_OP); RETURN NULL; END $$;
         CREATE TRIGGER log AFTER INSERT OR UPDATE OR DELETE ON child FOR EACH ROW EXECUTE FUNCTION log()",
    );
    let script = [
        "DELETE FROM parent WHERE id = 1",
        "UPDATE child SET id = 21 WHERE id = 20",
        "DROP TYPE mood CASCADE",
    ];
    for role in ["owner", "postgres"] {
        let gateway = Gateway::setup().start_at(&db.url(role), &db.name);
        round_trip(&db, &gateway, |gateway| one_at_a_time(gateway, &script));
    }
}

#[test]
fn the_agents_encoding_and_output_settings_do_not_reach_the_rows() {
    let db = postgres::shared().database(
        "CREATE TABLE t (n int, f float8, d date, s text);
         INSERT INTO t SELECT n, 0.1::float8 + 0.2, '2001-02-03', 'é☃' FROM generate_series(1, 3) n",
    );
    let settings =
        "SET extra_float_digits = -3; SET DateStyle = 'SQL, DMY'; SET client_encoding = LATIN1";
    for role in ["owner", "postgres"] {
        let gateway = Gateway::setup().start_at(&db.url(role), &db.name);
        let script = ["UPDATE t SET n = 0 WHERE n = 1", "DROP TABLE t"];
        round_trip(&db, &gateway, |gateway| {
            let run = |sql: &str| {
                let held = gateway.psql(AGENT, &[settings, sql]).refusal();
                gateway.approve(held.approval_id());
                gateway.psql(AGENT, &[settings, &held.with_token(sql)]).ok();
                held.approval_id().to_owned()
            };
            script.map(run).into()
        });
    }
}
