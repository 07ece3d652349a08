//! The store's files: their lock, their modes and their format.

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags};

use crate::store::entry::Class;
use crate::store::error::StoreError;
use crate::store::tables::audit::chain;
use crate::store::tables::audit::read::{PACK, read_pack};
use crate::store::tables::db::{Db, values};

pub const DATABASE: &str = "state.db";
const LOCK: &str = "state.lock";

/// Step n takes the file from format n to n + 1. A step that has shipped is never edited.
pub const MIGRATIONS: &[&str] = &[
    include_str!("format_1.sql"),
    include_str!("format_2.sql"),
    include_str!("format_3.sql"),
    include_str!("format_4.sql"),
];

/// Keeps other processes out of the folder. The system frees it when the process dies.
pub struct Lock(File);

impl Lock {
    pub fn take(folder: &Path) -> Result<Self, StoreError> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        created.map_err(|e| at(folder, e))?;
        let path = folder.join(LOCK);
        let file = private_file(&path)?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(at(
                folder,
                "another pghold is using this folder; stop it, or choose another --data-dir",
            )),
            Err(TryLockError::Error(e)) => Err(at(&path, e)),
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a forked child still has the descriptor.
        let _ = self.0.unlock();
    }
}

/// Creates or upgrades the database, and returns the connection that writes to it.
pub fn open_writer(path: &Path) -> Result<Connection, StoreError> {
    // SQLite gives its -wal and -shm files the mode of this one.
    private_file(path)?;
    migrate(path).map_err(|e| at(path, e))
}

fn migrate(path: &Path) -> Result<Connection, Box<dyn std::error::Error>> {
    let mut connection = Connection::open(path)?;
    let format: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let Some(steps) = MIGRATIONS.get(format as usize..) else {
        let known = MIGRATIONS.len();
        return Err(format!(
            "a newer pghold wrote this file (format {format}; this one reads up to {known}); \
             upgrade pghold, or choose another --data-dir"
        )
        .into());
    };
    // On macOS only `fullfsync` reaches the disk itself.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA journal_size_limit = 16777216",
    )?;
    for (step, reached) in steps.iter().zip(format + 1..) {
        let transaction = connection.transaction()?;
        transaction.execute_batch(step)?;
        if reached == 4 {
            link_earlier_events(&*transaction)?;
        }
        transaction.pragma_update(None, "user_version", reached)?;
        transaction.commit()?;
    }
    Ok(connection)
}

/// Part of the step to format 4: chains the events that are there, in the order stored.
fn link_earlier_events(db: &dyn Db) -> Result<(), StoreError> {
    let next = format!(
        "SELECT id, {PACK} FROM audit NOT INDEXED WHERE id > ? AND class = ? ORDER BY id LIMIT 1"
    );
    let mut id = i64::MIN;
    while let Some(mut row) = db.first(&next, &values![id, Class::Event as i64])? {
        id = row.take()?;
        let mut pack = read_pack(&mut row)?;
        // A payload that is damaged already must not keep pghold from starting.
        let entry = pack.entries().ok().and_then(|mut entries| entries.pop());
        pack.key.approval_id = entry.unwrap_or_default().approval_id;
        let head = chain::extend(db, &pack)?;
        db.change(
            "UPDATE audit SET approval_id = ?, number = ?, hash = ? WHERE id = ?",
            &values![&*pack.key.approval_id, head.number, head.hash, id],
        )?;
    }
    Ok(())
}

/// Renames a database that nothing has open, and returns its new path.
pub fn rename_as_moved(folder: &Path) -> Result<PathBuf, StoreError> {
    let (path, new) = (folder.join(DATABASE), folder.join("state.db.moved"));
    // Leaving WAL mode checkpoints everything into the main file.
    let closed =
        Connection::open(&path).and_then(|db| db.execute_batch("PRAGMA journal_mode = DELETE"));
    closed.map_err(|e| at(&path, e))?;
    std::fs::rename(&path, &new).map_err(|e| at(&path, e))?;
    Ok(new)
}

pub fn open_reader(path: &Path) -> Result<Connection, StoreError> {
    let connection = Connection::open(path).map_err(|e| at(path, e))?;
    connection.pragma_update(None, "query_only", true).map_err(|e| at(path, e))?;
    Ok(connection)
}

/// For reading without the folder's lock. It makes and changes no file.
pub fn open_untouched(path: &Path) -> Result<Connection, StoreError> {
    // Even a reader would create -wal and -shm. Where there are none, no writer is at work.
    let is_closed = !path.with_extension("db-wal").exists();
    let name = percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
    Connection::open_with_flags(format!("file:{name}?immutable={is_closed}"), flags)
        .map_err(|e| at(path, e))
}

fn private_file(path: &Path) -> Result<File, StoreError> {
    let opened = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path);
    let file = opened.map_err(|e| at(path, e))?;
    file.set_permissions(Permissions::from_mode(0o600)).map_err(|e| at(path, e))?;
    Ok(file)
}

fn at(path: &Path, problem: impl std::fmt::Display) -> StoreError {
    StoreError(format!("{}: {problem}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tables::sql_store::SqlStore;

    fn refusal(folder: &Path) -> String {
        SqlStore::in_folder(folder).err().expect("the store opened").0
    }

    #[test]
    fn only_the_owner_can_read_the_files() {
        let parent = tempfile::tempdir().unwrap();
        let folder = parent.path().join("data");
        let _store = SqlStore::in_folder(&folder).unwrap();
        let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(mode(&folder), 0o700);
        for name in [DATABASE, LOCK, "state.db-wal", "state.db-shm"] {
            assert_eq!(mode(&folder.join(name)), 0o600, "{name}");
        }
    }

    #[test]
    fn a_folder_has_one_user_at_a_time() {
        let folder = tempfile::tempdir().unwrap();
        let first = SqlStore::in_folder(folder.path()).unwrap();
        assert!(refusal(folder.path()).contains("another pghold is using this folder"));
        drop(first);
        SqlStore::in_folder(folder.path()).unwrap();
    }

    #[test]
    fn a_newer_format_or_a_foreign_file_is_refused_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(DATABASE);
        Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
        let before = std::fs::read(&path).unwrap();
        assert!(refusal(folder.path()).contains("a newer pghold wrote this file (format 99"));
        assert_eq!(std::fs::read(&path).unwrap(), before);

        let notes = "these are somebody's notes\n".repeat(50);
        std::fs::write(&path, &notes).unwrap();
        assert!(refusal(folder.path()).contains("state.db: file is not a database"));
        assert_eq!(std::fs::read_to_string(&path).unwrap(), notes);
    }
}
