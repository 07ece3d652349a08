//! The audit record of every statement.
//!
//! A relay thread only copies the record into a buffer. Redaction, compression
//! and the write happen in batches, elsewhere. A statement never waits for the
//! disk: a record that finds no room is dropped, and counted.

mod buffer;
pub(super) mod redact;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};

use super::Agent;
use crate::risk::RiskLevel;
use crate::store::{ApprovalId, Entry, Filter, Store, StoreError};
use buffer::{Buffer, Pushed};

/// The most of one statement's text that the trail keeps.
pub(super) const MAX_SQL_BYTES: usize = 8 * 1024;

/// How long a record may wait in memory, and so what `kill -9` can lose.
const WRITE_EVERY: Duration = Duration::from_millis(200);

/// The space for each class of statement.
const BUDGET_BYTES: u64 = 512 << 20;

pub struct StatementRecord<'a> {
    pub at: Timestamp,
    pub agent: &'a Agent,
    pub database: &'a str,
    pub sql: &'a str,
    pub operation: &'static str,
    pub risk_level: RiskLevel,
    /// `executed`, `failed`, or a refusal's status such as `approval_required`.
    pub status: &'static str,
    /// Under `observe`, the status that enforcement would have given.
    pub observed: Option<&'static str>,
    pub duration: Duration,
    pub error: Option<&'a str>,
    pub approval_id: Option<&'a ApprovalId>,
}

pub struct AuditLog {
    shared: Arc<Shared>,
    /// Asks the writer to write now, and perhaps to say when it has.
    hurry: mpsc::Sender<Option<oneshot::Sender<()>>>,
}

struct Shared {
    store: Arc<dyn Store>,
    buffer: Mutex<Buffer>,
    dropped: AtomicU64,
}

impl AuditLog {
    /// Starts the writer, which ends when the log is dropped.
    pub(super) fn start(store: Arc<dyn Store>) -> Self {
        let shared = Arc::new(Shared { store, buffer: Buffer::new().into(), dropped: 0.into() });
        let (hurry, requests) = mpsc::channel(16);
        tokio::spawn(write_batches(Arc::clone(&shared), requests));
        Self { shared, hurry }
    }

    /// On the hot path: copies the record into a bounded buffer, which another
    /// thread writes in batches. No I/O and no allocation.
    pub fn statement(&self, record: &StatementRecord<'_>) {
        let pushed = self.shared.buffer().push(record);
        match pushed {
            Pushed::Kept => {}
            // If the channel is full, the writer has been asked already.
            Pushed::Filling => drop(self.hurry.try_send(None)),
            Pushed::Dropped => drop(self.shared.dropped.fetch_add(1, Ordering::Relaxed)),
        }
    }

    /// Returns once every record so far is written, or counted as dropped.
    pub async fn flush(&self) {
        let (done, written) = oneshot::channel();
        if self.hurry.send(Some(done)).await.is_ok() {
            let _ = written.await;
        }
    }

    /// One page of the trail, newest first, with every statement recorded so far.
    pub async fn entries(&self, filter: Filter) -> Result<Vec<Entry<'static>>, StoreError> {
        self.flush().await;
        self.shared.store.entries(filter).await
    }

    /// The statement records lost since start-up, to a full buffer or a failing store.
    pub fn dropped(&self) -> u64 {
        self.shared.dropped.load(Ordering::Relaxed)
    }
}

impl Shared {
    fn buffer(&self) -> MutexGuard<'_, Buffer> {
        self.buffer.lock().unwrap_or_else(PoisonError::into_inner)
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
            let packed = tokio::task::spawn_blocking(move || (full.drain(), full)).await;
            let (packs, emptied) = packed.map_err(|e| StoreError(e.to_string()))?;
            *spare = Some(emptied);
            self.store.append(packs?, BUDGET_BYTES).await
        };
        written.await.inspect_err(|_| {
            self.dropped.fetch_add(count, Ordering::Relaxed);
        })
    }
}

async fn write_batches(
    shared: Arc<Shared>,
    mut requests: mpsc::Receiver<Option<oneshot::Sender<()>>>,
) {
    const REPORT_EVERY: Duration = Duration::from_secs(10);
    let mut spare = None;
    let mut failure = None;
    let (mut reported, mut next_report) = (0, tokio::time::Instant::now());
    loop {
        let request = tokio::time::timeout(WRITE_EVERY, requests.recv()).await;
        failure = shared.write(&mut spare).await.err().or(failure);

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

/// The longest start of `text` that fits in `bytes`.
pub(super) fn clip(text: &str, bytes: usize) -> &str {
    let mut end = bytes.min(text.len());
    while !text.is_char_boundary(end) {
        end -= 1;
    }
    &text[..end]
}
