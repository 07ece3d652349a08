//! Accepts statement records, writes them in batches, and reads the trail back.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{broadcast, mpsc, oneshot};

use super::buffer::{Buffer, Pushed};
use super::metrics::{Metrics, WorkspaceMetrics};
use super::record::StatementRecord;
use super::redact::Redactor;
use crate::approval::time::before;
use crate::policy::SharedPolicy;
use crate::store::{Change, Cursor, Entry, Filter, Head, Pack, Store, StoreError, Verification};

/// How long a record may stay in memory, which bounds what `kill -9` can lose.
const WRITE_EVERY: Duration = Duration::from_millis(200);

/// How much of the trail is kept.
#[derive(Clone, Copy)]
pub struct AuditLimits {
    pub retention: Duration,
    /// The storage budget of each `Class` of statement.
    pub budget_bytes: u64,
}

#[cfg(test)]
impl AuditLimits {
    pub const NONE: Self = Self { retention: Duration::MAX, budget_bytes: u64::MAX };
}

pub struct AuditLog {
    shared: Arc<Shared>,
    /// Asks the writer to write now. If a sender is included, it is signalled afterwards.
    flush_requests: mpsc::Sender<Option<oneshot::Sender<()>>>,
}

struct Shared {
    store: Arc<dyn Store>,
    policy: SharedPolicy,
    limits: AuditLimits,
    workspaces: Arc<WorkspaceMetrics>,
    buffer: Mutex<Buffer>,
    dropped: AtomicU64,
}

impl AuditLog {
    /// Starts the writer, which ends when the log is dropped.
    pub(in crate::approval) fn start(
        store: Arc<dyn Store>,
        policy: SharedPolicy,
        limits: AuditLimits,
    ) -> Self {
        let (workspaces, buffer) = (Arc::default(), Buffer::new().into());
        let shared =
            Arc::new(Shared { store, policy, limits, workspaces, buffer, dropped: 0.into() });
        let (flush_requests, requests) = mpsc::channel(16);
        tokio::spawn(write_batches(Arc::clone(&shared), requests, shared.store.changes()));
        Self { shared, flush_requests }
    }

    /// On the hot path: copies the record into a bounded buffer, which another
    /// thread writes in batches. No I/O and no allocation.
    pub fn statement(&self, record: &StatementRecord<'_>) {
        let pushed = self.shared.buffer().push(record);
        match pushed {
            Pushed::Kept => {}
            // If the channel is full, the writer has been asked already.
            Pushed::Filling => drop(self.flush_requests.try_send(None)),
            Pushed::Dropped => {
                self.shared.dropped.fetch_add(1, Ordering::Relaxed);
                self.metrics(&record.agent.workspace).dropped(1);
            }
        }
    }

    /// Returns once every record so far is written, or counted as dropped.
    pub async fn flush(&self) {
        let (done, written) = oneshot::channel();
        if self.flush_requests.send(Some(done)).await.is_ok() {
            let _ = written.await;
        }
    }

    /// One page of the trail, newest first. Buffered records are flushed first.
    pub async fn entries(&self, filter: Filter) -> Result<Vec<Entry<'static>>, StoreError> {
        self.flush().await;
        self.shared.store.entries(filter).await
    }

    /// One batch of an export, and the cursor for the next. The batches together include every
    /// statement recorded before the first call.
    pub async fn export(
        &self,
        filter: Filter,
        cursor: Option<Cursor>,
    ) -> Result<(Vec<Entry<'static>>, Option<Cursor>), StoreError> {
        if cursor.is_none() {
            self.flush().await;
        }
        self.shared.store.export(filter, cursor).await
    }

    /// Verifies a workspace's hash chain of events, and that it includes `noted`, a head that was
    /// recorded earlier.
    pub async fn verify(
        &self,
        workspace: &str,
        noted: Option<Head>,
    ) -> Result<Verification, StoreError> {
        self.shared.store.verify(workspace, noted).await
    }

    /// Deletes what is past retention, a little at a time.
    pub(in crate::approval) async fn prune(&self, now: Timestamp) -> Result<(), StoreError> {
        let cutoff = before(now, self.shared.limits.retention);
        while self.shared.store.prune(cutoff, now).await? {}
        Ok(())
    }

    pub(in crate::approval) fn redactor(&self) -> Redactor {
        self.shared.redactor()
    }

    pub fn metrics(&self, workspace: &str) -> Arc<Metrics> {
        self.shared.workspaces.get(workspace)
    }

    /// How many statement records a full buffer or a failing store has lost since start-up.
    pub fn dropped(&self) -> u64 {
        self.shared.dropped.load(Ordering::Relaxed)
    }
}

impl Shared {
    fn buffer(&self) -> MutexGuard<'_, Buffer> {
        self.buffer.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn redactor(&self) -> Redactor {
        Redactor::new(&self.policy.load().redact_fields)
    }

    /// Swaps the buffer for the empty `spare`, and writes what it held.
    async fn write(&self, spare: &mut Option<Buffer>) -> Result<(), StoreError> {
        if self.buffer().len() == 0 {
            return Ok(());
        }
        let empty = spare.take().unwrap_or_else(Buffer::new);
        let mut full = std::mem::replace(&mut *self.buffer(), empty);
        let count = full.len() as u64;
        let written = async {
            let (redactor, workspaces) = (self.redactor(), Arc::clone(&self.workspaces));
            let drain = move || (full.drain(&redactor, &workspaces), full);
            let packed = tokio::task::spawn_blocking(drain).await;
            let (packs, emptied) = packed.map_err(|e| StoreError(e.to_string()))?;
            *spare = Some(emptied);
            let packs = packs?;
            let tallies = packs.iter().map(Pack::tally);
            let tallies: Vec<_> =
                tallies.map(|(of, count)| (self.workspaces.get(of), count)).collect();
            let appended = self.store.append(packs, self.limits.budget_bytes).await;
            appended.inspect_err(|_| tallies.iter().for_each(|(of, count)| of.dropped(*count)))
        };
        written.await.inspect_err(|_| {
            self.dropped.fetch_add(count, Ordering::Relaxed);
        })
    }
}

async fn write_batches(
    shared: Arc<Shared>,
    mut requests: mpsc::Receiver<Option<oneshot::Sender<()>>>,
    mut changes: broadcast::Receiver<Arc<Change>>,
) {
    const REPORT_EVERY: Duration = Duration::from_secs(10);
    let mut spare = None;
    let mut failure = None;
    let (mut reported, mut next_report) = (0, tokio::time::Instant::now());
    loop {
        let request = tokio::time::timeout(WRITE_EVERY, requests.recv()).await;
        failure = shared.write(&mut spare).await.err().or(failure);
        shared.workspaces.count(&mut changes);

        let (dropped, now) = (shared.dropped.load(Ordering::Relaxed), tokio::time::Instant::now());
        if dropped > reported && now >= next_report {
            let why =
                failure.take().map_or("they came faster than the disk took them".into(), |e| e.0);
            tracing::error!("{} statements are missing from the audit: {why}", dropped - reported);
            (reported, next_report) = (dropped, now + REPORT_EVERY);
        }

        match request {
            Ok(None) => return,
            Ok(Some(Some(done))) => drop(done.send(())),
            Ok(Some(None)) | Err(_) => {}
        }
    }
}
