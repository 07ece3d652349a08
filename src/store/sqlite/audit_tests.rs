//! What only SQL can show: tampering, the upgrade, and the work that a page takes.

use std::time::Instant;

use rusqlite::{Connection, StatementStatus, params, params_from_iter};

use super::file;
use crate::store::chain::Head;
use crate::store::entry::{Entry, Filter, STATEMENT};
use crate::store::pack::{Pack, PackSpan};
use crate::store::tables::audit::chain::verify;
use crate::store::tables::audit::read::PACK;
use crate::store::tables::audit::search::{Query, entries};
use crate::store::tables::audit::write::{insert, prune};
use crate::store::tests::{at, everything, trail_filters, trail_row as row};

fn open() -> (tempfile::TempDir, Connection) {
    let folder = tempfile::tempdir().unwrap();
    let db = file::open_writer(&folder.path().join(file::DATABASE)).unwrap();
    db.execute_batch("BEGIN").unwrap();
    (folder, db)
}

fn decision(workspace: &str, second: i64) -> Pack {
    let entry = Entry {
        at: at(second),
        workspace: workspace.into(),
        event: "approval.granted".into(),
        approval_id: format!("appr_{second}").into(),
        ..Entry::default()
    };
    Pack::single(&entry).unwrap()
}

/// Events 1 to 5, at those seconds, each followed by one of another workspace.
fn five_decisions() -> (tempfile::TempDir, Connection) {
    let (folder, db) = open();
    for second in 1..=5 {
        insert(&db, &decision("default", second)).unwrap();
        insert(&db, &decision("other", second)).unwrap();
    }
    (folder, db)
}

fn problem(db: &Connection, noted: Option<Head>) -> String {
    verify(db, "default", noted).unwrap().problem.unwrap_or_default()
}

#[test]
fn a_stored_hash_never_changes_its_meaning() {
    let pack = Pack { payload: b"payload".to_vec(), ..decision("default", 1) };
    assert_eq!(
        Head::default().next(&pack).to_string(),
        "1:0e187c879b3b65d1874f9f4c6713cb91113d6b204f436f71be9dad901ea5fca0"
    );
}

#[test]
fn every_kind_of_tampering_is_found_and_neither_new_events_nor_retention_hide_it() {
    let copy = |number| {
        format!(
            "INSERT INTO audit ({PACK}, number, hash) SELECT {PACK}, {number}, hash FROM audit WHERE id = 5"
        )
    };
    let mut cases: Vec<(String, &str)> = [
        ("DELETE FROM audit WHERE id = 5", "event 3 is missing"),
        ("DELETE FROM audit WHERE id = 1", "event 1 is missing"),
        ("DELETE FROM audit WHERE id IN (7, 9)", "ends at event 3, and should reach 5"),
        ("DELETE FROM audit WHERE workspace = 'default'", "ends at event 0"),
        ("DELETE FROM audit_heads WHERE workspace = 'default'", "not its recorded head"),
        ("UPDATE audit SET number = 5 - number WHERE id IN (3, 5)", "event 2 has been changed"),
        ("UPDATE audit SET id = 0 WHERE id = 5", "event 3 is stored before"),
        ("UPDATE audit SET workspace = 'x' WHERE id = 5", "event 3 is missing"),
    ]
    .map(|(sql, expected)| (sql.to_owned(), expected))
    .into();
    cases.extend([(copy("NULL"), "outside the chain: 1"), (copy("3"), "numbered 3 has been")]);
    let texts = ["agent_id", "event", "status", "operation", "approval_id"].map(|c| (c, "'x'"));
    let others = [("class", "9"), ("first_at", "0"), ("last_at", "0"), ("count", "2")];
    for (column, value) in [&texts[..], &others, &[("payload", "x'00'"), ("hash", "NULL")]].concat()
    {
        cases.push((
            format!("UPDATE audit SET {column} = {value} WHERE id = 5"),
            "event 3 has been",
        ));
    }

    let (_folder, db) = five_decisions();
    assert_eq!(problem(&db, None), "");
    for (sql, expected) in cases {
        db.execute_batch(&format!("SAVEPOINT sound; {sql}")).unwrap();
        assert!(problem(&db, None).contains(expected), "{sql}: {}", problem(&db, None));
        assert_eq!(verify(&db, "other", None).unwrap().problem, None);
        insert(&db, &decision("default", 6)).unwrap();
        while prune(&db, at(100), at(200)).unwrap() {}
        assert_ne!(problem(&db, None), "", "{sql}");
        db.execute_batch("ROLLBACK TO sound").unwrap();
    }
}

#[test]
fn a_noted_head_shows_a_rewrite_and_outlives_retention_until_its_turn() {
    let (_folder, db) = five_decisions();
    let noted = Some(verify(&db, "default", None).unwrap().head);
    db.execute_batch(
        "SAVEPOINT sound; DELETE FROM audit WHERE id = 9;
         REPLACE INTO audit_heads SELECT workspace, number, hash FROM audit WHERE id = 7",
    )
    .unwrap();
    assert_eq!(problem(&db, None), "");
    assert!(problem(&db, noted).contains("before the noted event 5"));
    for second in [6, 7] {
        insert(&db, &decision("default", second)).unwrap();
        assert!(problem(&db, noted).contains("has been rewritten"));
    }
    db.execute_batch("ROLLBACK TO sound").unwrap();

    for (cutoff, start, head, expected) in [(3, 2, 6, ""), (6, 5, 7, ""), (50, 6, 8, "retention")] {
        assert!(prune(&db, at(cutoff), at(cutoff * 10)).unwrap());
        let found = verify(&db, "default", None).unwrap();
        assert_eq!((found.start.number, found.head.number, found.problem), (start, head, None));
        assert_eq!(found.pruned_at, Some(at(cutoff * 10)));
        let problem = problem(&db, noted);
        assert!(problem.contains(expected) && problem.is_empty() == expected.is_empty());
    }
}

#[test]
fn the_events_of_a_format_2_file_are_chained_once() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(file::DATABASE);
    let add = |db: &Connection, workspace, second| {
        let Pack { span, payload, .. } = decision(workspace, second);
        let sql = "INSERT INTO audit (class, workspace, agent_id, event, status, operation,
                                      first_at, last_at, count, payload)
                   VALUES (2, ?1, '', 'approval.granted', '', '', ?2, ?2, 1, ?3)";
        db.execute(sql, params![workspace, span.last_at, payload]).unwrap();
    };
    let old = Connection::open(&path).unwrap();
    let format_2 = [include_str!("format_1.sql"), include_str!("format_2.sql")].concat();
    old.execute_batch(&format!("BEGIN; {format_2} PRAGMA user_version = 2; COMMIT")).unwrap();
    for (workspace, second) in [("default", 1), ("other", 2), ("default", 3)] {
        add(&old, workspace, second);
    }
    drop(old);

    let db = file::open_writer(&path).unwrap();
    insert(&db, &decision("default", 4)).unwrap();
    let found = verify(&db, "default", None).unwrap();
    assert_eq!((found.head.number, found.problem), (3, None));
    let filter = Filter { approval_id: Some("appr_3".into()), ..everything() };
    assert_eq!(entries(&db, &filter).unwrap(), decision("default", 3).entries().unwrap());

    add(&db, "default", 5);
    drop(db);
    assert!(problem(&file::open_writer(&path).unwrap(), None).contains("outside the chain"));
}

/// Checks each filter's plan and steps, and returns the filters.
fn pages_come_from_indexes(db: &Connection) -> Vec<Filter> {
    let total = db.query_row("SELECT sum(count) FROM audit", [], |row| row.get(0));
    assert_eq!(total, Ok(1_000_000));
    let cases = trail_filters();
    for (filter, index, expected) in &cases {
        let Query { sql, values } = Query::page(db, filter).unwrap();
        let mut explain = db.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
        let plan = explain.query_map(params_from_iter(&values), |row| row.get(3)).unwrap();
        let plan: Vec<String> = plan.map(Result::unwrap).collect();
        let search = format!("SEARCH audit USING INDEX {index} (workspace=? AND ");
        assert!(matches!(&plan[..], [only] if only.starts_with(&search)), "{filter:?}: {plan:?}");

        // A page needs 100 rows at most. A scan would take several steps for every row.
        let mut statement = db.prepare(&sql).unwrap();
        let rows = statement.query_map(params_from_iter(&values), |_| Ok(())).unwrap();
        assert_eq!(rows.take(100).count(), *expected, "{filter:?}");
        let count = |status| statement.get_status(status);
        assert_eq!([StatementStatus::FullscanStep, StatementStatus::Sort].map(count), [0, 0]);
        let steps = count(StatementStatus::VmStep);
        assert!(steps < 3000, "{filter:?}: {steps}");
    }
    cases.map(|(filter, ..)| filter).into()
}

#[test]
fn among_a_million_entries_each_filtered_page_comes_from_an_index() {
    let (_folder, db) = open();
    // No payload is read, so one serves for all the rows.
    let Pack { payload, span: PackSpan { count, .. }, .. } = row(0, 100);
    for n in 0..10_000 {
        let Pack { key, span, .. } = row(n, 1);
        let pack = Pack { key, span: PackSpan { count, ..span }, payload: payload.clone() };
        insert(&db, &pack).unwrap();
    }
    pages_come_from_indexes(&db);
}

#[test]
#[ignore = "a benchmark: cargo test page_times -- --ignored --nocapture"]
fn page_times_with_a_row_for_each_of_a_million_entries() {
    let (_folder, db) = open();
    (0..1_000_000).for_each(|n| insert(&db, &row(n, 1)).unwrap());
    db.execute_batch("COMMIT").unwrap();
    let mut filters = pages_come_from_indexes(&db);
    let (bot, rare) = (filters[7].clone(), filters[2].clone());
    filters.push(Filter { offset: 999_900, agent_id: None, ..rare });
    filters.push(Filter { event: Some(STATEMENT.into()), offset: 10_000, ..bot });
    for filter in filters {
        let mut times = [(); 5].map(|()| {
            let started = Instant::now();
            entries(&db, &filter).unwrap();
            started.elapsed()
        });
        times.sort();
        println!("{:?} {filter:?}", times[2]);
    }
}
