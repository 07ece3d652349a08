//! Limits how much snapshots may write, so that an agent's requests cannot fill the disk.
//!
//! A limit refuses the new snapshot. It never evicts an old one.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::snapshot_store::SnapshotStore;
use crate::recovery::error::RecoveryError;

const MIB: u64 = 1 << 20;

/// Sizes as stored, after compression.
#[derive(Clone, Copy, Debug)]
pub struct SizeLimits {
    pub max_snapshot_bytes: u64,
    pub max_total_bytes: u64,
}

impl Default for SizeLimits {
    fn default() -> Self {
        Self { max_snapshot_bytes: 2048 * MIB, max_total_bytes: 20_480 * MIB }
    }
}

impl SizeLimits {
    pub(in crate::recovery) fn check_total(self, bytes: u64) -> Result<(), RecoveryError> {
        check(bytes, self.max_total_bytes, "all snapshots (max_total_snapshot_bytes)")
    }
}

/// The bytes written for one snapshot, against the limits.
pub struct Budget {
    limits: SizeLimits,
    spent: AtomicU64,
    snapshot_store: Arc<SnapshotStore>,
}

impl Budget {
    /// `spent` is the size of the snapshot so far.
    pub fn new(limits: SizeLimits, snapshot_store: Arc<SnapshotStore>, spent: u64) -> Self {
        Self { limits, spent: spent.into(), snapshot_store }
    }

    /// Counts bytes that were added to a row file.
    pub fn spend(&self, file: &str, bytes: u64) -> Result<(), RecoveryError> {
        self.snapshot_store.file_index().grow(file, bytes);
        self.check(self.spent.fetch_add(bytes, Relaxed) + bytes, 0)
    }

    /// Whether a snapshot of this size fits, with `more` bytes still to be written.
    pub fn check(&self, snapshot: u64, more: u64) -> Result<(), RecoveryError> {
        check(snapshot, self.limits.max_snapshot_bytes, "one snapshot (max_snapshot_bytes)")?;
        self.limits.check_total(self.snapshot_store.file_index().bytes().saturating_add(more))
    }
}

fn check(bytes: u64, limit: u64, of: &str) -> Result<(), RecoveryError> {
    if bytes <= limit {
        return Ok(());
    }
    let size = if limit >= MIB { format!("{} MiB", limit / MIB) } else { format!("{limit} bytes") };
    Err(RecoveryError::Limit(format!("its snapshot would pass the limit of {size} for {of}")))
}
