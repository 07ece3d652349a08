//! A client within this process, over a stream in memory. It logs in and is
//! relayed like any other, so the HTTP tools have no way of their own to Postgres.
//!
//! tokio-postgres would not do: with parameters it gets every value in binary,
//! and it holds each row whole before a cap could refuse it.

use std::io;
use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream};

use super::RelayPool;
use super::cancel::Cancels;
use super::frame::{self, Frame, Reader};
use super::peer::Peer;
use super::results::{Results, Said};
use super::startup::Client;
use crate::policy::Identity;

const STREAM_BYTES: usize = 64 * 1024;
/// Of a message that is not a row, no more than this is read.
const MAX_MESSAGE: usize = 1 << 20;

pub struct Inner {
    stream: BufReader<DuplexStream>,
    relay_pool: RelayPool,
    /// Its process ID and secret.
    key: (i32, Bytes),
}

pub struct Canceller {
    cancels: Arc<Cancels>,
    key: (i32, Bytes),
}

impl Canceller {
    /// As a client's cancel request does.
    pub async fn cancel(&self) {
        let _ = self.cancels.cancel(self.key.0, self.key.1.clone()).await;
    }
}

/// How an exchange ended.
#[derive(Debug, Default)]
pub struct Ending {
    pub error: Option<Box<Said>>,
    /// The status in ReadyForQuery; `None` if the connection ended first.
    pub transaction: Option<u8>,
}

impl RelayPool {
    /// `settings` are those of a startup message, `database` among them.
    pub async fn connect(
        &self,
        identity: &Arc<Identity>,
        settings: &[(&str, &str)],
    ) -> Result<Inner, Ending> {
        let (ours, theirs) = tokio::io::duplex(STREAM_BYTES);
        let (peer, proved) = (Peer::new(Box::new(theirs)), Some(identity.clone()));
        let (door, client) =
            (self.door.clone(), Client { peer, address: None, encrypted: false, proved });
        self.spawn(async move { door.serve_client(client).await });

        let mut inner = Inner {
            stream: BufReader::new(ours),
            relay_pool: self.clone(),
            key: Default::default(),
        };
        let (mut startup, user) = (BytesMut::new(), [("user", identity.name.as_str())]);
        frontend::startup_message(settings.iter().copied().chain(user), &mut startup)
            .map_err(|_| Ending::default())?;
        match inner.exchange(&startup, &mut Results::default()).await {
            Ending { transaction: Some(_), .. } => Ok(inner),
            ending => Err(ending),
        }
    }
}

impl Inner {
    /// Runs any number of statements, as one simple query.
    pub async fn query(&mut self, sql: &str, results: &mut Results) -> Ending {
        let mut out = BytesMut::new();
        frame::put(&mut out, b'Q', &[sql.as_bytes(), &[0]]);
        self.exchange(&out, results).await
    }

    /// Parses one statement, and gives the types of its parameters.
    pub async fn prepare(&mut self, sql: &str) -> Result<Vec<u32>, Ending> {
        let (mut out, mut results) = (BytesMut::new(), Results::default());
        frame::put(&mut out, b'P', &[&[0], sql.as_bytes(), &[0], &[0, 0]]);
        frame::put(&mut out, b'D', &[b"S\0"]);
        frame::put(&mut out, b'S', &[]);
        match self.exchange(&out, &mut results).await {
            Ending { error: None, transaction: Some(_) } => Ok(results.parameters),
            ending => Err(ending),
        }
    }

    /// Runs the prepared statement with these values, as text. A `limit` of 0 takes every row.
    pub async fn execute(
        &mut self,
        values: &[Option<String>],
        limit: u32,
        results: &mut Results,
    ) -> Ending {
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
        Canceller { cancels: self.relay_pool.door.cancels.clone(), key: self.key.clone() }
    }

    /// Returns once Postgres has rolled back what was open, and its tokens are free again.
    pub async fn close(mut self) {
        let mut out = BytesMut::new();
        frame::put(&mut out, b'X', &[]);
        if self.stream.write_all(&out).await.is_ok() && self.stream.shutdown().await.is_ok() {
            let _ = tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await;
        }
    }

    async fn exchange(&mut self, out: &[u8], results: &mut Results) -> Ending {
        let mut ending = Ending::default();
        // A relay that has ended the connection may have said why.
        let _ = self.stream.write_all(out).await;
        while ending.transaction.is_none() {
            let taken = async {
                let Some(bytes) = self.next(results).await? else { return Ok(()) };
                self.take(Frame { bytes: &bytes }, &mut ending, results).map_err(io::Error::other)
            };
            if taken.await.is_err() {
                break;
            }
        }
        ending
    }

    fn take(
        &mut self,
        frame: Frame<'_>,
        ending: &mut Ending,
        results: &mut Results,
    ) -> Result<(), frame::Violation> {
        let mut body = frame.body();
        match frame.tag() {
            b'Z' => ending.transaction = Some(body.u8()?),
            b'E' => ending.error = Some(Said::of(frame).into()),
            b'K' => self.key = (body.u32()?.cast_signed(), Bytes::copy_from_slice(body.0)),
            b't' => results.parameters = body.list(Reader::u32)?,
            _ => results.take(frame)?,
        }
        Ok(())
    }

    /// `None` for a row that there is no room for, which is never held in memory.
    async fn next(&mut self, results: &mut Results) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; frame::HEADER];
        self.stream.read_exact(&mut bytes).await?;
        let (tag, length) = frame::header(&bytes).map_err(io::Error::other)?.unwrap_or_default();
        let length = length.saturating_sub(frame::HEADER);
        let is_row = matches!(tag, b'D' | b'd');
        let wanted = !is_row || results.admits(length);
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
