//! A snapshot that the first release wrote still opens, and undoes.
//!
//! `format_2` has what that release stored for `message.sql` on `schema.sql`.

use std::fs;
use std::path::Path;

use ring::digest::{SHA256, digest};
use serde_json::Value;

use super::{run, undo};
use crate::harness::Gateway;
use crate::postgres;

const ROWS: &str = "rows-1631cdb6c5eb";

#[test]
fn a_snapshot_of_the_first_release_is_undone() {
    let db = postgres::shared().database(include_str!("format_2/schema.sql"));
    let (mut gateway, before) = (Gateway::start(&db), db.dump());
    let held = run(&gateway, include_str!("format_2/message.sql"));
    gateway.kill9();

    // The old snapshot takes the new one's place, with only the facts of this server.
    let path = gateway.path(&format!("data/snapshots/{}/manifest.json", held.snapshot_id()));
    let new: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    let mut old: Value = serde_json::from_str(include_str!("format_2/manifest.json")).unwrap();
    old["snapshot"]["id"] = held.snapshot_id().into();
    for (number, step) in old["snapshot"]["steps"].as_array_mut().unwrap().iter_mut().enumerate() {
        for fact in ["database", "transaction", "wal"] {
            step[fact] = new["snapshot"]["steps"][number][fact].clone();
        }
    }
    old["sha256"] = hex::encode(digest(&SHA256, old["snapshot"].to_string().as_bytes())).into();
    fs::write(path, old.to_string()).unwrap();
    let rows = gateway.path("data/snapshots").join(ROWS);
    fs::create_dir(&rows).unwrap();
    let stored =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/undo_proof/format_2");
    for file in fs::read_dir(stored.join(ROWS)).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), rows.join(file.file_name())).unwrap();
    }

    gateway.restart();
    gateway.run(&["snapshots", "verify", held.approval_id(), "--trial"]).ok();
    undo(&gateway, &held, Value::Null).ok();
    assert_eq!(db.dump(), before);
    assert_eq!(db.sql("TABLE known"), "Ann");
    assert_eq!(db.sql("TABLE tally"), "2");
}
