//! Snapshots and undo under settings and extensions that hosted servers have.

use serde_json::Value;

use super::{assert_says, round_trips, run, undo};
use crate::harness::{AGENT, Gateway};
use crate::postgres;

/// A function on the way reports the setting, so the test need not outwait it.
#[test]
fn transaction_timeout_is_off_during_a_snapshot_and_an_undo() {
    let db = postgres::shared().database(
        "CREATE FUNCTION untimed(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
             IF current_setting('row_security') = 'off' AND current_setting('transaction_timeout', true) <> '0' THEN
                 RAISE 'the timeout is on';
             END IF;
             RETURN $1;
         END $$;
         CREATE TABLE t (n int, g int GENERATED ALWAYS AS (untimed(n)) STORED); CREATE TABLE u ();
         CREATE INDEX ON t (n) WHERE n > untimed(0); INSERT INTO t VALUES (1)",
    );
    let has_it = db.cluster.major_version() >= 17;
    if has_it {
        db.sql(&format!("ALTER ROLE owner IN DATABASE {} SET transaction_timeout = '1h'", db.name));
    }
    let gateway = Gateway::start(&db);
    round_trips(&db, &gateway, &["DROP TABLE t, u"]);
    if has_it {
        let sql = "BEGIN; DELETE FROM t; SHOW transaction_timeout; COMMIT";
        let held = crate::snapshot_limits::approved(&gateway, sql);
        assert_says(gateway.psql(AGENT, &[&held.with_token(sql)]).ok(), &["1h"]);
        undo(&gateway, &held, Value::Null).ok();
    }
}

/// TimescaleDB is not installed here. The view stands in for its documented one.
#[test]
fn a_table_with_compressed_timescaledb_chunks_is_refused() {
    let db = postgres::shared().database(
        "CREATE TABLE metrics (n int); CREATE TABLE old () INHERITS (metrics); CREATE TABLE new () INHERITS (metrics);
         INSERT INTO new VALUES (1)",
    );
    db.sql_as_superuser(
        "CREATE SCHEMA timescaledb_information; GRANT USAGE ON SCHEMA timescaledb_information TO PUBLIC;
         CREATE VIEW timescaledb_information.chunks (hypertable_schema, hypertable_name, chunk_schema, chunk_name, is_compressed)
             AS VALUES ('public'::name, 'metrics'::name, 'public'::name, 'old'::name, true), ('public', 'metrics', 'public', 'new', false);
         GRANT SELECT ON timescaledb_information.chunks TO PUBLIC",
    );
    let gateway = Gateway::start(&db);
    for sql in ["TRUNCATE metrics", "DROP TABLE old", "DELETE FROM metrics"] {
        let refusal = gateway.psql(AGENT, &[sql]).refusal();
        assert_eq!(refusal.code, "PH005", "{sql}");
        assert_says(refusal.message, &["public.old", "TimescaleDB"]);
    }
    undo(&gateway, &run(&gateway, "TRUNCATE new"), Value::Null).ok();
}
