//! A file of an earlier format opens whole.

use rusqlite::Connection;

use super::file;
use crate::store::document::Search;
use crate::store::interface::{Listing, Selection, Store};
use crate::store::records::agents::Suspension;
use crate::store::records::approval::{Execution, Status};
use crate::store::tables::sql_store::SqlStore;
use crate::store::tests::{agent, everything};
use crate::store::time::from_nanos;

#[tokio::test]
async fn approvals_a_quarantine_and_the_audit_of_format_2_are_all_there() {
    let folder = tempfile::tempdir().unwrap();
    let old = Connection::open(folder.path().join(file::DATABASE)).unwrap();
    let [first, second] = [include_str!("format_1.sql"), include_str!("format_2.sql")];
    let rows = include_str!("format_2_sample.sql");
    old.execute_batch(&format!("{first} {second} {rows} PRAGMA user_version = 2")).unwrap();
    let number = |sql| old.query_row(sql, [], |row| row.get::<_, i64>(0)).unwrap();
    let until = from_nanos(number("SELECT until FROM quarantines"));
    let entries = number("SELECT sum(count) FROM audit");
    drop(old);

    let store: &dyn Store = &SqlStore::in_folder(folder.path()).unwrap();
    let all = Listing { workspace: "default".into(), ..Listing::default() };
    let all = store.select(Selection::Matching(all), 0, 10).await.unwrap();
    let [pending, denied, ran] = &all[..] else { panic!("{all:?}") };
    assert_eq!((pending.status, denied.status), (Status::Pending, Status::Denied));
    assert_eq!(store.find(pending.token()).await.unwrap().unwrap().id, pending.id);
    let (owner, now) = (agent("owner"), pending.created_at);
    let standing =
        store.standing(&owner, None, "shop", &denied.request.fingerprint, now).await.unwrap();
    assert_eq!(standing.unwrap().note.unwrap(), "no");
    let together = store.select(Selection::Transaction(owner, ran.xid.unwrap()), 0, 10).await;
    assert_eq!(together.unwrap()[0].execution, Execution::Committed);

    let level = Some(ran.request.risk_level);
    let (workspace, operation) = ("default".to_owned(), Some(ran.request.operation.clone()));
    for selection in [
        Selection::ExecutedSince(agent("owner"), ran.executed_at.unwrap()),
        Selection::Matching(Listing {
            workspace: workspace.clone(),
            operation,
            risk_level: level,
            ..Listing::default()
        }),
        Selection::WithSnapshot { workspace, agent_id: None },
    ] {
        assert!(store.select(selection, 0, 10).await.unwrap().iter().any(|a| a.id == ran.id));
    }

    let suspensions: Vec<Suspension> = store.records(Search::default().at(now)).await.unwrap();
    assert_eq!(
        (suspensions[0].agent_id.as_deref(), suspensions[0].until),
        (Some("owner"), Some(until))
    );
    assert_eq!(store.entries(everything()).await.unwrap().len() as i64, entries);
}
