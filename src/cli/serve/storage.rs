//! The settings of `serve` that say where snapshots go, and how large and old they and the audit may get.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::approval::AuditLimits;
use crate::cli::data_dir;
use crate::cli::values::{duration, is_url, lock_timeout, size};
use crate::recovery::{Location, Recovery, S3Settings, SizeLimits};

#[derive(clap::Args)]
#[group(id = "snapshot-settings")]
#[command(next_help_heading = "Snapshots")]
pub struct Args {
    /// A folder, or s3://bucket/prefix [default: snapshots in the data folder]
    #[arg(long, value_name = "PLACE")]
    pub snapshots: Option<PathBuf>,
    /// The most that one snapshot may hold, after compression
    #[arg(long, value_name = "SIZE", default_value = "2GiB", value_parser = size)]
    max_snapshot_bytes: u64,
    /// The most that all snapshots together may take
    #[arg(long, value_name = "SIZE", default_value = "20GiB", value_parser = size)]
    max_total_snapshot_bytes: u64,
    /// How long a statement can be undone
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = duration)]
    snapshot_retention: Duration,
    /// How long a snapshot or an undo waits for a table's lock
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = lock_timeout)]
    pub lock_timeout: Duration,
    /// A server other than Amazon's: https://host:port
    #[arg(long, value_name = "ENDPOINT")]
    s3_endpoint: Option<String>,
    /// The bucket's region [default: us-east-1]
    #[arg(long, value_name = "REGION")]
    s3_region: Option<String>,
    /// The ID of the access key
    #[arg(long, value_name = "KEY")]
    s3_access_key_id: Option<String>,
    /// Its secret; give it by variable or file
    #[arg(long, value_name = "KEY")]
    s3_secret_access_key: Option<String>,
    /// Without keys, use the role of the instance, task or pod
    #[arg(long)]
    s3_use_role: bool,
    /// Let snapshots cross a network without TLS
    #[arg(long)]
    s3_allow_http: bool,
}

impl Args {
    pub fn place(&self, data: &Path) -> PathBuf {
        self.snapshots.clone().unwrap_or_else(|| data.join(data_dir::SNAPSHOTS))
    }

    pub fn location(&self, place: &Path) -> Result<Location, String> {
        match place.to_str().filter(|place| is_url(place)) {
            Some(url) => Location::s3(url, &self.s3()),
            None => Location::local(place).map_err(|e| e.to_string()),
        }
    }

    pub fn limits(&self) -> SizeLimits {
        SizeLimits {
            max_snapshot_bytes: self.max_snapshot_bytes,
            max_total_bytes: self.max_total_snapshot_bytes,
        }
    }

    /// Opens the store, and proves that it works.
    pub async fn open(&self, data: &Path) -> Result<Recovery, String> {
        let location = self.location(&self.place(data))?;
        let mut recovery = Recovery::new(location, &data_dir::server_id(data)?);
        recovery.retention = self.snapshot_retention;
        recovery.limits = self.limits();
        recovery.probe().await.map_err(|cause| format!("cannot keep snapshots in {cause}"))?;
        Ok(recovery)
    }

    pub fn warn_unless_shared(&self) {
        if self.snapshots.is_none() {
            tracing::warn!(
                "snapshots are in the data folder, where no other node can undo from them; see --snapshots"
            );
        }
    }

    fn s3(&self) -> S3Settings {
        S3Settings {
            endpoint: self.s3_endpoint.clone(),
            region: self.s3_region.clone(),
            access_key_id: self.s3_access_key_id.clone(),
            secret_access_key: self.s3_secret_access_key.clone(),
            use_role: self.s3_use_role,
            allow_http: self.s3_allow_http,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Audit")]
pub struct AuditArgs {
    /// How long entries are kept
    #[arg(long, value_name = "DURATION", default_value = "365d", value_parser = duration)]
    audit_retention: Duration,
    /// The most that statements may take, after compression; the safe ones get half
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    max_audit_bytes: u64,
}

impl AuditArgs {
    pub fn limits(&self) -> AuditLimits {
        AuditLimits { retention: self.audit_retention, budget_bytes: self.max_audit_bytes / 2 }
    }
}
