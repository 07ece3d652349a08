//! How a command tells the server on its data folder that a backend is pghold's.
//!
//! It cannot use the store, which the server has locked. An empty file in the
//! folder does as well, and no agent can make one.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

const PREFIX: &str = "visiting-backend-";
/// A killed command leaves its file behind.
const BELIEVED_FOR: Duration = Duration::from_secs(600);

/// Lasts until dropped.
pub struct Visit(PathBuf);

impl Visit {
    /// `None` if the folder cannot be written, as when no server has made it yet.
    pub fn announce(folder: &Path, pid: i32) -> Option<Self> {
        let path = folder.join(format!("{PREFIX}{pid}"));
        fs::File::create(&path).ok().map(|_| Self(path))
    }

    pub(super) fn pids(folder: &Path) -> Vec<i32> {
        let pid = |file: fs::DirEntry| {
            let pid = file.file_name().to_str()?.strip_prefix(PREFIX)?.parse().ok()?;
            let age = file.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default();
            (age < BELIEVED_FOR).then_some(pid)
        };
        fs::read_dir(folder).into_iter().flatten().flatten().filter_map(pid).collect()
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
