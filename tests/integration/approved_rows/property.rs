//! Random messages are approved, data and names change, and then they run.
//!
//! The oracle is Postgres itself: each message is also run directly, in a transaction
//! that is rolled back, and the tables are compared after each statement.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use tokio_postgres::Client;

use crate::harness::{AGENT, Gateway, OPERATOR, Refusal};
use crate::postgres;
use crate::random_sql::{Generator, seeds};

const ROUNDS: usize = 15;
const TOLERANCE_PERCENT: usize = 20;
const SLACK: usize = 150;

/// `log` has no key. `ev` is partitioned. `orders` go with their user.
const TABLES: [&str; 4] = ["users", "orders", "ev", "log"];

const SCHEMA: &str = "
    CREATE TABLE users (id int PRIMARY KEY, tag int, n int);
    CREATE TABLE orders (id int PRIMARY KEY, tag int, n int, buyer int REFERENCES users ON DELETE CASCADE);
    CREATE TABLE ev (id int PRIMARY KEY, tag int, n int) PARTITION BY HASH (id);
    CREATE TABLE ev0 PARTITION OF ev FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE ev1 PARTITION OF ev FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    CREATE TABLE log (id int, tag int, n int);
    CREATE TABLE picks (id int); CREATE VIEW picked AS TABLE picks;
    CREATE SCHEMA other; CREATE TABLE other.picks AS SELECT generate_series(21, 30) AS id";

const ROWS: &str = "
    TRUNCATE users, orders, ev, log, public.picks; CREATE OR REPLACE VIEW picked AS TABLE public.picks;
    INSERT INTO users SELECT n, n % 8, 0 FROM generate_series(1, 80) n;
    INSERT INTO orders SELECT *, 81 - id FROM users;
    INSERT INTO ev TABLE users; INSERT INTO log TABLE users;
    INSERT INTO picks SELECT generate_series(1, 10)";

type Rows = BTreeMap<(String, i32), String>;
/// By table and effect, the IDs of the rows that one statement changes.
type Changes = BTreeMap<(String, &'static str), BTreeSet<i32>>;

fn statement(random: &mut Generator, number: usize) -> String {
    let (table, tag, id) = (TABLES[random.below(4)], random.below(8), random.below(70));
    let filter = match random.below(9) {
        0..=2 => format!("WHERE tag = {tag}"),
        3 => format!("WHERE id BETWEEN {id} AND {id} + {tag}"),
        4 => "WHERE id IN (SELECT id FROM picks)".into(),
        5 => "WHERE id IN (SELECT id FROM picked)".into(),
        6 => "WHERE tag = current_setting('app.tag')::int".into(),
        7 => format!("WHERE id IN (SELECT id FROM log WHERE tag = {tag})"),
        _ => String::new(),
    };
    match random.below(8) {
        0..=2 => format!("DELETE FROM {table} {filter}"),
        3..=4 => format!("UPDATE {table} SET n = n + 1 {filter}"),
        5 => format!("UPDATE {table} SET n = n + 1, tag = {} {filter}", random.below(8)),
        6 => format!(
            "WITH gone AS (DELETE FROM {table} {filter} RETURNING 1) SELECT count(*) FROM gone"
        ),
        _ => format!("INSERT INTO {table} VALUES (100 + {number}, {tag}, 0)"),
    }
}

/// SQL for the application, and SQL for the agent's own connection.
fn meanwhile(random: &mut Generator) -> (String, String) {
    let (table, id) = (TABLES[random.below(4)], random.below(60));
    let application = match random.below(8) {
        0 | 1 => TABLES.map(|table| format!("UPDATE {table} SET tag = (tag + 1) % 8;")).concat(),
        2 => format!("UPDATE {table} SET tag = (tag + 1) % 8 WHERE id BETWEEN {id} AND {id} + 9"),
        3 => format!(
            "INSERT INTO {table} SELECT n, n % 8, 0 FROM generate_series(200, 200 + {id}) n"
        ),
        4 => format!("UPDATE picks SET id = id + {}", 1 + random.below(4)),
        5 => "CREATE OR REPLACE VIEW picked AS TABLE other.picks".into(),
        6 => "UPDATE orders SET buyer = 81 - buyer".into(),
        _ => String::new(),
    };
    let agent = [
        "CREATE TEMP TABLE picks AS SELECT generate_series(5, 14) AS id",
        "SET search_path = other, public",
        "SET app.tag = 2",
        "",
        "",
    ];
    (application, agent[random.below(5)].into())
}

async fn rows(client: &Client) -> Rows {
    let select = |table| format!("SELECT 'public.{table}', id, t::text FROM public.{table} t");
    let rows = client.query(&TABLES.map(select).join(" UNION ALL "), &[]).await.unwrap();
    rows.iter().map(|row| ((row.get(0), row.get(1)), row.get(2))).collect()
}

/// What each statement would change, and the rows that they would leave.
async fn try_directly(client: &Client, setup: &str, statements: &[String]) -> (Vec<Changes>, Rows) {
    client.batch_execute(&format!("BEGIN; SET app.tag = 1; {setup}")).await.unwrap();
    let (mut before, mut all) = (rows(client).await, Vec::new());
    for statement in statements {
        client.batch_execute(statement).await.unwrap();
        let (after, mut changes) = (rows(client).await, Changes::new());
        for key @ (table, id) in before.keys().chain(after.keys()) {
            let effect = match (before.get(key), after.get(key)) {
                (None, _) => "insert",
                (_, None) => "delete",
                (old, new) if old != new => "update",
                _ => continue,
            };
            changes.entry((table.clone(), effect)).or_default().insert(*id);
        }
        all.push(changes);
        before = after;
    }
    client.batch_execute("ROLLBACK").await.unwrap();
    (all, before)
}

fn entry<'a>(request: &'a Value, index: usize, (table, effect): &(String, &str)) -> &'a Value {
    let is_it =
        |t: &&Value| t["statement"] == index + 1 && t["name"] == **table && t["effect"] == *effect;
    let found = request["impact"]["tables"].as_array().unwrap().iter().find(is_it);
    found.unwrap_or_else(|| panic!("{effect} of {table} is not shown: {request:#}"))
}

#[tokio::test(flavor = "multi_thread")]
async fn no_row_changes_that_the_operator_was_not_shown_beyond_the_tolerance() {
    let db = postgres::shared().database(SCHEMA);
    let policy = json!({
        "impact_tolerance_percent": TOLERANCE_PERCENT,
        "max_write_rows_without_critical": SLACK,
    });
    let (gateway, direct) = (Gateway::with_policy(&db, policy), db.connect("owner").await);
    let (mut ran, mut refused) = (0, 0);
    for (seed, round) in seeds(2).flat_map(|seed| (0..ROUNDS).map(move |round| (seed, round))) {
        let mut random = Generator::new(seed * 1000 + round as u64);
        let statements: Vec<_> = (0..=random.below(3)).map(|n| statement(&mut random, n)).collect();
        let ((application, setup), sql) = (meanwhile(&mut random), statements.join("; "));
        let by_count = random.below(5) == 0;
        let context = format!("seed {seed}: {sql}\nmeanwhile: {application}; {setup}");
        direct.batch_execute(ROWS).await.unwrap();
        let agent = gateway.connect(AGENT).await;
        agent.batch_execute("SET app.tag = 1").await.unwrap();

        let held = Refusal::of(agent.batch_execute(&sql).await);
        let path = format!("/approve/{}", held.approval_id());
        let request = gateway.post(OPERATOR, &path, json!({"by_count": by_count})).ok();
        let (foreseen, _) = try_directly(&direct, "", &statements).await;
        for (index, changes) in foreseen.iter().enumerate() {
            for (what, ids) in changes {
                let shown = entry(&request, index, what);
                assert!(
                    shown["rows"].is_null() || shown["rows"] == ids.len(),
                    "{context}\n{shown}"
                );
            }
        }
        // A statement's rows are named as they stand before the message.
        let mut named = Vec::new();
        for statement in &statements {
            named.extend(try_directly(&direct, "", std::slice::from_ref(statement)).await.0);
        }

        direct.batch_execute(&application).await.unwrap();
        agent.batch_execute(&setup).await.unwrap();
        let before = rows(&direct).await;
        let (actual, after) = try_directly(&direct, &setup, &statements).await;
        let outcome = agent.batch_execute(&held.with_token(&sql)).await;
        if outcome.is_err() {
            let refusal = Refusal::of(outcome);
            assert_eq!(refusal.code, "PH006", "{context}\n{refusal:?}");
            assert!(rows(&direct).await == before, "{context}");
            // Only a different effect, or a count that was unknown, is cause to refuse.
            let unknown = request["impact"]["tables"]
                .as_array()
                .unwrap()
                .iter()
                .any(|t| t["rows"].is_null() && t["via"] != "child");
            assert!(actual != foreseen || unknown, "{context}\n{refusal:?}");
            let path = format!("/api/v1/approvals/{}/cancel", refusal.approval_id());
            gateway.post(OPERATOR, &path, Value::Null).ok();
            refused += 1;
            continue;
        }
        assert!(rows(&direct).await == after, "{context}");
        for (index, changes) in actual.iter().enumerate() {
            for (what, ids) in changes {
                let shown = entry(&request, index, what);
                let Some(rows) = shown["rows"].as_u64().or(shown["at_most"].as_u64()) else {
                    assert!(
                        index > 0 && shown["covers"] == "any number of rows",
                        "{context}\n{shown}"
                    );
                    continue;
                };
                let tolerance = rows as usize * TOLERANCE_PERCENT / 100;
                let whole = shown["via"] == "named" && !statements[index].contains("WHERE");
                let slack = if whole { SLACK } else { tolerance };
                assert!(ids.len() <= rows as usize + slack, "{context}\n{shown}");
                if shown["covers"] == "these rows" {
                    let named = named[index].get(what).cloned().unwrap_or_default();
                    assert!(ids.difference(&named).count() <= tolerance, "{context}\n{shown}");
                } else {
                    let is_keyed = what.0 != "public.log" && what.1 != "insert";
                    assert!(by_count || whole || !is_keyed, "{context}\n{shown}");
                }
            }
        }
        ran += 1;
    }
    assert!(ran >= 5 && refused >= 5, "{ran} ran, and {refused} were refused");
}
