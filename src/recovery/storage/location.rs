//! Where snapshots are kept: a local folder, or a prefix of an S3 bucket.

use std::path::PathBuf;
use std::sync::Arc;

use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, Result};

pub struct Location {
    pub(in crate::recovery) store: Arc<dyn ObjectStore>,
    pub(super) name: String,
    /// Set for a local folder, where object_store hides some files.
    pub(super) root: Option<PathBuf>,
    pub(super) secrets: Vec<String>,
}

impl Location {
    /// How much of a row file goes into one write or read. S3 takes no part under 5 MiB.
    pub(in crate::recovery) fn part_bytes(&self) -> usize {
        if self.root.is_some() { 512 * 1024 } else { 5 * 1024 * 1024 }
    }

    /// Removes secrets from a message. After its `Message` element, an S3 error can repeat the
    /// request's headers, including a session token.
    pub(in crate::recovery) fn redact(&self, text: &str) -> String {
        let text = text.split_inclusive("</Message>").next().unwrap_or_default();
        self.secrets
            .iter()
            .fold(text.replace('\n', " "), |text, secret| text.replace(secret, "***"))
    }

    /// Succeeds if the file is gone.
    pub(in crate::recovery) async fn delete(&self, path: &Path) -> Result<()> {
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
