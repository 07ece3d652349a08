//! Moves bytes between a connection's two sockets and its state machine.
//!
//! A socket is read only while the other one accepts its data, so a slow reader slows the writer
//! instead of filling pghold's memory. Reads go through one buffer per thread, so an idle
//! connection uses very little.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use jiff::Timestamp;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::disconnect::{ClientLost, Disconnect};
use crate::drain::Stage;
use crate::gate::{Classified, FastPath};
use crate::sql::Syntax;
use crate::upstream::Io;
use crate::wire::protocol::frame::Violation;
use crate::wire::protocol::machine::{FastPathChecks, Machine, Prepared};

const READ_SIZE: usize = 256 * 1024;
/// Once this much is waiting to be written, the socket that it came from is no longer read.
pub const HIGH_WATER: usize = 64 * 1024;
/// While the machine wants no frame, this much is still read from the client, to notice a
/// disconnect.
const READ_AHEAD: usize = 1024 * 1024;
/// `PQ_SEND_BUFFER_SIZE`: the output that Postgres gathers before it sends any.
const POSTGRES_SEND_BUFFER: usize = 8 * 1024;
/// An empty buffer larger than this is freed when the connection is caught up.
const IDLE_BUFFER: usize = 4 * 1024;

thread_local! {
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_SIZE].into());
}

/// The client's or the server's socket.
pub struct Socket {
    stream: Box<dyn Io>,
    /// Bytes that have been read but not yet consumed.
    pub input: BytesMut,
    /// The peer has closed its half of the connection.
    pub ended: bool,
    /// Set with `ended`.
    disconnect: Option<Disconnect>,
    unflushed: bool,
    /// pghold has closed its half of the connection.
    shut: bool,
}

/// How much of the client's input to read ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadInterest {
    /// The machine is waiting for a frame.
    Frames,
    /// The machine is waiting for the server, so read only up to `READ_AHEAD`.
    None,
    /// A statement is held for approval, so read further in order to notice a disconnect.
    Disconnect,
}

pub struct Transport {
    pub client: Socket,
    pub server: Socket,
    pub machine: Machine,
    pub fast_path: FastPath,
    pub lock_timeout: std::time::Duration,
    /// When the last input arrived.
    pub now: Timestamp,
    /// If set, output to the client is withheld, and what follows this offset can still be
    /// retracted.
    pub withheld: Option<usize>,
    /// The client is an API call, which a drain must not end between two of its statements.
    pub is_api_call: bool,
}

impl Socket {
    pub fn new(stream: Box<dyn Io>, input: BytesMut) -> Self {
        Self { stream, input, ended: false, disconnect: None, unflushed: false, shut: false }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>, output: &mut BytesMut) -> Poll<io::Result<()>> {
        while !output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => output.advance(written),
            }
            self.unflushed = true;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    /// A reset or a truncated TLS stream counts as the end of input.
    fn poll_receive<'b>(&mut self, cx: &mut Context<'_>, scratch: &'b mut [u8]) -> Poll<&'b [u8]> {
        let mut buffer = ReadBuf::new(scratch);
        let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))
            .map_or(0, |()| buffer.filled().len());
        if read == 0 {
            (self.ended, self.disconnect) = (true, Some(Disconnect::now()));
        }
        Poll::Ready(&scratch[..read])
    }
}

impl Transport {
    /// Writes pending output, and returns after the next input from either socket. Cancel-safe.
    pub async fn drive(&mut self, interest: ReadInterest) -> io::Result<()> {
        poll_fn(|cx| SCRATCH.with_borrow_mut(|scratch| self.poll_drive(cx, interest, scratch)))
            .await
    }

    pub fn stage(&self) -> Stage {
        self.fast_path.caller().gate.drain.stage()
    }

    /// A drain ends a connection that is idle, or that waits for an operator.
    fn must_stop(&self, interest: ReadInterest) -> bool {
        match (self.stage(), interest) {
            (Stage::Serving, _) | (Stage::Draining, ReadInterest::None) => false,
            (Stage::Draining, ReadInterest::Frames) => {
                !self.is_api_call && self.machine.is_idle() && self.client.input.is_empty()
            }
            (Stage::Draining, ReadInterest::Disconnect) | (Stage::Ending, _) => true,
        }
    }

    /// Whether Postgres would have ended the running statement by now, had the client been
    /// connected to it directly.
    fn has_lost_client(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(disconnect) = &mut self.client.disconnect else { return false };
        // Once the disconnect is passed on, Postgres checks for itself.
        let is_running = !self.machine.is_caught_up() && !self.server.shut;
        let interval = self.machine.settings.check_interval.filter(|_| is_running);
        interval.is_some_and(|interval| disconnect.is_older_than(interval, cx))
    }

    fn poll_drive(
        &mut self,
        cx: &mut Context<'_>,
        interest: ReadInterest,
        scratch: &mut [u8],
    ) -> Poll<io::Result<()>> {
        if self.must_stop(interest) {
            return Poll::Ready(Err(io::Error::other("pghold is stopping")));
        }
        if self.has_lost_client(cx) {
            return Poll::Ready(Err(io::Error::other(ClientLost)));
        }
        let machine = &mut self.machine;
        if let Poll::Ready(Err(_)) = self.server.poll_send(cx, &mut machine.to_server) {
            // The server has closed, but its last error may still be waiting to be read.
            machine.to_server.clear();
        }
        self.withheld = self.withheld.filter(|_| machine.to_client.len() < HIGH_WATER);
        if self.withheld.is_none()
            && let Poll::Ready(sent) = self.client.poll_send(cx, &mut machine.to_client)
        {
            match sent {
                Ok(()) => machine.flush_due = false,
                // Postgres would still be buffering this output, so it would not notice the
                // disconnect and would still commit.
                Err(_) if !machine.flush_due && machine.to_client.len() < POSTGRES_SEND_BUFFER => {}
                Err(error) => return Poll::Ready(Err(error)),
            }
        }
        if self.server.ended {
            return Poll::Ready(Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "Postgres closed the connection",
            )));
        }
        if machine.to_client.len() < HIGH_WATER
            && let Poll::Ready(read) = self.server.poll_receive(cx, scratch)
        {
            self.now = Timestamp::now();
            return Poll::Ready(self.take_from_server(read).map_err(io::Error::other));
        }
        let wants_input = match interest {
            ReadInterest::Frames => {
                machine.to_server.len().max(machine.to_client.len() / 16) < HIGH_WATER
            }
            ReadInterest::None => self.client.input.len() < READ_AHEAD,
            ReadInterest::Disconnect => self.client.input.len() < machine.sizes.data_bytes,
        };
        if wants_input
            && !self.client.ended
            && let Poll::Ready(read) = self.client.poll_receive(cx, scratch)
        {
            self.now = Timestamp::now();
            self.client.input.extend_from_slice(read);
            return Poll::Ready(Ok(()));
        }
        // What the client sent before it closed its half is still answered.
        if interest == ReadInterest::Frames
            && self.client.ended
            && machine.to_server.is_empty()
            && !self.server.shut
        {
            self.server.shut = Pin::new(&mut self.server.stream).poll_shutdown(cx).is_ready();
        }
        if machine.is_caught_up() {
            [
                &mut machine.to_server,
                &mut machine.to_client,
                &mut self.client.input,
                &mut self.server.input,
            ]
            .into_iter()
            .for_each(release);
        }
        Poll::Pending
    }

    fn take_from_server(&mut self, mut read: &[u8]) -> Result<(), Violation> {
        let kept = &mut self.server.input;
        if kept.is_empty() {
            self.machine.server_input(&mut read, &self.fast_path, self.now)?;
            kept.extend_from_slice(read);
        } else {
            kept.extend_from_slice(read);
            let mut rest = &kept[..];
            self.machine.server_input(&mut rest, &self.fast_path, self.now)?;
            kept.advance(kept.len() - rest.len());
        }
        Ok(())
    }

    /// Closes pghold's half of the server connection, and returns when the backend has exited.
    pub async fn close_server(&mut self) {
        let stream = &mut self.server.stream;
        let _ = stream.shutdown().await;
        let _ = tokio::io::copy(stream, &mut tokio::io::sink()).await;
    }

    /// Closes the upstream connection, and returns the client's socket with its unsent output.
    pub fn into_client(self) -> (Box<dyn Io>, BytesMut) {
        (self.client.stream, self.machine.to_client)
    }
}

fn release(buffer: &mut BytesMut) {
    if buffer.is_empty() && buffer.try_reclaim(IDLE_BUFFER + 1) {
        *buffer = BytesMut::new();
    }
}

impl FastPathChecks for FastPath {
    fn classify(&mut self, text: &[u8], syntax: Syntax) -> std::sync::Arc<Classified> {
        FastPath::read(self, text, syntax)
    }

    fn allows(&mut self, statement: &Prepared, now: Timestamp) -> bool {
        FastPath::allows(self, &statement.classified, statement.declared_types(), now)
    }

    fn allows_parse(&mut self, classified: &Classified, now: Timestamp) -> bool {
        FastPath::allows_parse(self, classified, now)
    }

    fn cursors_run_code(&self) -> bool {
        FastPath::cursors_run_code(self)
    }

    fn gateway_began(&self) -> bool {
        FastPath::gateway_began(self)
    }

    fn may_run_now(&self, classified: &Classified, now: Timestamp) -> bool {
        FastPath::admits(self, classified, now)
    }

    fn statement_ended(
        &self,
        statement: &Prepared,
        started: Timestamp,
        now: Timestamp,
        error: Option<&str>,
    ) {
        let Prepared { text, syntax, classified, .. } = statement;
        let sql = syntax.encoding.decode(text);
        let caller = self.caller();
        caller.audit(&caller.record(
            &sql,
            (classified.operation, classified.level),
            (started, now),
            error,
        ));
    }
}
