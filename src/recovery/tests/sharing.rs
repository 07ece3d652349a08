//! Row files that snapshots share, and what removal and crashes do to them.

use super::*;
use crate::recovery::format::manifest::Manifest;
use crate::recovery::storage::row_file::{Reader, Writer};

const TABLE: &str = "CREATE TABLE t AS SELECT md5(n::text) FROM generate_series(1, 1000) n";

impl Fixture {
    async fn preview(&self, sql: &str) -> SnapshotId {
        self.capture(&mut self.begin(OWNER).await, sql).await.unwrap()
    }

    /// As the next process would find it.
    async fn reopen(&mut self) {
        self.recovery = Recovery::open(&self.folder.path().join("snapshots")).unwrap();
        self.recovery.collect_garbage().await.unwrap();
    }

    fn assert_accounted(&self) {
        let stored: u64 = self.files().iter().map(|path| path.metadata().unwrap().len()).sum();
        assert_eq!(self.recovery.snapshot_store.file_index().bytes(), stored);
    }
}

#[tokio::test]
async fn unchanged_rows_are_stored_once_and_last_as_long_as_any_snapshot_of_them() {
    let mut fixture = Fixture::new(TABLE);
    let original = fixture.db.dump();
    let mut previews = vec![fixture.preview("DROP TABLE t").await];
    previews.push(fixture.preview("TRUNCATE t").await);
    fixture.reopen().await;
    let id = fixture.run(OWNER, "DROP TABLE t").await;
    assert_eq!(fixture.row_files().len(), 1);
    fixture.assert_accounted();
    for preview in &previews {
        fixture.recovery.remove(preview).await.unwrap();
    }
    fixture.undo(&id).await.unwrap();
    assert_same(&original, &fixture.db.dump(), "the undo");
    fixture.recovery.remove(&id).await.unwrap();
    assert_eq!(fixture.files(), [] as [PathBuf; 0]);
    fixture.assert_accounted();
}

#[tokio::test]
async fn a_file_outlives_its_last_snapshot_while_another_is_being_written() {
    let fixture = Fixture::new(TABLE);
    let preview = fixture.preview("TRUNCATE t").await;
    let rows = zstd::decode_all(std::fs::File::open(&fixture.row_files()[0]).unwrap()).unwrap();
    let folder = fixture.recovery.folder(&SnapshotId::random().unwrap());
    let mut writer = Writer::new(&folder, &fixture.recovery.budget(&folder, 0).await.unwrap());
    writer.push(&rows).await;
    let file = writer.finish().await.unwrap().unwrap();
    fixture.recovery.remove(&preview).await.unwrap();
    let mut reader = Reader::open(&folder, &file);
    assert_eq!(reader.next().await.unwrap().unwrap(), rows);
    assert_eq!(reader.next().await.unwrap(), None);

    // A capture that is cancelled just drops what it holds.
    drop((folder, reader));
    fixture.recovery.collect_garbage().await.unwrap();
    assert_eq!(fixture.files(), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn a_damaged_or_missing_file_is_not_reused_and_is_mended() {
    let fixture = Fixture::new(TABLE);
    let original = fixture.db.dump();
    let harms: [fn(&PathBuf); 2] =
        [|path| std::fs::write(path, "junk").unwrap(), |path| std::fs::remove_file(path).unwrap()];
    for harm in harms {
        let first = fixture.run(OWNER, "DROP TABLE t").await;
        fixture.row_files().iter().for_each(harm);
        fixture.db.sql(TABLE);
        let second = fixture.run(OWNER, "DROP TABLE t").await;
        for id in [&second, &first] {
            fixture.db.sql("DROP TABLE IF EXISTS t");
            fixture.undo(id).await.unwrap();
            assert_same(&original, &fixture.db.dump(), "the undo");
            fixture.recovery.remove(id).await.unwrap();
        }
    }
}

#[tokio::test]
async fn the_next_start_sweeps_what_a_crash_left_and_nothing_else() {
    let mut fixture = Fixture::new(TABLE);
    let id = fixture.run(OWNER, "DROP TABLE t").await;
    let pool = fixture.row_files()[0].parent().unwrap().to_owned();
    let manifest = fixture.path(&id).join("manifest.json");
    let (intact, kept) = (std::fs::read(&manifest).unwrap(), fixture.files());
    for name in ["unlisted.copy.zst", "half.copy.zst#1"] {
        std::fs::write(pool.join(name), "rows").unwrap();
    }
    std::fs::write(&manifest, "damaged").unwrap();
    fixture.reopen().await;
    assert_eq!(fixture.files(), kept);
    assert_eq!(fixture.recovery.possible_strays(jiff::Timestamp::MAX).await.unwrap(), []);

    std::fs::write(&manifest, intact).unwrap();
    let location = Location::local(pool.parent().unwrap()).unwrap();
    let neighbour = Recovery { retention: Duration::ZERO, ..Recovery::new(location, "other") };
    neighbour.collect_garbage().await.unwrap();
    assert_eq!(neighbour.possible_strays(jiff::Timestamp::MAX).await.unwrap(), []);
    assert_eq!(fixture.files(), kept);
    fixture.undo(&id).await.unwrap();
}

#[tokio::test]
async fn a_draft_that_was_too_new_at_the_start_goes_once_it_is_abandoned() {
    let folder = tempfile::tempdir().unwrap();
    let recovery = Recovery::open(folder.path()).unwrap();
    let snapshot = folder.path().join(SnapshotId::random().unwrap().as_str());
    let draft = snapshot.join("manifest.json#1");
    let age =
        |path| std::fs::File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    std::fs::create_dir(&snapshot).unwrap();
    std::fs::write(&draft, "{").unwrap();
    age(&snapshot);
    recovery.collect_garbage().await.unwrap();
    recovery.remove_drafts().await.unwrap();
    assert!(draft.exists());

    age(&draft);
    recovery.remove_drafts().await.unwrap();
    assert!(!snapshot.exists());
}

#[tokio::test]
async fn a_snapshot_in_format_1_is_undone_and_removed() {
    let mut fixture = Fixture::new(TABLE);
    let original = fixture.db.dump();
    let id = fixture.run(OWNER, "DROP TABLE t").await;
    let path = fixture.path(&id).join("manifest.json");
    let mut manifest = Manifest::decode(&std::fs::read(&path).unwrap()).unwrap();
    manifest.server = None;
    manifest.steps[0].tables[0].before.as_mut().unwrap().file = "0a.copy.zst".into();
    std::fs::rename(&fixture.row_files()[0], path.with_file_name("0a.copy.zst")).unwrap();
    let text = String::from_utf8(manifest.encode().unwrap()).unwrap();
    std::fs::write(&path, text.replace("\"format\": 2", "\"format\": 1")).unwrap();
    fixture.reopen().await;
    fixture.assert_accounted();
    fixture.undo(&id).await.unwrap();
    assert_same(&original, &fixture.db.dump(), "format 1");
    fixture.recovery.remove(&id).await.unwrap();
    assert_eq!(fixture.files(), [] as [PathBuf; 0]);
}
