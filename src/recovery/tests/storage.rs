use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::drops::EVERY_KIND;
use super::*;

const TABLE: &str = "CREATE TABLE t AS SELECT md5(n::text) FROM generate_series(1, 1000) n";

#[tokio::test]
async fn a_damaged_snapshot_is_refused_before_anything_is_touched() {
    let fixture = Fixture::new(TABLE);
    let id = fixture.run(OWNER, "DROP TABLE t").await;
    let (rows, manifest) = (fixture.row_files().remove(0), fixture.path(&id).join("manifest.json"));
    let (data, text) = (std::fs::read(&rows).unwrap(), std::fs::read_to_string(&manifest).unwrap());
    for (path, content, words) in [
        (&rows, data[..data.len() / 2].to_vec(), "damaged"),
        (&rows, zstd::encode_all(&b"other\n".repeat(1000)[..], 1).unwrap(), "checksum"),
        (&manifest, text.replace("md5 text", "md5 name").into_bytes(), "checksum"),
        (&manifest, text.replace("\"format\": 2", "\"format\": 3").into_bytes(), "upgrade pghold"),
    ] {
        let intact = std::fs::read(path).unwrap();
        std::fs::write(path, content).unwrap();
        assert_says(fixture.undo(&id).await.unwrap_err(), words);
        std::fs::write(path, intact).unwrap();
    }
    std::fs::remove_file(&rows).unwrap();
    assert_says(fixture.undo(&id).await.unwrap_err(), "missing");
    assert_eq!(fixture.db.sql("SELECT to_regclass('t') IS NULL"), "t");
}

#[tokio::test]
async fn a_snapshot_past_a_size_limit_is_refused_and_evicts_nothing() {
    let mut fixture = Fixture::new(TABLE);
    fixture.recovery.limits.max_snapshot_bytes = 10_000;
    assert_says(fixture.refusal(OWNER, "DROP TABLE t").await, "10000 bytes for one snapshot");
    // An UPDATE will need room for the table twice.
    fixture.recovery.limits.max_snapshot_bytes = 25_000;
    assert_says(fixture.refusal(OWNER, "UPDATE t SET md5 = ''").await, "for one snapshot");
    fixture.recovery.limits.max_total_bytes = 48_000;
    let id = fixture.run(OWNER, "TRUNCATE t").await;
    fixture.db.sql("CREATE TABLE u AS SELECT md5(n::text) FROM generate_series(2, 1001) n");
    assert_says(fixture.refusal(OWNER, "TRUNCATE u").await, "for all snapshots");
    fixture.undo(&id).await.unwrap();
    fixture.recovery.remove(&id).await.unwrap();
    assert!(!fixture.path(&id).exists());
    fixture.run(OWNER, "TRUNCATE u").await;
}

#[tokio::test]
async fn retries_replace_the_snapshot_and_do_not_pile_up_files() {
    let fixture = Fixture::new("CREATE TABLE t AS SELECT 1 n");
    let sql = "UPDATE t SET n = 10 / (n - 1)";
    let id = fixture.capture(&mut fixture.begin(OWNER).await, sql).await.unwrap();
    for _ in 0..3 {
        let mut session = fixture.begin(OWNER).await;
        assert_says(
            execute(&mut fixture.recovery.record(&id), &mut session, sql).await.unwrap_err(),
            "division by zero",
        );
        fixture.recovery.collect_garbage().await.unwrap();
        assert_eq!(fixture.row_files().len(), 1);
    }
    for (n, end) in [(2, "ROLLBACK"), (3, "COMMIT")] {
        fixture.db.sql(&format!("UPDATE t SET n = {n}"));
        let mut session = fixture.begin(OWNER).await;
        execute(&mut fixture.recovery.record(&id), &mut session, sql).await.unwrap();
        session.batch(&[end]).await.unwrap();
        assert_eq!(fixture.row_files().len(), 2);
    }
    fixture.undo(&id).await.unwrap();
    assert_eq!(fixture.db.sql("TABLE t"), "3");
}

#[test]
fn only_its_user_can_enter_the_folder() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
    Recovery::open(folder.path()).unwrap();
    assert_eq!(folder.path().metadata().unwrap().permissions().mode() & 0o777, 0o700);

    std::fs::set_permissions(&folder, std::fs::Permissions::from_mode(0o755)).unwrap();
    std::fs::write(folder.path().join("notes"), "").unwrap();
    assert_says(Recovery::open(folder.path()).err().unwrap(), "holds other files");
    assert_eq!(folder.path().metadata().unwrap().permissions().mode() & 0o777, 0o755);
}

#[tokio::test]
async fn psql_and_zstd_alone_restore_a_snapshot() {
    let fixture = Fixture::new(EVERY_KIND);
    fixture.db.sql(
        "ALTER DEFAULT PRIVILEGES REVOKE ALL ON TABLES FROM pg_read_all_stats;
                    ALTER DEFAULT PRIVILEGES REVOKE ALL ON SEQUENCES FROM pg_read_all_stats",
    );
    let original = fixture.db.dump();
    restore(&fixture, &fixture.run(OWNER, "DROP TABLE users CASCADE").await, &[]);
    assert_same(&original, &fixture.db.dump(), "restore.sql");
    restore(&fixture, &fixture.run(OWNER, "DELETE FROM orders").await, &[]);
    assert_eq!(fixture.db.sql("TABLE orders_before_1"), "1|99|1");
    assert_eq!(fixture.db.sql("TABLE orders"), "");
}

#[tokio::test]
async fn the_script_merges_changed_rows_when_asked() {
    let fixture = Fixture::new(
        "CREATE TABLE a (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, doc json);
         CREATE TABLE b (a int REFERENCES a ON DELETE CASCADE, doc json);
         INSERT INTO a (doc) SELECT to_json(n) FROM generate_series(1, 20) n;
         INSERT INTO b SELECT id, NULL FROM a, generate_series(1, 2)",
    );
    let original = fixture.db.dump();
    for sql in [
        "DELETE FROM a WHERE id < 3",
        "UPDATE a SET doc = '{}' WHERE id = 5",
        "UPDATE b SET a = 7 WHERE a = 6",
        "INSERT INTO b VALUES (8, NULL)",
        "INSERT INTO a OVERRIDING SYSTEM VALUE VALUES (99, NULL)",
    ] {
        restore(&fixture, &fixture.run(OWNER, sql).await, &["-v", "merge=1"]);
        fixture.db.sql("DROP TABLE IF EXISTS a_before_1, a_after_1, b_before_1, b_after_1");
        assert_same(&original, &fixture.db.dump(), sql);
    }
}

fn restore(fixture: &Fixture, id: &SnapshotId, flags: &[&str]) {
    let mut psql = Command::new(test_postgres::program("psql"));
    psql.args(["-X", &fixture.db.url(OWNER), "-f", "restore.sql"]).args(flags);
    test_postgres::run(psql.current_dir(fixture.path(id)));
}
