//! Only later changes are called conflicts, and `--force` is suggested only where it helps.

use serde_json::{Value, json};

use super::{assert_says, run, undo};
use crate::harness::Gateway;
use crate::postgres;

const SCHEMA: &str = "
    DROP TABLE IF EXISTS users, orders, odd CASCADE;
    CREATE OR REPLACE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * $1; END';
    CREATE TABLE users (id int PRIMARY KEY, mail text UNIQUE, note text, g int GENERATED ALWAYS AS (twice(id)) STORED);
    CREATE TABLE orders (id int PRIMARY KEY, buyer int REFERENCES users);
    CREATE TABLE odd (n int); CREATE UNIQUE INDEX ON odd (twice(n));
    INSERT INTO users VALUES (1, 'a'), (2, 'b'); INSERT INTO orders VALUES (1, 1); INSERT INTO odd VALUES (1), (2)";

#[test]
fn a_failed_undo_names_its_kind_and_suggests_force_only_where_that_works() {
    let db = postgres::shared().database("");
    let gateway = Gateway::start(&db);
    let body = |body| {
        format!(
            "CREATE OR REPLACE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN {body}; END'"
        )
    };
    let (delete, conflict, other) = ("DELETE FROM users WHERE id = 2", "conflicts", "cannot_undo");
    for (sql, later, kind, force_helps) in [
        (delete, "INSERT INTO users VALUES (2, 'c')", conflict, true),
        (delete, "INSERT INTO users VALUES (3, 'b')", conflict, false),
        ("DROP TABLE orders", "CREATE TABLE orders ()", conflict, false),
        ("DROP TABLE orders", "DELETE FROM users", conflict, false),
        ("DELETE FROM orders WHERE id = 1", "DELETE FROM users", conflict, false),
        ("INSERT INTO users VALUES (3)", "INSERT INTO orders VALUES (2, 3)", conflict, false),
        ("ALTER TABLE users DROP mail", "UPDATE users SET id = 5 WHERE id = 2", conflict, true),
        (delete, &body("RETURN nowhere($1)"), other, false),
        (delete, &body("RETURN $1 / 0"), other, false),
        ("DROP TABLE odd", &body("RETURN 0"), other, true),
    ] {
        db.sql(SCHEMA);
        let held = run(&gateway, sql);
        db.sql(later);
        let refused = undo(&gateway, &held, Value::Null).body;
        assert_eq!(
            (&refused["error"], &refused["force_helps"]),
            (&json!(kind), &json!(force_helps)),
            "{later}: {refused}"
        );
        let printed = gateway.run(&["undo", held.approval_id()]).stderr;
        assert_eq!(printed.contains("--force"), force_helps, "{printed}");
        assert_eq!(printed.contains("later changes"), kind == conflict, "{printed}");
        if later.contains("nowhere") {
            assert_says(printed, &["nowhere(integer) does not exist", "twice(integer)"]);
        }
        let forced = undo(&gateway, &held, json!({"force": true}));
        assert_eq!(forced.status == 200, force_helps, "{later}: {}", forced.body);
    }
}
