//! Opens a data folder's state, which is either in the folder (SQLite) or in Postgres.
//!
//! The folder records which. Starting on the wrong one would lose every denial and quarantine,
//! so that is refused.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::StoreError;
use super::examine::StateSummary;
use super::nodes;
use super::sqlite::file::{self, DATABASE, Lock};
use super::tables::copy::{self, Copied};
use super::tables::db::Access;
use super::tables::sql_store::SqlStore;
use crate::upstream::Upstream;

/// A marker file. It holds the URL, without its password, for people to read.
const IN_POSTGRES: &str = "state-is-in-postgres";

/// A data folder that no other process can take while this, or a store opened from it, lives.
pub struct DataFolder {
    folder: PathBuf,
    lock: Arc<Lock>,
}

impl DataFolder {
    pub fn take(folder: &Path) -> Result<Self, StoreError> {
        Ok(Self { folder: folder.to_owned(), lock: Arc::new(Lock::take(folder)?) })
    }

    /// The database that a folder's state is in, if it is in one.
    pub fn state_url(folder: &Path) -> Option<String> {
        std::fs::read_to_string(folder.join(IN_POSTGRES)).ok().map(|url| url.trim().to_owned())
    }

    pub fn open_sqlite(&self) -> Result<SqlStore, StoreError> {
        if let Some(url) = Self::state_url(&self.folder) {
            return Err(StoreError(format!(
                "this data folder's state is in {url}; give --state, or delete {} to start with none",
                self.folder.join(IN_POSTGRES).display()
            )));
        }
        SqlStore::sqlite(&self.folder, Arc::clone(&self.lock))
    }

    /// Fails if the folder's state is in Postgres, and the state `found` at `url` is a
    /// different one.
    pub fn check_same(
        folder: &Path,
        node: &str,
        url: &Upstream,
        found: &StateSummary,
    ) -> Result<(), StoreError> {
        match Self::state_url(folder).filter(|_| found.lacks(node)) {
            Some(former) => Err(StoreError(format!(
                "{url} does not know this node, whose state was in {former}; \
                 correct --state, or delete {} to join it anyway",
                folder.join(IN_POSTGRES).display()
            ))),
            None => Ok(()),
        }
    }

    /// `upstream` is the host and port that this node serves.
    pub async fn open_postgres(
        &self,
        url: &Upstream,
        node: &str,
        upstream: &str,
    ) -> Result<SqlStore, StoreError> {
        if let Some(own) = self.existing_sqlite()?
            && !own.engine.run(Access::Search, copy::is_empty).await?
        {
            return Err(StoreError(format!(
                "{} holds this folder's state; run `pghold state move` first, \
                 or choose another --data-dir",
                self.folder.join(DATABASE).display()
            )));
        }
        let look = async { StateSummary::postgres(&mut url.connect(url.database()).await?).await };
        let (found, fitness) = look.await.map_err(|e| StoreError(format!("{url}: {e}")))?;
        if fitness.has_rights {
            Self::check_same(&self.folder, node, url, &found)?;
        }
        let tables = SqlStore::postgres(url, Some(node), Some(Arc::clone(&self.lock))).await?;
        nodes::register_node(&tables, node, Some(upstream)).await?;
        self.mark(url)?;
        Ok(tables)
    }

    /// Returns what was copied, and where the SQLite file now is.
    pub async fn move_to(
        &self,
        url: &Upstream,
        node: &str,
    ) -> Result<(Copied, PathBuf), StoreError> {
        let own = self.existing_sqlite()?.ok_or_else(|| {
            StoreError(format!("there is no {DATABASE} in {}", self.folder.display()))
        })?;
        let shared = SqlStore::visit(url).await?;
        let copied = own.copy_into(&shared).await?;
        drop(own);
        nodes::register_node(&shared, node, None).await?;
        self.mark(url)?;
        Ok((copied, file::rename_as_moved(&self.folder)?))
    }

    fn existing_sqlite(&self) -> Result<Option<SqlStore>, StoreError> {
        let open = || SqlStore::sqlite(&self.folder, Arc::clone(&self.lock));
        self.folder.join(DATABASE).exists().then(open).transpose()
    }

    fn mark(&self, url: &Upstream) -> Result<(), StoreError> {
        let (mark, text) = (self.folder.join(IN_POSTGRES), format!("{url}\n"));
        // Do not rewrite it: a full disk need not stop a node that keeps nothing there.
        if std::fs::read_to_string(&mark).is_ok_and(|there| there == text) {
            return Ok(());
        }
        std::fs::write(&mark, text).map_err(|e| StoreError(format!("{}: {e}", mark.display())))
    }
}

impl SqlStore {
    #[cfg(test)]
    pub fn in_folder(folder: &Path) -> Result<Self, StoreError> {
        DataFolder::take(folder)?.open_sqlite()
    }

    /// Opens the state in Postgres without becoming one of its nodes.
    pub async fn visit(url: &Upstream) -> Result<Self, StoreError> {
        Self::postgres(url, None, None).await
    }
}
