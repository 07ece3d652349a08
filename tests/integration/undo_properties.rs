//! Properties of undo, over seeded random schemas and changes.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::harness::{AGENT, Gateway, OPERATOR, Output};
use crate::postgres::{self, Database};
use crate::random_sql::{Generator, seeds};
use crate::undo_proof::assert_same;

const CHANGES: usize = 7;
/// Part of the only reason that pghold may give, beforehand, for not being able to undo a change.
const NESTED_DOMAIN: &str = "holds its domain in an array";

/// In front of the plain owner for even seeds, and of a superuser for odd ones.
fn gateway(db: &Database, seed: u64) -> Gateway {
    let role = if seed.is_multiple_of(2) { "owner" } else { "postgres" };
    let policy = json!({"impact_tolerance_percent": 1000, "block_operations": []});
    Gateway::setup().policy(policy).start_at(&db.url(role), &db.name)
}

/// Approves a message until it has run, and returns its request; none if Postgres refused it.
fn run(gateway: &Gateway, sql: &str) -> Option<String> {
    let mut held = gateway.psql(AGENT, &[sql]).refusal();
    for _ in 0..10 {
        // An approval is void if a statement reaches a table under a name that an earlier one gave it.
        if !held.code.starts_with("PH") || held.code == "PH007" && sql.contains("RENAME TO") {
            return None;
        }
        if held.code == "PH005" && held.message.contains(NESTED_DOMAIN) {
            return None;
        }
        // A volatile filter may change more rows than were shown, which makes a new request.
        assert!(held.detail["approval_id"].is_string() && held.code != "PH005", "{sql}: {held:?}");
        // One that Postgres refused before is approved already.
        let decided =
            gateway.post(OPERATOR, &format!("/approve/{}", held.approval_id()), json!({}));
        assert!([200, 409].contains(&decided.status), "{decided:?}");
        let shown =
            gateway.get(OPERATOR, &format!("/api/v1/approvals/{}", held.approval_id())).ok();
        let reasons = shown["reasons"].to_string();
        if reasons.contains(NESTED_DOMAIN) {
            return None;
        }
        assert!(!reasons.contains("could not"), "{sql}: {reasons}");
        let output = gateway.psql(AGENT, &[&held.with_token(sql)]);
        match output.refusals().into_iter().next() {
            Some(next) => held = next,
            None => return Some(held.approval_id().to_owned()),
        }
    }
    panic!("{sql} never ran: {held:?}");
}

fn had_nothing_to_undo(undo: &Output) -> bool {
    undo.stderr.contains("nothing to undo") || undo.stderr.contains("no snapshot was taken")
}

#[test]
fn random_changes_undone_newest_first_give_back_each_earlier_dump() {
    for seed in seeds(3) {
        let mut generator = Generator::new(seed);
        let schema = generator.schema();
        println!("-- seed {seed}\n{schema}");
        let db = postgres::shared().database(&schema);
        let gateway = gateway(&db, seed);
        let (mut done, mut dump) = (Vec::new(), db.dump());
        for _ in 0..5 * CHANGES {
            let sql = generator.change();
            let Some(id) = run(&gateway, &sql) else { continue };
            println!("{sql};");
            let before = std::mem::replace(&mut dump, db.dump());
            done.push((sql, id, before != dump, before));
            if done.len() == CHANGES {
                break;
            }
        }
        assert!(done.iter().any(|(_, _, changed, _)| *changed), "seed {seed} changed nothing");
        for (sql, id, changed, before) in done.iter().rev() {
            let undo = gateway.run(&["undo", id]);
            let context = format!("seed {seed}, undoing {sql}: {undo:?}");
            assert!(undo.code == Some(0) || !changed && had_nothing_to_undo(&undo), "{context}");
            assert!(!undo.stdout.contains("Warning"), "{context}");
            assert_same(before, &db.dump(), &context);
        }
    }
}

const LEDGER: &str = "
    CREATE TABLE accounts (id int PRIMARY KEY, n int, note text);
    CREATE TABLE entries (id int, account int REFERENCES accounts ON DELETE CASCADE);
    INSERT INTO accounts SELECT id, 0, 'x' FROM generate_series(1, 40) id;
    INSERT INTO entries SELECT id, id FROM accounts";

/// Commits pairs of rows until told to stop, and returns the keys that Postgres confirmed.
async fn write(db: &Database<'_>, first: i32, stop: &AtomicBool) -> Vec<i32> {
    let (client, mut confirmed) = (db.connect("owner").await, Vec::new());
    for id in (first..).step_by(2).take_while(|_| !stop.load(Ordering::Relaxed)) {
        let sql = format!(
            "INSERT INTO accounts VALUES ({id}, 0, 'x'); INSERT INTO entries VALUES ({id}, {id})"
        );
        // It fails while a table is gone, or as the loser of a deadlock.
        if client.batch_execute(&sql).await.is_ok() {
            confirmed.push(id);
        }
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    confirmed
}

/// Stops the writers even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn concurrent_writers_lose_no_committed_row_to_a_statement_and_its_undo() {
    for seed in seeds(2) {
        let db = postgres::shared().database(LEDGER);
        let (gateway, stop) = (gateway(&db, seed), AtomicBool::new(false));
        let mut statements = vec![
            "DELETE FROM accounts WHERE id % 3 = 0",
            "DELETE FROM accounts WHERE id IN (SELECT id FROM accounts ORDER BY id DESC LIMIT 5)",
            "DELETE FROM entries WHERE id > 20 AND clock_timestamp() > '2000-01-01'",
            "DELETE FROM accounts",
            "UPDATE accounts SET n = n + 1 WHERE id > 30",
            "UPDATE entries SET account = NULL",
            "TRUNCATE accounts CASCADE",
            "DROP TABLE entries",
            "ALTER TABLE accounts ADD extra int DEFAULT 1",
        ];
        let mut generator = Generator::new(seed);
        let mut confirmed: Vec<i32> = std::thread::scope(|scope| {
            let (db, stop) = (&db, &stop);
            let writers = [100, 101].map(|first| {
                scope.spawn(move || {
                    let runtime =
                        tokio::runtime::Builder::new_current_thread().enable_all().build();
                    runtime.unwrap().block_on(write(db, first, stop))
                })
            });
            let stopping = Stop(stop);
            for _ in 0..4 {
                let sql = statements.remove(generator.below(statements.len()));
                let id = run(&gateway, sql).unwrap_or_else(|| panic!("seed {seed}: {sql} failed"));
                gateway.run(&["undo", &id]).ok();
            }
            drop(stopping);
            writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
        });
        assert!(!confirmed.is_empty());
        confirmed.extend(1..=40);
        confirmed.sort_unstable();
        let expected: Vec<_> = confirmed.iter().map(|id| format!("{id}|0|x|{id}|{id}")).collect();
        let rows = "SELECT * FROM accounts a FULL JOIN entries e ON account = a.id ORDER BY a.id";
        assert_same(&expected.join("\n"), &db.sql(rows), &format!("seed {seed}"));
    }
}
