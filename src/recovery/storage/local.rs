//! A local folder that only pghold's user can enter.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use object_store::local::LocalFileSystem;

use super::location::Location;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::file_names::POOL_PREFIX;
use crate::store::SnapshotId;

/// A draft (a half-written file) newer than this may be another server's manifest, about to be
/// renamed.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

impl Location {
    pub fn local(folder: &Path) -> Result<Self, RecoveryError> {
        let name = folder.display().to_string();
        let store = open(folder)
            .map_err(|e| RecoveryError::Storage(format!("cannot keep snapshots in {name}: {e}")))?;
        Ok(Self { store: Arc::new(store), name, root: Some(folder.into()), secrets: Vec::new() })
    }

    /// Checks that `local` would accept this existing folder. Changes nothing.
    pub fn check_folder(folder: &Path) -> io::Result<()> {
        if is_private(folder)? {
            return Ok(());
        }
        // `local` sets the mode to 0700, which would do harm on a shared folder such as /tmp.
        for entry in fs::read_dir(folder)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let known = name.starts_with(POOL_PREFIX) || name == "lost+found";
            if !known && SnapshotId::try_from(name).is_err() {
                let why =
                    "it holds other files, and its mode is not 0700; name a folder of its own";
                return Err(io::Error::other(why));
            }
        }
        Ok(())
    }

    /// Removes a folder whose files are deleted, with any drafts in it.
    pub(in crate::recovery) async fn remove_folder(&self, name: &str) -> object_store::Result<()> {
        let name = name.to_owned();
        self.on_disk(move |root| unless_missing(fs::remove_dir_all(root.join(name)))).await
    }

    /// Deletes drafts. object_store writes to `NAME#1` and then renames it, and does not list
    /// such a file if a crash leaves it behind. Drafts in snapshots' folders are deleted once
    /// they are abandoned, and those in `idle_pool` at once.
    pub(in crate::recovery) async fn remove_drafts(
        &self,
        idle_pool: Option<&str>,
    ) -> object_store::Result<()> {
        let pool = idle_pool.map(str::to_owned);
        self.on_disk(move |root| {
            for folder in fs::read_dir(root)? {
                let folder = folder?;
                let name = folder.file_name().to_string_lossy().into_owned();
                if pool.as_ref() == Some(&name) {
                    remove_drafts(&folder.path(), |_| Ok(true))?;
                } else if SnapshotId::try_from(name).is_ok() {
                    unless_missing(clear_if_abandoned(&folder.path()))?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn on_disk(
        &self,
        work: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
    ) -> object_store::Result<()> {
        let Some(root) = self.root.clone() else { return Ok(()) };
        let done = tokio::task::spawn_blocking(move || work(&root)).await?;
        done.map_err(|e| object_store::Error::Generic { store: "folder", source: e.into() })
    }
}

fn open(folder: &Path) -> io::Result<LocalFileSystem> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    if !is_private(folder)? {
        Location::check_folder(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o700))?;
    }
    File::open(folder.join(".."))?.sync_all()?;
    Ok(LocalFileSystem::new_with_prefix(folder)?.with_fsync(true))
}

fn is_private(folder: &Path) -> io::Result<bool> {
    Ok(folder.metadata()?.permissions().mode() & 0o7777 == 0o700)
}

fn is_abandoned(path: &Path) -> io::Result<bool> {
    Ok(path.metadata()?.modified()?.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
}

fn clear_if_abandoned(folder: &Path) -> io::Result<()> {
    let was_abandoned = is_abandoned(folder)?;
    remove_drafts(folder, is_abandoned)?;
    if was_abandoned {
        // Fails, as intended, if the folder held more than drafts.
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}

fn remove_drafts(folder: &Path, may_go: fn(&Path) -> io::Result<bool>) -> io::Result<()> {
    for file in fs::read_dir(folder)? {
        let file = file?;
        let name = file.file_name().to_string_lossy().into_owned();
        if name.rsplit_once('#').is_some_and(|(_, number)| number.parse::<u32>().is_ok())
            && may_go(&file.path())?
        {
            fs::remove_file(file.path())?;
        }
    }
    Ok(())
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
