//! Counts are held against what the statement really does.

use super::tests::{facts, session};
use super::*;
use crate::upstream::OwnSession;

const SHOP: &str = r#"
    CREATE TABLE users (id int PRIMARY KEY, name text, "Odd ""col" int, data json);
    CREATE TABLE orders (id int PRIMARY KEY, total int,
        buyer int REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE,
        seller int REFERENCES users ON DELETE CASCADE, UNIQUE (total, id));
    CREATE TABLE lines (id int, total int,
        FOREIGN KEY (total, id) REFERENCES orders (total, id) ON DELETE CASCADE) PARTITION BY HASH (id);
    CREATE TABLE lines_all PARTITION OF lines FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    CREATE TABLE notes (author int REFERENCES users ON DELETE SET NULL);
    CREATE TABLE tree (id int PRIMARY KEY, parent int REFERENCES tree ON DELETE CASCADE);
    CREATE TABLE leaves (node int REFERENCES tree ON DELETE CASCADE);
    CREATE TABLE archive (id int UNIQUE, total int, buyer int, seller int);
    CREATE VIEW small AS SELECT id AS n FROM archive WHERE id < 10;
    INSERT INTO users SELECT n, 'u' || n, n % 3 FROM generate_series(1, 40) n;
    INSERT INTO orders SELECT n, n % 7, n * n % 11 + 1, n % 5 + 1 FROM generate_series(1, 200) n;
    INSERT INTO lines SELECT id, total FROM orders, generate_series(1, id % 4);
    INSERT INTO notes SELECT nullif(n % 6, 0) FROM generate_series(1, 50) n;
    INSERT INTO tree SELECT n, nullif(n / 2, 0) FROM generate_series(1, 100) n;
    INSERT INTO leaves SELECT n FROM generate_series(50, 100) n;
    INSERT INTO archive SELECT n * 2, n FROM generate_series(1, 20) n"#;

const WRITES: &str = r#"
    DELETE FROM users WHERE id = 2
    DELETE FROM users
    DELETE FROM users WHERE id > 1000
    DELETE FROM ONLY (public.users) AS u WHERE u."Odd ""col" = 1 RETURNING u.id
    DELETE FROM users * /* ) */ WHERE public.users.name IN ('u1', $$u3$$, E'u\x34') -- )
    DELETE FROM users u USING orders o JOIN lines l USING (id) WHERE o.buyer = u.id AND l.total = 3
    DELETE FROM tree WHERE id IN (5, 6, 10)
    DELETE FROM small WHERE n > 2
    DELETE FROM small
    UPDATE users SET name = (SELECT 'x' FROM notes WHERE author = 1 LIMIT 1) WHERE id % 2 = 0
    UPDATE orders o SET seller = 1, buyer = CASE WHEN 1 IS DISTINCT FROM 2 THEN 1 END FROM users u, notes WHERE u.id = o.buyer AND author = u.id
    UPDATE archive SET total = 1 FROM users
    UPDATE users SET name = id IS DISTINCT FROM 3 WHERE name LIKE 'u1%'
    WITH archive AS (SELECT 4 id), b AS (TABLE archive) DELETE FROM archive WHERE id IN (TABLE b)
    WITH RECURSIVE r (n) AS (SELECT 1 UNION SELECT n + 1 FROM r WHERE n < 9) CYCLE n SET c USING p DELETE FROM archive USING r WHERE id = n
    WITH gone AS (DELETE FROM orders WHERE id > 150 RETURNING *) INSERT INTO archive SELECT * FROM gone WHERE total > 2
    WITH a AS (WITH x AS (SELECT 3 n) UPDATE notes SET author = 1 FROM x WHERE author = n), b AS (DELETE FROM archive WHERE id < 9) SELECT 1
    WITH a AS (DELETE FROM archive WHERE id < 9) DELETE FROM archive WHERE id < 21
    INSERT INTO archive (id) SELECT id + 1000 FROM orders WHERE total = 1 UNION SELECT 7 RETURNING id
    INSERT INTO notes (WITH x AS (SELECT 1) SELECT 1 FROM x, users LIMIT 17)
    EXPLAIN (ANALYZE) DELETE FROM archive WHERE id < 9
    MERGE INTO archive a USING orders o ON a.id = o.id WHEN MATCHED AND o.total = 2 THEN DO NOTHING WHEN MATCHED AND o.total < 4 THEN UPDATE SET total = CASE WHEN true THEN 1 END WHEN NOT MATCHED AND o.id < 77 THEN INSERT (id) VALUES (o.id)
    MERGE INTO users USING (VALUES (1), (2), (99)) v (n) ON id = n WHEN MATCHED THEN DELETE
    MERGE INTO archive USING users u ON archive.id = u.id * 3 WHEN MATCHED AND u.id = 2 THEN DELETE WHEN NOT MATCHED BY SOURCE THEN DELETE"#;

/// The rows changed in this transaction, by table and effect.
async fn done_so_far(session: &mut OwnSession) -> HashMap<String, u64> {
    let sql = "SELECT replace(relname, '_all', '') || ' ' || effect, n::text FROM pg_stat_xact_user_tables,
        LATERAL (VALUES ('Insert', n_tup_ins), ('Update', n_tup_upd), ('Delete', n_tup_del)) v (effect, n)
        WHERE relname <> 'lines'";
    let rows = session.query(sql, &[]).await.unwrap();
    let entry = |row: &Vec<Option<String>>| {
        (row[0].clone().unwrap(), row[1].as_ref().unwrap().parse().unwrap())
    };
    rows.iter().map(entry).collect()
}

#[tokio::test]
async fn a_count_is_what_the_statement_then_changes() {
    let s = &mut session(SHOP).await;
    for sql in WRITES.trim().lines() {
        let since = if sql.contains("BY SOURCE") { 170_000 } else { 150_000 };
        if sql.contains("MERGE") && s.server_version() < since {
            continue;
        }
        let tables = facts(s, sql).await.tables;
        let before = done_so_far(s).await;
        s.batch(&["SAVEPOINT s", sql, "ROLLBACK TO s"]).await.unwrap();
        let after = done_so_far(s).await;
        assert!(!tables.is_empty(), "{sql}");
        for table in tables.iter().filter(|t| t.via != Via::Child && t.relkind != 'v') {
            let key = format!("{} {:?}", table.name, table.effect);
            let real = after[&key] - before[&key];
            assert_eq!((table.rows, table.exact), (Some(real), true), "{key}: {sql}");
        }
    }
}

#[tokio::test]
async fn what_running_could_change_is_not_called_exact() {
    let s = &mut session(SHOP).await;
    for (sql, table, rows) in [
        ("DELETE FROM archive WHERE id < 9 AND random() < 2", 0, Some(4)),
        ("INSERT INTO archive SELECT id FROM users ON CONFLICT DO NOTHING", 0, Some(40)),
        ("INSERT INTO archive VALUES (2) ON CONFLICT DO NOTHING", 0, Some(1)),
        ("UPDATE users SET id = id WHERE id = 1", 1, Some(18)),
        ("DELETE FROM archive WHERE id = 2 AND 1 / (id - 2) = 1", 0, Some(1)),
        ("DELETE FROM archive WHERE id = (SELECT 2 FROM users LIMIT 1 FOR UPDATE)", 0, Some(1)),
        ("DELETE FROM archive WHERE id = 2 AND pg_sleep(30) IS NULL", 0, Some(1)),
    ] {
        let table = &facts(s, sql).await.tables[table];
        assert_eq!((table.rows, table.exact), (rows, false), "{sql}");
    }
    s.batch(&["ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"])
        .await
        .unwrap();
    let tables = facts(s, "DELETE FROM users WHERE id = 1").await.tables;
    assert!(tables.iter().filter(|t| t.via != Via::Child).all(|t| t.exact == (t.name != "notes")));
}

#[tokio::test]
async fn a_filter_with_a_lasting_effect_is_never_run() {
    let s = &mut session(&format!(
        "{SHOP}; CREATE VIEW free AS SELECT id FROM users WHERE pg_try_advisory_lock(id)"
    ))
    .await;
    for sql in [
        "DELETE FROM archive WHERE pg_try_advisory_lock(id)",
        r#"DELETE FROM archive WHERE true IN (VALUES (false), (pg_catalog."pg_try_advisory_lock" (1)))"#,
        "DELETE FROM archive WHERE id IN (TABLE free)",
        "DELETE FROM free",
    ] {
        assert!(!facts(s, sql).await.tables[0].exact, "{sql}");
    }
    let held = "SELECT '' FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";
    assert!(s.query(held, &[]).await.unwrap().is_empty());
}

#[tokio::test]
async fn an_indexed_delete_reads_only_its_own_rows() {
    let s = &mut session(
        "CREATE TABLE big AS SELECT generate_series(1, 100000) id; ALTER TABLE big ADD PRIMARY KEY (id);
         CREATE TABLE child AS TABLE big; CREATE INDEX ON child (id);
         ALTER TABLE child ADD FOREIGN KEY (id) REFERENCES big ON DELETE CASCADE NOT VALID; ANALYZE big, child",
    )
    .await;
    let sql = "DELETE FROM big WHERE id BETWEEN 50001 AND 50100";
    assert!(facts(s, sql).await.tables.iter().all(|t| t.exact && t.rows == Some(100)));
    assert_eq!(super::preview_tests::previewed(s, sql).await.1.samples.len(), 2);
    let read = "SELECT sum(seq_tup_read + idx_tup_fetch)::text FROM pg_stat_xact_user_tables";
    let read: u64 = s.query(read, &[]).await.unwrap()[0][0].as_ref().unwrap().parse().unwrap();
    assert!(read < 1000, "{read} rows were read");
}
