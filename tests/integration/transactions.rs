//! Refusals and tokens inside the client's transactions.

use serde_json::{Value, json};

use crate::harness::{AGENT, Gateway, OPERATOR, Refusal, eventually};
use crate::snapshot_limits::approved;
use crate::story::shop;

const FIRST: &str = "INSERT INTO notes VALUES ('first')";
const SECOND: &str = "TRUNCATE users";

fn codes(output: &crate::harness::Output) -> Vec<String> {
    output.refusals().into_iter().map(|refusal| refusal.code).collect()
}

#[test]
fn a_refusal_fails_the_transaction_as_a_server_error_would() {
    let db = shop();
    let gateway = Gateway::start(&db);
    for (refused, code) in [(SECOND, "PH001"), ("DROP SCHEMA public", "PH002")] {
        let output =
            gateway.psql(AGENT, &["BEGIN", refused, "SELECT 1", refused, "COMMIT", "SELECT 2"]);
        assert_eq!(codes(&output), [code, "25P02", "25P02"]);
        assert_eq!(output.stdout, "BEGIN\nROLLBACK\n2");
    }
    let output = gateway
        .psql(AGENT, &["BEGIN", "SAVEPOINT s", SECOND, "ROLLBACK TO s", "SELECT 3", "COMMIT"]);
    assert_eq!(output.stdout, "BEGIN\nSAVEPOINT\nROLLBACK\n3\nCOMMIT");
    let output =
        gateway.psql(AGENT, &["BEGIN", "SELECT 1/0", &format!("ROLLBACK; {SECOND}"), "SELECT 4"]);
    assert_eq!(
        (codes(&output), output.stdout.as_str()),
        (vec!["22012".into(), "PH001".into()], "BEGIN\nROLLBACK\n4")
    );
}

#[test]
fn a_transaction_with_two_held_statements_is_replayed_to_its_commit() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut tokens = Vec::new();
    let replay = |tokens: &[String]| {
        let set = format!("SET pghold.token = '{}'", tokens.join(","));
        gateway.psql(AGENT, &[&set, "BEGIN", FIRST, SECOND, "COMMIT"])
    };
    for _ in 0..2 {
        let held = replay(&tokens).refusal();
        assert_eq!(held.code, "PH001");
        assert_eq!(db.sql("SELECT count(*) FROM notes"), "3");
        gateway.approve(held.approval_id());
        tokens.push(held.detail["snapshot_id"].as_str().unwrap_or(held.approval_id()).to_owned());
    }
    assert!(replay(&tokens).ok().ends_with("INSERT 0 1\nTRUNCATE TABLE\nCOMMIT"));
    assert_eq!(db.sql("SELECT (SELECT count(*) FROM notes), count(*) FROM users"), "4|0");
    assert_eq!(replay(&tokens).refusal().code, "PH007");
}

#[tokio::test]
async fn a_drivers_transaction_with_two_held_statements_is_replayed_to_its_commit() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let mut client = gateway.connect(AGENT).await;
    let mut statements =
        ["UPDATE users SET score = $1", "DELETE FROM users WHERE score = $1 AND id = 1"]
            .map(String::from);
    for held in 0..2 {
        let transaction = client.transaction().await.unwrap();
        for sql in &statements[..held] {
            transaction.execute(sql, &[&5]).await.unwrap();
        }
        let refusal = Refusal::of(transaction.execute(&statements[held], &[&5]).await);
        assert_eq!(Refusal::of(transaction.query("SELECT 1", &[]).await).code, "25P02");
        transaction.rollback().await.unwrap();
        gateway.approve(refusal.approval_id());
        statements[held] = refusal.with_token(&statements[held]);
    }
    let transaction = client.transaction().await.unwrap();
    for sql in &statements {
        transaction.execute(sql, &[&5]).await.unwrap();
    }
    transaction.commit().await.unwrap();
    assert_eq!(db.sql("SELECT count(*), sum(score) FROM users"), "9|45");
}

#[test]
fn every_kind_of_rollback_frees_the_token_and_leaves_nothing_to_undo() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let held = approved(&gateway, SECOND);
    let sql = held.with_token(SECOND);
    let ran = |commands: &[&str]| {
        assert!(gateway.psql(AGENT, commands).stdout.contains("TRUNCATE TABLE"), "{commands:?}")
    };
    ran(&["BEGIN", &sql, "ROLLBACK"]);
    ran(&["BEGIN", "SAVEPOINT s", &sql, "ROLLBACK TO s", "COMMIT"]);
    ran(&["BEGIN", &sql, "SELECT 1/0", "COMMIT"]);
    assert_ne!(gateway.run(&["undo", held.approval_id()]).code, Some(0));
    ran(&["BEGIN", &sql]);
    assert_eq!(db.sql("SELECT count(*) FROM users"), "10");
    eventually("the closed connection's token to be free", || {
        (gateway.psql(AGENT, &[&sql]).code == Some(0)).then_some(())
    });
    assert_eq!(db.sql("SELECT count(*) FROM users"), "0");
}

#[test]
fn a_token_cannot_run_twice_in_one_transaction() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = approved(&gateway, FIRST).with_token(FIRST);
    assert_eq!(codes(&gateway.psql(AGENT, &["BEGIN", &sql, &sql, "ROLLBACK"])), ["PH007"]);
}

#[tokio::test]
async fn a_commit_that_fails_frees_the_token() {
    let db = shop();
    db.sql("CREATE TABLE orders (buyer int REFERENCES users DEFERRABLE INITIALLY DEFERRED)");
    let gateway = Gateway::start(&db);
    let sql = "INSERT INTO orders VALUES (11)";
    let sql = approved(&gateway, sql).with_token(sql);
    let client = gateway.connect(AGENT).await;
    assert_eq!(Refusal::of(client.execute(&sql, &[]).await).code, "23503");
    let alone = gateway.psql(AGENT, &[&sql]);
    assert_eq!((codes(&alone), alone.stdout.as_str()), (vec!["23503".into()], ""));
    assert_eq!(codes(&gateway.psql(AGENT, &["BEGIN", &sql, "COMMIT"])), ["23503"]);
    db.sql("INSERT INTO users (name) VALUES ('eleventh')");
    assert_eq!(client.execute(&sql, &[]).await.unwrap(), 1);
}

#[test]
fn an_effect_that_no_rollback_undoes_spends_its_token_at_once() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = "SELECT setval('users_id_seq', 100)";
    let sql = approved(&gateway, sql).with_token(sql);
    gateway.psql(AGENT, &["BEGIN", &sql, "ROLLBACK"]).ok();
    assert_eq!(gateway.psql(AGENT, &[&sql]).refusal().code, "PH007");
}

#[test]
fn a_snapshot_holds_the_transactions_own_uncommitted_rows() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let insert = approved(&gateway, FIRST).with_token(FIRST);
    let drop = gateway.psql(AGENT, &["BEGIN", &insert, "DROP TABLE notes", "ROLLBACK"]).refusal();
    gateway.approve(drop.approval_id());
    gateway.psql(AGENT, &["BEGIN", &insert, &drop.with_token("DROP TABLE notes"), "COMMIT"]).ok();
    gateway
        .post(
            OPERATOR,
            &format!("/api/v1/approvals/{}/undo", drop.approval_id()),
            serde_json::Value::Null,
        )
        .ok();
    // The INSERT is undone too, which would conflict had its row not come back first.
    assert_eq!(db.sql("SELECT string_agg(body, ' ' ORDER BY body) FROM notes"), "a a b");
}

#[test]
fn pghold_leaves_the_transactions_settings_and_isolation_alone() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; DELETE FROM notes";
    let held = gateway.psql(AGENT, &["BEGIN", sql]).refusal();
    gateway.approve(held.approval_id());
    let show = "SELECT current_setting('transaction_isolation'), current_setting('DateStyle'), current_setting('search_path'), count(*) FROM pg_prepared_statements";
    let output = gateway
        .psql(AGENT, &["SET DateStyle = German", "BEGIN", &held.with_token(sql), show, "COMMIT"]);
    assert!(
        output.ok().ends_with("DELETE 3\nserializable|German, DMY|\"$user\", public|0\nCOMMIT"),
        "{output:#?}"
    );
}

#[tokio::test]
async fn a_denial_also_stops_a_token_that_a_rollback_freed() {
    let db = shop();
    let gateway = Gateway::start(&db);
    let sql = approved(&gateway, FIRST).with_token(FIRST);
    let client = gateway.connect(AGENT).await;
    client.batch_execute("BEGIN").await.unwrap();
    client.batch_execute(&sql).await.unwrap();
    gateway.deny(gateway.psql(AGENT, &[FIRST]).refusal().approval_id(), "on second thoughts");
    client.batch_execute("ROLLBACK").await.unwrap();
    assert_eq!(Refusal::of(client.batch_execute(&sql).await).code, "PH003");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_that_comes_first_in_a_repeatable_read_transaction_sees_what_it_waited_for() {
    const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ";
    const LOCK: &str = "LOCK notes IN SHARE MODE";
    const COUNT: &str = "SELECT count(*) FROM notes";
    let db = shop();
    let gateway = Gateway::start(&db);
    let id = crate::api::hold(&gateway, AGENT, FIRST);
    gateway.post(OPERATOR, &format!("/approve/{id}"), json!({"minutes": 5})).ok();
    let writer = db.connect("owner").await;
    let count_into = "INSERT INTO notes SELECT count(*) FROM notes RETURNING body";
    let cases: [(Value, &[&str]); 9] = [
        (json!({}), &[BEGIN, LOCK, COUNT]),
        (json!({}), &[BEGIN, "LOCK users", "SAVEPOINT s", LOCK, COUNT]),
        (json!({}), &["BEGIN ISOLATION LEVEL SERIALIZABLE", "SET LOCAL ROLE owner", LOCK, COUNT]),
        (json!({}), &[&format!("{BEGIN}; {LOCK}; {COUNT}")]),
        (json!({}), &[BEGIN, &format!("{LOCK}; {COUNT}")]),
        (json!({}), &[BEGIN, &format!("{LOCK}; {count_into}")]),
        (json!({"protected_tables": "notes"}), &[BEGIN, LOCK, COUNT]),
        (json!({"rules": [{"action": "allow", "table": "public.notes"}]}), &[BEGIN, LOCK, COUNT]),
        (json!({"observe": true}), &[BEGIN, LOCK, COUNT]),
    ];
    let mut in_force = json!({});
    for (policy, messages) in cases {
        if std::mem::replace(&mut in_force, policy) != in_force {
            gateway.set_policy(in_force.clone());
        }
        writer.batch_execute(&format!("BEGIN; {FIRST}")).await.unwrap();
        let expected = writer.query_one(COUNT, &[]).await.unwrap().get::<_, i64>(0).to_string();
        let output = std::thread::scope(|scope| {
            let agent = scope.spawn(|| gateway.psql(AGENT, messages));
            let waiting =
                "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'notes'::regclass";
            eventually("the LOCK to wait", || {
                (db.sql(waiting) == "1" || agent.is_finished()).then_some(())
            });
            let commit = writer.batch_execute("COMMIT");
            tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(commit))
                .unwrap();
            agent.join().unwrap()
        });
        assert!(output.ok().lines().any(|line| line == expected), "{messages:?}: {output:#?}");
        assert_eq!(output.stderr, "");
    }
}

#[tokio::test]
async fn the_token_of_a_lock_in_a_repeatable_read_transaction_is_freed_by_a_rollback_and_spent_by_a_commit()
 {
    let db = shop();
    let gateway = Gateway::start(&db);
    let (agent, writer) = (gateway.connect(AGENT).await, db.connect("owner").await);
    let begin = async || {
        agent.batch_execute("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ").await.unwrap()
    };
    begin().await;
    let held = Refusal::of(agent.execute("LOCK users", &[]).await);
    assert_eq!(gateway.approve(held.approval_id())["impact"]["tables"][0]["name"], "public.users");
    for (end, notes) in [("ROLLBACK", 4_i64), ("COMMIT", 5)] {
        begin().await;
        agent
            .batch_execute(&format!("SET LOCAL pghold.token = '{}'", held.approval_id()))
            .await
            .unwrap();
        agent.execute("LOCK users", &[]).await.unwrap();
        writer.batch_execute(FIRST).await.unwrap();
        let count = agent.query_one("SELECT count(*) FROM notes", &[]).await.unwrap();
        assert_eq!(count.get::<_, i64>(0), notes);
        agent.batch_execute(end).await.unwrap();
    }
    begin().await;
    assert_eq!(Refusal::of(agent.execute(&held.with_token("LOCK users"), &[]).await).code, "PH007");

    // Only the agent's own connection knows its temporary tables.
    agent.batch_execute("ROLLBACK; CREATE TEMP TABLE mine ()").await.unwrap();
    begin().await;
    agent.batch_execute("LOCK mine").await.unwrap();
}
