//! Extensions whose code pghold cannot read, or that act outside the database.

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR};
use crate::postgres::{self, PASSWORD};

/// Sends `sql`, which must be held. Returns its request.
#[track_caller]
fn held(gateway: &Gateway, sql: &str) -> Value {
    let refusal = gateway.psql(AGENT, &[sql]).refusal();
    assert_eq!(refusal.code, "PH001", "{sql}: {refusal:?}");
    gateway.get(OPERATOR, &format!("/api/v1/approvals/{}", refusal.approval_id())).ok()
}

#[test]
fn volatile_c_code_of_an_unknown_extension_is_held_without_being_tried() {
    let db = postgres::shared().database("CREATE TABLE t AS SELECT 1 AS n");
    // Two contrib extensions under other names. dblink's code writes on a connection of its own,
    // as pg_background's worker does.
    db.sql_as_superuser(
        "CREATE EXTENSION tcn; CREATE EXTENSION seg;
         UPDATE pg_extension SET extname = 'pg_background' WHERE extname = 'tcn';
         UPDATE pg_extension SET extname = 'unlabelled' WHERE extname = 'seg';
         ALTER FUNCTION seg_cmp VOLATILE; ALTER FUNCTION seg_same VOLATILE;
         CREATE FUNCTION pg_background_submit_v2(text, text) RETURNS text
           LANGUAGE c STRICT AS '$libdir/dblink', 'dblink_exec';
         ALTER EXTENSION pg_background ADD FUNCTION pg_background_submit_v2;
         CREATE FUNCTION loose(text, text) RETURNS text
           LANGUAGE c STRICT AS '$libdir/dblink', 'dblink_exec'",
    );
    let (port, name) = (db.cluster.port, &db.name);
    let arguments = format!(
        "('host=127.0.0.1 port={port} dbname={name} user=owner password={PASSWORD}', 'DELETE FROM t')"
    );
    db.sql(&format!(
        "CREATE TABLE spans AS SELECT '1..2'::seg AS s;
         CREATE VIEW v AS SELECT pg_background_submit_v2{arguments};
         CREATE FUNCTION wrapped() RETURNS text STABLE LANGUAGE plpgsql
           AS $$ BEGIN RETURN pg_background_submit_v2{arguments}; END $$;
         CREATE FUNCTION run(sql text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; END'"
    ));
    let gateway = Gateway::start(&db);
    let call = format!("SELECT pg_background_submit_v2{arguments}");
    for (sql, reason) in [
        (&*call, "from pg_background, an extension that pghold does not know"),
        ("TABLE v", "from pg_background"),
        ("SELECT wrapped()", "from pg_background"),
        (&format!("SELECT loose{arguments}"), "from no extension"),
        (&format!("SELECT run($${call}$$)"), "reach is unknown"),
    ] {
        let request = held(&gateway, sql);
        assert!(request["reasons"].to_string().contains(reason), "{sql}: {request}");
        assert_eq!(request["impact"]["complete"], false, "{sql}");
        assert_eq!(db.sql("SELECT count(*) FROM t"), "1", "{sql}");
    }
    assert_eq!(held(&gateway, &call)["impact"]["recoverable"], false);
    let reads = ["SELECT seg_size(s) FROM spans WHERE s = '1..2' ORDER BY s"];
    assert_eq!(gateway.psql(AGENT, &reads).ok(), "1");

    let harmless = call.replace("DELETE FROM t", "SET jit = off");
    let refusal = gateway.psql(AGENT, &[&harmless]).refusal();
    gateway.approve(refusal.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&refusal.with_token(&harmless)]).ok(), "SET");
}

#[test]
fn reads_that_use_well_known_extensions_are_not_held() {
    let db = postgres::shared().database("");
    let list = include_str!("../../src/risk/builtins/extensions.txt");
    let known: Vec<&str> = list.split("\n\n").nth(1).unwrap().split_whitespace().collect();
    let available = db.sql("SELECT name FROM pg_available_extensions");
    let installable = available.lines().filter(|name| known.contains(name));
    let create = |name| format!("CREATE EXTENSION IF NOT EXISTS \"{name}\" CASCADE;");
    db.sql_as_superuser(&installable.map(create).collect::<String>());
    db.sql_as_superuser("GRANT ALL ON ALL FUNCTIONS IN SCHEMA public TO owner");
    db.sql(
        "CREATE TABLE t (id uuid DEFAULT uuid_generate_v4(), mail citext, path ltree, tags hstore);
         INSERT INTO t (mail, path, tags) VALUES ('Ann', 'a.b', 'k=>v')",
    );
    let gateway = Gateway::start(&db);
    let reads = [
        "SELECT count(*) FROM t WHERE mail = 'ANN' AND path <@ 'a' AND tags ? 'k'",
        "SELECT count(uuid_generate_v4()) * count(uuid_generate_v1mc())",
        "SELECT length(gen_random_bytes(1)), length(crypt('a', gen_salt('md5'))) > 0",
        "SELECT pgp_sym_decrypt(pgp_sym_encrypt('1', 'k'), 'k')",
        "SELECT set_limit(0.5), similarity('a', 'a'), 'word' % 'word', unaccent('é')",
        "SELECT tuple_count FROM pgstattuple('t')",
        "SELECT count(*) FROM normal_rand(1, 0, 1), (SELECT ssl_is_used()) s",
        "SELECT count(*) FROM (SELECT FROM pg_freespace('t') LIMIT 1) f",
    ];
    assert_eq!(gateway.psql(AGENT, &reads).ok(), db.sql(&reads.join(";")));

    let request = held(&gateway, "INSERT INTO t (mail) VALUES ('Bob')");
    assert_eq!(
        json!([request["impact"]["recoverable"], request["impact"]["complete"]]),
        json!([true, true])
    );
}

#[test]
fn a_request_to_another_system_is_held_and_said_not_to_be_undoable() {
    // Stand-ins with the names and the workings of pg_net and RDS's aws_lambda.
    let db = postgres::shared().database(
        "CREATE SCHEMA net; CREATE SCHEMA aws_lambda;
         CREATE TABLE net.http_request_queue (id bigserial, url text);
         CREATE FUNCTION net.http_post(url text) RETURNS bigint LANGUAGE plpgsql AS $$
           DECLARE made bigint;
           BEGIN
             INSERT INTO net.http_request_queue (url) VALUES (url) RETURNING id INTO made;
             RETURN made;
           END $$;
         CREATE FUNCTION aws_lambda.invoke(name text, payload json) RETURNS int
           LANGUAGE sql STABLE AS 'SELECT 200';
         CREATE FUNCTION invoke(name text) RETURNS int LANGUAGE sql AS 'SELECT 1';
         CREATE TABLE orders AS SELECT 1 AS id;
         CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql
           AS $$ BEGIN PERFORM net.http_post('u'); RETURN NULL; END $$;
         CREATE TRIGGER tell AFTER UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION tell()",
    );
    let small_writes = include_str!("../../policies/small-writes.json");
    let gateway = Gateway::with_policy(&db, serde_json::from_str(small_writes).unwrap());
    let post = "SELECT net.http_post('u')";
    for sql in [
        post,
        "SELECT * FROM aws_lambda.invoke('f', '{}')",
        "INSERT INTO net.http_request_queue (url) VALUES ('u')",
        "UPDATE orders SET id = 2 WHERE id = 1",
    ] {
        let request = held(&gateway, sql);
        assert!(request["reasons"].to_string().contains("cannot be undone"), "{sql}: {request}");
        let impact = &request["impact"];
        assert_eq!(json!([impact["recoverable"], impact["complete"]]), json!([false, true]));
    }
    let queued = "SELECT count(*) FROM net.http_request_queue";
    assert_eq!(gateway.psql(AGENT, &[queued, "SELECT invoke('f')"]).ok(), "0\n1");

    let refusal = gateway.psql(AGENT, &[post]).refusal();
    gateway.approve(refusal.approval_id());
    assert_eq!(gateway.psql(AGENT, &[&refusal.with_token(post), queued]).ok(), "1\n1");
}
