//! A Postgres client inside this process, over an in-memory stream. It logs in and is relayed like
//! any other client, so SQL from the HTTP tools cannot bypass the gate.
//!
//! tokio-postgres does not fit: for a query with parameters it receives every value in binary, and
//! it buffers each whole row before a size limit could reject it.

use std::io;
use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};

use super::results::{Diagnostic, Results};
use crate::policy::Identity;
use crate::wire::cancel::CancelRegistry;
use crate::wire::listen::pool::RelayPool;
use crate::wire::login::peer::Peer;
use crate::wire::login::startup::Client;
use crate::wire::protocol::frame::{self, Frame, Reader};

const STREAM_BYTES: usize = 64 * 1024;
/// Any message other than a row is truncated to this size.
const MAX_MESSAGE: usize = 1 << 20;

pub struct InProcessClient {
    stream: BufReader<DuplexStream>,
    relay_pool: RelayPool,
    /// The process ID and secret of its BackendKeyData.
    key: (i32, Bytes),
}

pub struct Canceller {
    cancels: Arc<CancelRegistry>,
    key: (i32, Bytes),
}

impl Canceller {
    /// Has the same effect as a client's cancel request.
    pub async fn cancel(&self) {
        let _ = self.cancels.cancel(self.key.0, self.key.1.clone()).await;
    }
}

/// How a query or a login ended.
#[derive(Debug, Default)]
pub struct QueryOutcome {
    pub error: Option<Box<Diagnostic>>,
    /// The status in ReadyForQuery; `None` if the connection ended first.
    pub transaction: Option<u8>,
}

impl RelayPool {
    /// `settings` are the parameters of the startup message, including `database`.
    pub async fn connect(
        &self,
        identity: &Arc<Identity>,
        settings: &[(&str, &str)],
    ) -> Result<InProcessClient, QueryOutcome> {
        let (ours, theirs) = tokio::io::duplex(STREAM_BYTES);
        let (peer, api_token) = (Peer::new(Box::new(theirs)), Some(identity.clone()));
        let (authenticator, client) = (
            self.authenticator.clone(),
            Client { peer, address: None, encrypted: false, api_token },
        );
        self.spawn(async move { authenticator.serve_client(client).await });

        let mut in_process = InProcessClient {
            stream: BufReader::new(ours),
            relay_pool: self.clone(),
            key: Default::default(),
        };
        let (mut startup, user) = (BytesMut::new(), [("user", identity.name.as_str())]);
        frontend::startup_message(settings.iter().copied().chain(user), &mut startup)
            .map_err(|_| QueryOutcome::default())?;
        match in_process.exchange(&startup, &mut Results::default()).await {
            QueryOutcome { transaction: Some(_), .. } => Ok(in_process),
            outcome => Err(outcome),
        }
    }
}

impl InProcessClient {
    /// Runs any number of statements, as one simple query.
    pub async fn query(&mut self, sql: &str, results: &mut Results) -> QueryOutcome {
        let mut out = BytesMut::new();
        frame::put(&mut out, b'Q', &[sql.as_bytes(), &[0]]);
        self.exchange(&out, results).await
    }

    /// Parses one statement, and returns the types of its parameters.
    pub async fn prepare(&mut self, sql: &str) -> Result<Vec<u32>, QueryOutcome> {
        let (mut out, mut results) = (BytesMut::new(), Results::default());
        frame::put(&mut out, b'P', &[&[0], sql.as_bytes(), &[0], &[0, 0]]);
        frame::put(&mut out, b'D', &[b"S\0"]);
        frame::put(&mut out, b'S', &[]);
        match self.exchange(&out, &mut results).await {
            QueryOutcome { error: None, transaction: Some(_) } => Ok(results.parameters),
            outcome => Err(outcome),
        }
    }

    /// Runs the prepared statement with these values, as text. A `limit` of 0 takes every row.
    pub async fn execute(
        &mut self,
        values: &[Option<String>],
        limit: u32,
        results: &mut Results,
    ) -> QueryOutcome {
        let (mut out, mut bound) = (BytesMut::new(), Vec::new());
        bound.put_u16(u16::try_from(values.len()).unwrap_or(u16::MAX));
        for value in values {
            bound.put_u32(value.as_ref().and_then(|v| v.len().try_into().ok()).unwrap_or(u32::MAX));
            bound.put_slice(value.as_deref().unwrap_or_default().as_bytes());
        }
        frame::put(&mut out, b'B', &[&[0, 0, 0, 0], &bound, &[0, 0]]);
        frame::put(&mut out, b'D', &[b"P\0"]);
        frame::put(&mut out, b'E', &[&[0], &limit.to_be_bytes()]);
        frame::put(&mut out, b'S', &[]);
        self.exchange(&out, results).await
    }

    pub fn canceller(&self) -> Canceller {
        Canceller { cancels: self.relay_pool.authenticator.cancels.clone(), key: self.key.clone() }
    }

    /// Returns once Postgres has rolled back any open transaction, and the approval tokens that it
    /// claimed can be used again.
    pub async fn close(mut self) {
        let mut out = BytesMut::new();
        frame::put(&mut out, b'X', &[]);
        if self.stream.write_all(&out).await.is_ok() && self.stream.shutdown().await.is_ok() {
            let _ = tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await;
        }
    }

    async fn exchange(&mut self, out: &[u8], results: &mut Results) -> QueryOutcome {
        let mut outcome = QueryOutcome::default();
        // Read on even if the write fails: the relay may have sent an error before it closed.
        let _ = self.stream.write_all(out).await;
        while outcome.transaction.is_none() {
            let taken = async {
                let Some(bytes) = self.next(results).await? else { return Ok(()) };
                self.take(Frame { bytes: &bytes }, &mut outcome, results).map_err(io::Error::other)
            };
            if taken.await.is_err() {
                break;
            }
        }
        outcome
    }

    fn take(
        &mut self,
        frame: Frame<'_>,
        outcome: &mut QueryOutcome,
        results: &mut Results,
    ) -> Result<(), frame::Violation> {
        let mut body = frame.body();
        match frame.tag() {
            b'Z' => outcome.transaction = Some(body.u8()?),
            b'E' => outcome.error = Some(Diagnostic::of(frame).into()),
            b'K' => self.key = (body.u32()?.cast_signed(), Bytes::copy_from_slice(body.0)),
            b't' => results.parameters = body.list(Reader::u32)?,
            _ => results.take(frame)?,
        }
        Ok(())
    }

    /// Reads the next frame. Returns `None` for a row over the limits, which is skipped without
    /// being buffered.
    async fn next(&mut self, results: &mut Results) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; frame::HEADER];
        self.stream.read_exact(&mut bytes).await?;
        let (tag, length) = frame::header(&bytes).map_err(io::Error::other)?.unwrap_or_default();
        let length = length.saturating_sub(frame::HEADER);
        let is_row = matches!(tag, b'D' | b'd');
        let wanted = !is_row || results.has_room_for(length);
        let kept = if is_row { length * usize::from(wanted) } else { length.min(MAX_MESSAGE) };
        bytes.resize(frame::HEADER + kept, 0);
        self.stream.read_exact(&mut bytes[frame::HEADER..]).await?;
        let mut rest = (&mut self.stream).take((length - kept) as u64);
        if kept < length {
            tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
        }
        Ok(wanted.then_some(bytes))
    }
}
