//! The whole way, on a schema with citext, pgvector, triggers and functions.

use super::{ask, assert_same, promise, run, run_script};
use crate::harness::{AGENT, Gateway};
use crate::postgres::{self, Database};

/// Every view's name and rows.
fn answers(db: &Database) -> Vec<(String, String)> {
    let views = "SELECT oid::regclass FROM pg_class WHERE relkind IN ('v', 'm') AND oid >= 16384 ORDER BY relname";
    let rows =
        |view: &str| (view.to_owned(), db.sql(&format!("SELECT v::text FROM {view} v ORDER BY 1")));
    db.sql(views).lines().map(rows).collect()
}

#[test]
fn a_dropped_table_goes_from_request_to_undo_and_every_view_answers_as_before() {
    let db = postgres::with_pgvector().database("");
    db.sql_as_superuser("CREATE EXTENSION vector");
    db.sql(include_str!("pgvector.sql"));
    let (gateway, dump, before) = (Gateway::start(&db), db.dump(), answers(&db));
    assert!(before.len() == 6 && before.iter().all(|(_, rows)| !rows.is_empty()), "{before:?}");

    let sql = "DROP TABLE articles CASCADE";
    let held = ask(&gateway, sql);
    let (recoverable, reasons) = promise(&gateway, &held);
    assert!(recoverable && !reasons.contains("could not"), "{reasons}");
    gateway.run(&["approve", held.approval_id()]).ok();
    gateway.psql(AGENT, &[&held.with_token(sql)]).ok();
    assert_eq!(answers(&db), []);

    assert!(!gateway.run(&["undo", held.approval_id()]).ok().contains("Warning"));
    assert_eq!(answers(&db), before);
    assert_same(&dump, &db.dump(), "undo");

    run_script(&db, &gateway, &run(&gateway, sql));
    assert_eq!(answers(&db), before);
    assert_same(&dump, &db.dump(), "restore.sql");

    // The trigger still ignores a change of case, and sees a change of vector.
    let revise =
        |change| db.sql(&format!("UPDATE articles SET {change} WHERE id = 1 RETURNING revision"));
    assert_eq!([revise("topic = 'BILLING'"), revise("embedding = '[1,1,1]'")], ["1", "2"]);
}
