//! Where snapshots are kept: a local folder, or a prefix of an S3 bucket.

mod local;
mod s3;

use std::path::PathBuf;
use std::sync::Arc;

use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, Result};

pub use self::s3::S3Settings;

pub struct Location {
    pub(super) store: Arc<dyn ObjectStore>,
    name: String,
    /// Set for a local folder, where object_store does not show all that there is.
    root: Option<PathBuf>,
    secrets: Vec<String>,
}

impl Location {
    /// How much of a row file goes into one write or read. S3 takes no part under 5 MiB.
    pub(super) fn part_bytes(&self) -> usize {
        if self.root.is_some() { 512 * 1024 } else { 5 * 1024 * 1024 }
    }

    /// Makes a message fit for a log. After its `Message`, an error from S3 can
    /// repeat the request's headers, and with them a session token.
    pub(super) fn redact(&self, text: &str) -> String {
        let text = text.split_inclusive("</Message>").next().unwrap_or_default();
        self.secrets
            .iter()
            .fold(text.replace('\n', " "), |text, secret| text.replace(secret, "***"))
    }

    /// Succeeds if the file is gone.
    pub(super) async fn delete(&self, path: &Path) -> Result<()> {
        match self.store.delete(path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(()),
            other => other,
        }
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
