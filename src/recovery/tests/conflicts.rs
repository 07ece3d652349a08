use super::*;

const SHOP: &str = "
    CREATE TABLE users (id serial PRIMARY KEY, email text UNIQUE);
    CREATE TABLE orders (buyer int REFERENCES users ON DELETE CASCADE);
    INSERT INTO users (email) VALUES ('a'), ('b'); INSERT INTO orders VALUES (2)";
const USERS: &str = "SELECT string_agg(id || email, ' ' ORDER BY id) FROM users";

/// The conflicts of undoing `sql` after `later`. Checks that nothing changed.
async fn conflicts(fixture: &Fixture, sql: &str, later: &str) -> (SnapshotId, Vec<String>) {
    let id = fixture.run(OWNER, sql).await;
    fixture.db.sql(later);
    let before = fixture.db.dump();
    let Err(UndoError::Conflicts(found)) = fixture.undo(&id).await else {
        panic!("{later} is no conflict")
    };
    assert_same(&before, &fixture.db.dump(), later);
    (id, found.iter().map(|c| format!("{}: {}", c.table, c.message)).collect())
}

#[tokio::test]
async fn unrelated_later_writes_are_kept() {
    let fixture = Fixture::new(SHOP);
    let id = fixture.run(OWNER, "UPDATE users SET email = 'x' WHERE id = 1").await;
    fixture.db.sql("UPDATE users SET email = 'y' WHERE id = 2; INSERT INTO users (email) VALUES ('c'); INSERT INTO orders VALUES (1)");
    fixture.undo(&id).await.unwrap();
    assert_eq!(fixture.db.sql(USERS), "1a 2y 3c");
    assert_eq!(fixture.db.sql("SELECT count(*) FROM orders"), "2");
}

#[tokio::test]
async fn rows_changed_since_are_listed_and_force_overwrites_them() {
    let fixture = Fixture::new(SHOP);
    let later = "UPDATE users SET email = 'z' WHERE id = 2; DELETE FROM users WHERE id = 1";
    let (id, found) = conflicts(&fixture, "UPDATE users SET email = upper(email)", later).await;
    let changed = |id| format!("public.users: row (id)=({id}) has been changed or deleted since");
    assert_eq!(found, [changed(1), changed(2)]);
    fixture.undo_with(OWNER, &id, UndoOptions { force: true, dry_run: false }).await.unwrap();
    assert_eq!(fixture.db.sql(USERS), "1a 2b");
    assert_eq!(fixture.db.sql("TABLE orders"), "2");
}

#[tokio::test]
async fn later_changes_that_are_in_the_way_are_conflicts() {
    for (sql, later, words) in [
        (
            "TRUNCATE users RESTART IDENTITY CASCADE",
            "INSERT INTO users (email) VALUES ('new')",
            "(id)=(1) cannot come back",
        ),
        (
            "DELETE FROM users",
            "INSERT INTO users (email) VALUES ('a')",
            "(email)=(a) already exists",
        ),
        ("DELETE FROM orders", "DELETE FROM users", "violates foreign key"),
        (
            "INSERT INTO users VALUES (7, 'c')",
            "INSERT INTO orders VALUES (7)",
            "violates foreign key",
        ),
        ("DROP TABLE users CASCADE", "INSERT INTO orders VALUES (7)", "violates foreign key"),
        ("DROP TABLE orders", "CREATE TABLE orders ()", "now has this name"),
        ("DELETE FROM orders", "DROP TABLE orders", "dropped or renamed"),
        ("DELETE FROM users", "ALTER TABLE users ALTER email TYPE varchar(1)", "column email"),
        (
            "UPDATE users SET email = NULL",
            "ALTER TABLE users ADD age int",
            "column age has been added",
        ),
    ] {
        assert_says(conflicts(&Fixture::new(SHOP), sql, later).await.1.concat(), words);
    }
}

#[tokio::test]
async fn a_dry_run_reports_and_changes_nothing() {
    let fixture = Fixture::new(SHOP);
    let id = fixture.run(OWNER, "TRUNCATE users RESTART IDENTITY CASCADE").await;
    let report =
        fixture.undo_with(OWNER, &id, UndoOptions { dry_run: true, force: false }).await.unwrap();
    let rows: Vec<_> = report.tables.iter().map(|t| (t.name.as_str(), t.action, t.rows)).collect();
    assert_eq!(rows, [("public.orders", "refilled", 1), ("public.users", "refilled", 2)]);
    assert_eq!(
        fixture.db.sql("SELECT is_called, (SELECT count(*) FROM users) FROM users_id_seq"),
        "f|0"
    );
    fixture.undo(&id).await.unwrap();
    assert_eq!(fixture.db.sql(USERS), "1a 2b");
}

#[tokio::test]
async fn of_racing_undos_one_applies() {
    let fixture = Fixture::new(SHOP);
    let id = fixture.run(OWNER, "DELETE FROM orders").await;
    let outcomes = futures_util::future::join_all((0..4).map(|_| fixture.undo(&id))).await;
    assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), 1);
    assert_says(fixture.undo(&id).await.unwrap_err(), "already been undone");
    assert_eq!(fixture.db.sql("TABLE orders"), "2");
}

#[tokio::test]
async fn after_a_crash_postgres_says_whether_an_undo_committed() {
    let fixture = Fixture::new(SHOP);
    let id = fixture.run(OWNER, "DELETE FROM orders").await;
    for (end, undoable) in [("COMMIT", false), ("ROLLBACK", true)] {
        let transaction = fixture.db.sql(&format!("BEGIN; SELECT pg_current_xact_id(); {end}"));
        let attempt = serde_json::json!({"transaction": transaction, "outcome": "open"});
        std::fs::write(fixture.path(&id).join("undo-1.json"), attempt.to_string()).unwrap();
        assert_eq!(fixture.undo(&id).await.is_ok(), undoable);
    }
}
