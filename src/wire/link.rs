//! The two sockets of a connection, and the machine between them.
//!
//! A side is read only while the other is taking what it sends, so a slow
//! reader holds back the writer and not pghold's memory. Reads go through one
//! buffer per thread: an idle connection holds next to nothing.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use jiff::Timestamp;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::disconnect::{ClientLost, Disconnect};
use super::frame::Violation;
use super::machine::{Judge, Machine, Prepared};
use crate::drain::Stage;
use crate::gate::{Classified, FastPath};
use crate::sql::Syntax;
use crate::upstream::Io;

const READ_SIZE: usize = 256 * 1024;
/// With this much waiting to be written, its source is not read.
pub const HIGH_WATER: usize = 64 * 1024;
/// While no frame is wanted, the client is still read this far, to notice a disconnect.
const READ_AHEAD: usize = 1024 * 1024;
/// `PQ_SEND_BUFFER_SIZE`: the output that Postgres gathers before it sends any.
const POSTGRES_SEND_BUFFER: usize = 8 * 1024;
/// A buffer this large is freed when the connection comes to rest.
const IDLE_BUFFER: usize = 4 * 1024;

thread_local! {
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_SIZE].into());
}

/// One socket.
pub struct Side {
    stream: Box<dyn Io>,
    /// Read, and not yet taken.
    pub input: BytesMut,
    /// It has nothing more to send.
    pub ended: bool,
    /// Set with `ended`.
    disconnect: Option<Disconnect>,
    unflushed: bool,
    /// It has been told that pghold has nothing more to send.
    shut: bool,
}

/// How much of the client's input to read ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Appetite {
    /// The machine is waiting for a frame.
    Frames,
    /// Nothing is wanted yet, and only a little is read.
    None,
    /// Nothing is wanted, but the end of the stream must be noticed.
    End,
}

pub struct Link {
    pub client: Side,
    pub server: Side,
    pub machine: Machine,
    pub screen: FastPath,
    pub lock_timeout: std::time::Duration,
    /// When the last input came.
    pub now: Timestamp,
    /// Output for the client is kept back, and from this offset may yet be retracted.
    pub withheld: Option<usize>,
    /// The client is one call of the API, which has not ended while it is between statements.
    pub is_call: bool,
}

impl Side {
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

    /// A reset or a TLS stream cut short is an end like any other.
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

impl Link {
    /// Writes what is waiting, and returns after the next input. Safe to drop.
    pub async fn turn(&mut self, appetite: Appetite) -> io::Result<()> {
        poll_fn(|cx| SCRATCH.with_borrow_mut(|scratch| self.poll_turn(cx, appetite, scratch))).await
    }

    pub fn stage(&self) -> Stage {
        self.screen.caller().gate.drain.stage()
    }

    /// A drain ends a connection that is idle, or that waits for an operator.
    fn must_stop(&self, appetite: Appetite) -> bool {
        match (self.stage(), appetite) {
            (Stage::Serving, _) | (Stage::Draining, Appetite::None) => false,
            (Stage::Draining, Appetite::Frames) => {
                !self.is_call && self.machine.is_idle() && self.client.input.is_empty()
            }
            (Stage::Draining, Appetite::End) | (Stage::Ending, _) => true,
        }
    }

    /// Whether Postgres, connected directly, would by now have ended the running statement.
    fn has_lost_client(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(disconnect) = &mut self.client.disconnect else { return false };
        // Once the disconnect is passed on, Postgres checks for itself.
        let is_running = !self.machine.is_at_rest() && !self.server.shut;
        let interval = self.machine.settings.check_interval.filter(|_| is_running);
        interval.is_some_and(|interval| disconnect.is_older_than(interval, cx))
    }

    fn poll_turn(
        &mut self,
        cx: &mut Context<'_>,
        appetite: Appetite,
        scratch: &mut [u8],
    ) -> Poll<io::Result<()>> {
        if self.must_stop(appetite) {
            return Poll::Ready(Err(io::Error::other("pghold is stopping")));
        }
        if self.has_lost_client(cx) {
            return Poll::Ready(Err(io::Error::other(ClientLost)));
        }
        let machine = &mut self.machine;
        if let Poll::Ready(Err(_)) = self.server.poll_send(cx, &mut machine.to_server) {
            // The server has gone, but its last words may still be there to read.
            machine.to_server.clear();
        }
        self.withheld = self.withheld.filter(|_| machine.to_client.len() < HIGH_WATER);
        if self.withheld.is_none()
            && let Poll::Ready(sent) = self.client.poll_send(cx, &mut machine.to_client)
        {
            match sent {
                Ok(()) => machine.flush_due = false,
                // Postgres would not have tried to send this yet, and so would still commit.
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
        let hungry = match appetite {
            Appetite::Frames => {
                machine.to_server.len().max(machine.to_client.len() / 16) < HIGH_WATER
            }
            Appetite::None => self.client.input.len() < READ_AHEAD,
            Appetite::End => self.client.input.len() < machine.sizes.data_bytes,
        };
        if hungry
            && !self.client.ended
            && let Poll::Ready(read) = self.client.poll_receive(cx, scratch)
        {
            self.now = Timestamp::now();
            self.client.input.extend_from_slice(read);
            return Poll::Ready(Ok(()));
        }
        // What the client sent before it closed its half is still answered.
        if appetite == Appetite::Frames
            && self.client.ended
            && machine.to_server.is_empty()
            && !self.server.shut
        {
            self.server.shut = Pin::new(&mut self.server.stream).poll_shutdown(cx).is_ready();
        }
        if machine.is_at_rest() {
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
            self.machine.server_input(&mut read, &self.screen, self.now)?;
            kept.extend_from_slice(read);
        } else {
            kept.extend_from_slice(read);
            let mut rest = &kept[..];
            self.machine.server_input(&mut rest, &self.screen, self.now)?;
            kept.advance(kept.len() - rest.len());
        }
        Ok(())
    }

    /// Tells Postgres that nothing more comes, and returns when its backend has gone.
    pub async fn hang_up(&mut self) {
        let stream = &mut self.server.stream;
        let _ = stream.shutdown().await;
        let _ = tokio::io::copy(stream, &mut tokio::io::sink()).await;
    }

    /// Closes the upstream connection, and gives back the client with what it has yet to be sent.
    pub fn into_client(self) -> (Box<dyn Io>, BytesMut) {
        (self.client.stream, self.machine.to_client)
    }
}

fn release(buffer: &mut BytesMut) {
    if buffer.is_empty() && buffer.try_reclaim(IDLE_BUFFER + 1) {
        *buffer = BytesMut::new();
    }
}

impl Judge for FastPath {
    fn read(&mut self, text: &[u8], syntax: Syntax) -> std::sync::Arc<Classified> {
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

    fn admits(&self, classified: &Classified, now: Timestamp) -> bool {
        FastPath::admits(self, classified, now)
    }

    fn ended(&self, statement: &Prepared, started: Timestamp, now: Timestamp, error: Option<&str>) {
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
