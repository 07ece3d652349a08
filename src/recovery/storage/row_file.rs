//! Writes and reads row files: COPY data, compressed with zstd and checked with SHA-256.
//!
//! The work runs on a blocking thread behind a short queue, so memory does not grow with the
//! table. A `RowFile` is returned only after its data has been read back. Content that is
//! already in the store is not stored again.

use std::io::{self, Read, Write};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use object_store::ObjectStoreExt;
use object_store::buffered::{BufReader, BufWriter};
use ring::digest::{Context, SHA256};
use tokio::io::AsyncWriteExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::io::SyncIoBridge;

use super::budget::Budget;
use super::folder::Folder;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::tables::RowFile;
use crate::upstream::CopySink;

const CHUNK: usize = 256 * 1024;
const QUEUE: usize = 4;
/// Other sessions wait on table locks meanwhile, so speed matters more than size.
const ZSTD_LEVEL: i32 = 1;

/// Takes COPY data. After a failure it discards the rest, so that the connection stays in sync,
/// and `finish` reports the error.
pub struct Writer {
    folder: Folder,
    budget: Arc<Budget>,
    pending: BytesMut,
    worker: Option<Worker>,
}

struct Worker {
    /// `None` marks the end; a queue that just closes abandons the file.
    queue: mpsc::Sender<Option<Bytes>>,
    done: JoinHandle<io::Result<RowFile>>,
}

impl Writer {
    pub fn new(folder: &Folder, budget: &Arc<Budget>) -> Self {
        Self {
            folder: folder.clone(),
            budget: budget.clone(),
            pending: BytesMut::new(),
            worker: None,
        }
    }

    pub async fn push(&mut self, data: &[u8]) {
        self.pending.extend_from_slice(data);
        if self.pending.len() >= CHUNK {
            self.send().await;
        }
    }

    async fn send(&mut self) {
        let worker = self.worker.get_or_insert_with(|| {
            let (queue, chunks) = mpsc::channel(QUEUE);
            let (folder, budget) = (self.folder.clone(), self.budget.clone());
            Worker { queue, done: spawn_blocking(move || store(&folder, &budget, chunks)) }
        });
        let _ = worker.queue.send(Some(self.pending.split().freeze())).await;
    }

    /// Makes the file durable and verifies it. Returns `None` if there were no rows.
    pub async fn finish(mut self) -> Result<Option<RowFile>, RecoveryError> {
        if !self.pending.is_empty() {
            self.send().await;
        }
        let Some(worker) = self.worker else { return Ok(None) };
        let _ = worker.queue.send(None).await;
        let stored = join(worker.done).await;
        stored.map(Some).map_err(|error| error.downcast().unwrap_or_else(|e| self.folder.error(e)))
    }

    /// Discards the file, and waits until it is gone.
    pub async fn abandon(self) {
        if let Some(Worker { queue, done }) = self.worker {
            drop(queue);
            let _ = done.await;
        }
    }
}

#[async_trait]
impl CopySink for Writer {
    async fn write(&mut self, chunk: Bytes) -> io::Result<()> {
        self.push(&chunk).await;
        Ok(())
    }
}

fn store(
    folder: &Folder,
    budget: &Budget,
    mut chunks: mpsc::Receiver<Option<Bytes>>,
) -> io::Result<RowFile> {
    let name = folder.reservation.create()?;
    let mut upload =
        BufWriter::with_capacity(folder.store.clone(), folder.path(&name), folder.part_bytes())
            .with_max_concurrency(2);
    let mut output = Measured::new(SyncIoBridge::new(&mut upload));
    let mut rows = 0;
    let mut compress = || {
        let mut encoder = zstd::Encoder::new(&mut output, ZSTD_LEVEL)?;
        encoder.include_checksum(true)?;
        let mut paid = 0;
        let mut pay = |written| {
            let more = written - std::mem::replace(&mut paid, written);
            budget.spend(&name, more).map_err(io::Error::other)
        };
        while let Some(chunk) = chunks.blocking_recv().ok_or(io::ErrorKind::Interrupted)? {
            rows += count_rows(&chunk);
            encoder.write_all(&chunk)?;
            pay(encoder.get_ref().bytes)?;
        }
        pay(encoder.finish()?.bytes)
    };
    let compressed = compress();
    let sha256 = hex::encode(output.digest.finish());
    let file = RowFile { file: name, rows, bytes: output.bytes, sha256 };
    match compressed {
        Ok(()) => keep(folder, upload, file),
        Err(error) => {
            let _ = Handle::current().block_on(upload.abort());
            Err(error)
        }
    }
}

/// Completes an upload, unless the store has an intact file with the same content.
fn keep(folder: &Folder, mut upload: BufWriter, new: RowFile) -> io::Result<RowFile> {
    let (runtime, reservation) = (Handle::current(), &folder.reservation);
    let check = |file: &RowFile| load(folder, file, |_| Ok(()));
    let duplicate = reservation.duplicate(&new.sha256).map(|file| RowFile { file, ..new.clone() });
    if let Some(duplicate) = &duplicate
        && check(duplicate).is_ok()
    {
        let _ = runtime.block_on(upload.abort());
        reservation.forget(&new.file);
        return Ok(duplicate.clone());
    }
    runtime.block_on(upload.shutdown())?;
    check(&new).map_err(|e| io::Error::other(format!("{} does not read back: {e}", new.file)))?;
    reservation.snapshot_store.file_index().share(&new.file, &new.sha256);
    if let Some(duplicate) = duplicate {
        // Earlier snapshots list the damaged duplicate, and this is the content they expect.
        // Repair it.
        let (from, to) = (folder.path(&new.file), folder.path(&duplicate.file));
        let repaired = runtime.block_on(folder.store.copy(&from, &to)).is_ok();
        tracing::warn!(file = %to, mended = repaired, "a row file was missing or damaged");
    }
    Ok(new)
}

/// Streams a file's COPY data. The checksum is verified at the end, so trust the data only once
/// `next` has returned `None`.
pub struct Reader {
    folder: Folder,
    file: String,
    chunks: mpsc::Receiver<Bytes>,
    done: Option<JoinHandle<io::Result<()>>>,
}

impl Reader {
    pub fn open(folder: &Folder, file: &RowFile) -> Self {
        let (queue, chunks) = mpsc::channel(QUEUE);
        let (source, expected) = (folder.clone(), file.clone());
        let send =
            move |chunk| Ok(queue.blocking_send(chunk).map_err(|_| io::ErrorKind::Interrupted)?);
        let done = Some(spawn_blocking(move || load(&source, &expected, send)));
        Self { folder: folder.clone(), file: file.file.clone(), chunks, done }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, RecoveryError> {
        let chunk = self.chunks.recv().await;
        if let Some(done) = self.done.take_if(|_| chunk.is_none()) {
            let failed = |e| self.folder.error(format!("{} is missing or damaged: {e}", self.file));
            join(done).await.map_err(failed)?;
        }
        Ok(chunk)
    }
}

fn load(
    folder: &Folder,
    expected: &RowFile,
    mut take: impl FnMut(Bytes) -> io::Result<()>,
) -> io::Result<()> {
    let meta = Handle::current().block_on(folder.store.head(&folder.path(&expected.file)))?;
    let source = BufReader::with_capacity(folder.store.clone(), &meta, folder.part_bytes());
    let mut input = Measured::new(SyncIoBridge::new(source));
    let mut decoder = zstd::Decoder::new(&mut input)?;
    let mut rows = 0;
    loop {
        let mut chunk = Vec::with_capacity(CHUNK);
        if decoder.by_ref().take(CHUNK as u64).read_to_end(&mut chunk)? == 0 {
            break;
        }
        rows += count_rows(&chunk);
        take(chunk.into())?;
    }
    drop(decoder);
    if hex::encode(input.digest.finish()) != expected.sha256 || rows != expected.rows {
        return Err(io::Error::other("the checksum does not match"));
    }
    Ok(())
}

/// Text COPY escapes the newlines within a value.
fn count_rows(data: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', data).count() as u64
}

async fn join<T>(task: JoinHandle<io::Result<T>>) -> io::Result<T> {
    task.await.map_err(io::Error::other)?
}

/// Counts and hashes the bytes that pass through.
struct Measured<T> {
    inner: T,
    digest: Context,
    bytes: u64,
}

impl<T> Measured<T> {
    fn new(inner: T) -> Self {
        Self { inner, digest: Context::new(&SHA256), bytes: 0 }
    }

    fn note(&mut self, data: &[u8]) -> usize {
        self.digest.update(data);
        self.bytes += data.len() as u64;
        data.len()
    }
}

impl<T: Write> Write for Measured<T> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(data)?;
        Ok(self.note(&data[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

impl<T: Read> Read for Measured<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(buffer)?;
        Ok(self.note(&buffer[..read]))
    }
}
