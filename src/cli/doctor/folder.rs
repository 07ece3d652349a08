//! Whether this user could keep files in a folder, which need not exist yet.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::process::geteuid;

use super::report::Finding;
use crate::text::shell_word;

/// Returns the folder, or its nearest ancestor that exists. `flag` is the one that sets it.
pub fn writable(folder: &Path, flag: &str) -> Result<PathBuf, Finding> {
    let whole = std::path::absolute(folder).unwrap_or_else(|_| folder.to_owned());
    let mut ancestors = whole.ancestors();
    let nearest = ancestors.find(|path| path.symlink_metadata().is_ok()).unwrap_or(&whole);
    if !nearest.is_dir() {
        let message = format!("{} is not a folder", nearest.display());
        return Err(Finding::failure(message, format!("Name a folder with {flag}.")));
    }
    access(nearest, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK).map_err(|error| {
        let message = format!("cannot write to {}: {error}", nearest.display());
        let fix =
            format!("Name another folder with {flag}, or let this user write to {}", word(&whole));
        let (finding, user) = (Finding::failure(message, fix), geteuid().as_raw());
        // Never suggest changing the owner of an existing folder: it may be /var/lib.
        match nearest == whole {
            true => finding,
            false => finding.command(format!("sudo install -d -m 700 -o {user} {}", word(&whole))),
        }
    })?;
    Ok(nearest.to_owned())
}

/// The owner of a path that exists and is not this user's.
pub fn other_owner(path: &Path) -> Option<u32> {
    path.metadata().ok().map(|found| found.uid()).filter(|owner| *owner != geteuid().as_raw())
}

pub fn word(path: &Path) -> String {
    shell_word(&path.to_string_lossy())
}
