//! How much a snapshot may write, so that asking cannot fill the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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

/// The bytes written for one snapshot, against the limits.
pub struct Budget {
    limits: SizeLimits,
    spent: AtomicU64,
    /// What all writers of this process have ever written, and its value at `stored`.
    written: Arc<AtomicU64>,
    written_at_start: u64,
    stored: u64,
}

impl Budget {
    /// `stored` is the size of the store now; `spent` is this snapshot's part of it.
    pub fn new(limits: SizeLimits, written: Arc<AtomicU64>, stored: u64, spent: u64) -> Self {
        let written_at_start = written.load(Relaxed);
        Self { limits, spent: spent.into(), written, written_at_start, stored }
    }

    pub fn spend(&self, bytes: u64) -> Result<(), String> {
        self.spent.fetch_add(bytes, Relaxed);
        self.written.fetch_add(bytes, Relaxed);
        self.check(self.spent.load(Relaxed), 0)
    }

    /// Whether a snapshot of this size fits, with `more` bytes still to be written.
    pub fn check(&self, snapshot: u64, more: u64) -> Result<(), String> {
        let SizeLimits { max_snapshot_bytes, max_total_bytes } = self.limits;
        if snapshot > max_snapshot_bytes {
            return Err(format!(
                "it would pass the limit of {} for one snapshot",
                size(max_snapshot_bytes)
            ));
        }
        if self.stored + (self.written.load(Relaxed) - self.written_at_start) + more
            > max_total_bytes
        {
            return Err(format!(
                "it would pass the limit of {} for all snapshots; remove old ones",
                size(max_total_bytes)
            ));
        }
        Ok(())
    }
}

fn size(bytes: u64) -> String {
    if bytes >= MIB { format!("{} MiB", bytes / MIB) } else { format!("{bytes} bytes") }
}
