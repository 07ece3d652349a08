//! What only Postgres has: other nodes, a move from SQLite, and a planner.

use crate::store::change::Batch;
use crate::store::data_folder::DataFolder;
use crate::store::error::StoreError;
use crate::store::interface::Store;
use crate::store::tables::audit::search::Query;
use crate::store::tables::db::Access;
use crate::store::tables::sql_store::SqlStore;
use crate::store::tests::{at, event, events, pending, trail_filters, trail_row};
use crate::test_postgres::{Database, shared};
use crate::upstream::Upstream;

fn url(database: &Database) -> Upstream {
    Upstream::parse(&database.url("owner")).unwrap()
}

async fn node(database: &Database<'_>, name: &str) -> Result<SqlStore, StoreError> {
    SqlStore::postgres(&url(database), Some(name), None).await
}

#[tokio::test]
async fn a_node_hears_every_event_in_order_though_it_loses_its_connection() {
    let database = shared().database("");
    let (a, b) = tokio::try_join!(node(&database, "a"), node(&database, "b")).unwrap();
    let (mut heard, approval) = (b.changes(), pending("a"));
    a.insert(&approval, None, event("0")).await.unwrap();
    database.sql(
        "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_database d ON d.oid = database
         WHERE locktype = 'advisory' AND datname = current_database()",
    );
    for (store, name) in [(&a, "1"), (&b, "2"), (&a, "3")] {
        store.save(Batch { events: vec![event(name)], ..Batch::default() }).await.unwrap();
    }
    for expected in [("0", false), ("1", false), ("2", true), ("3", false)] {
        let change = heard.recv().await.unwrap();
        assert_eq!((&*change.entry.event, change.local), expected);
    }
    assert!(a.is_running("b").await.unwrap() && !a.is_running("c").await.unwrap());
    assert!(node(&database, "b").await.err().unwrap().0.contains("never a copy"));
    drop(b);
    node(&database, "b").await.unwrap();
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let database = shared().database("");
    SqlStore::visit(&url(&database)).await.unwrap();
    database.sql("UPDATE pghold.format SET version = 99");
    assert!(
        node(&database, "a").await.err().unwrap().0.contains("a newer pghold wrote it (format 99")
    );
}

#[tokio::test]
async fn a_move_carries_every_column_once_and_the_folder_remembers() {
    let (database, folder) = (shared().database(""), tempfile::tempdir().unwrap());
    let (home, url) = (DataFolder::take(folder.path()).unwrap(), url(&database));
    let own = home.open_sqlite().unwrap();
    for number in 0..70 {
        own.insert(&pending("a\0"), None, event(&number.to_string())).await.unwrap();
    }
    let before = (events(&own).await, own.pending("default", at(0)).await.unwrap());
    let head = own.verify("default", None).await.unwrap().head;
    drop(own);
    assert!(home.open_postgres(&url, "a", "db:5432").await.err().unwrap().0.contains("state move"));

    let (copied, kept) = home.move_to(&url, "a").await.unwrap();
    assert_eq!((copied.approvals, copied.audit_entries), (70, 70));
    assert!(home.open_sqlite().err().unwrap().0.contains("give --state"));
    let moved = home.open_postgres(&url, "a", "db:5432").await.unwrap();
    let after = (events(&moved).await, moved.pending("default", at(0)).await.unwrap());
    assert_eq!(format!("{after:?}"), format!("{before:?}"));
    assert_eq!(moved.verify("default", Some(head)).await.unwrap().problem, None);
    let unset = "SELECT count(*) FROM pghold.approvals WHERE execution IS NULL OR has_snapshot = 0";
    assert_eq!(database.sql(unset), "0");

    std::fs::rename(kept, folder.path().join("state.db")).unwrap();
    assert!(home.move_to(&url, "a").await.unwrap_err().0.contains("in use already"));
    assert_eq!(events(&moved).await.len(), 70);
}

#[tokio::test]
async fn among_many_rows_each_filtered_page_comes_from_an_index() {
    let database = shared().database("");
    let store = SqlStore::visit(&url(&database)).await.unwrap();
    store.append((0..110).map(|n| trail_row(n, 1)).collect(), u64::MAX).await.unwrap();
    database.sql(
        "INSERT INTO pghold.audit (class, workspace, agent_id, event, status, operation,
                                   approval_id, first_at, last_at, count, payload)
         SELECT class, workspace, agent_id, event, status, operation, approval_id,
                first_at + n * 1e10, last_at + n * 1e10, 100, payload
         FROM pghold.audit, generate_series(1, 1000) n WHERE agent_id <> 'rare';
         ANALYZE pghold.audit",
    );
    for (filter, ..) in trail_filters() {
        let plan = store.engine.run(Access::Search, move |db| {
            let Query { sql, values } = Query::page(db, &filter)?;
            db.column::<String>(&format!("EXPLAIN DECLARE c NO SCROLL CURSOR FOR {sql}"), &values)
        });
        let plan = plan.await.unwrap().join("\n");
        assert!(plan.starts_with("Index Scan Backward"), "{plan}");
    }
}
