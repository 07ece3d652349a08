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
        (&manifest, text.replace("\"format\": 1", "\"format\": 2").into_bytes(), "upgrade pghold"),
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
async fn a_snapshot_past_a_size_limit_is_refused_and_leaves_nothing() {
    let mut fixture = Fixture::new(TABLE);
    fixture.recovery.limits.max_snapshot_bytes = 10_000;
    assert_says(fixture.refusal(OWNER, "DROP TABLE t").await, "10000 bytes for one snapshot");
    // An UPDATE will need room for the table twice.
    fixture.recovery.limits.max_snapshot_bytes = 25_000;
    assert_says(fixture.refusal(OWNER, "UPDATE t SET md5 = ''").await, "for one snapshot");
    fixture.recovery.limits.max_total_bytes = 50_000;
    let id = fixture.capture(&mut fixture.begin(OWNER).await, "DROP TABLE t").await.unwrap();
    assert_says(fixture.refusal(OWNER, "TRUNCATE t").await, "for all snapshots");
    fixture.recovery.remove(&id).await.unwrap();
    assert!(!fixture.path(&id).exists());
    fixture.run(OWNER, "TRUNCATE t").await;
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
        assert_eq!(fixture.row_files().len(), 2);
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
}

#[tokio::test]
async fn psql_and_zstd_alone_restore_a_snapshot() {
    let fixture = Fixture::new(EVERY_KIND);
    fixture.db.sql(
        "ALTER DEFAULT PRIVILEGES REVOKE ALL ON TABLES FROM pg_read_all_stats;
                    ALTER DEFAULT PRIVILEGES REVOKE ALL ON SEQUENCES FROM pg_read_all_stats",
    );
    // The zstd program need not be installed: this one prints a file that the test has unpacked.
    let zstd = fixture.folder.path().join("zstd");
    std::fs::write(&zstd, "#!/bin/sh\n[ \"$1\" = -dc ] && exec cat \"${2%.zst}\"\n").unwrap();
    std::fs::set_permissions(&zstd, std::fs::Permissions::from_mode(0o755)).unwrap();
    let restore = |id: &SnapshotId| {
        for path in fixture.row_files() {
            let rows = zstd::decode_all(std::fs::File::open(&path).unwrap()).unwrap();
            std::fs::write(path.with_extension(""), rows).unwrap();
        }
        let path =
            format!("{}:{}", fixture.folder.path().display(), std::env::var("PATH").unwrap());
        let mut psql = Command::new(test_postgres::program("psql"));
        psql.args(["-X", &fixture.db.url(OWNER), "-f", "restore.sql"]);
        test_postgres::run(psql.current_dir(fixture.path(id)).env("PATH", path));
    };
    let original = fixture.db.dump();
    restore(&fixture.run(OWNER, "DROP TABLE users CASCADE").await);
    assert_same(&original, &fixture.db.dump(), "restore.sql");
    restore(&fixture.run(OWNER, "DELETE FROM orders").await);
    assert_eq!(fixture.db.sql("TABLE orders_before_1"), "1|99|1");
}
