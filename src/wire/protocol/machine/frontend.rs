//! Handles the client's frames: each is forwarded, dropped, delayed, or sent to the slow path.

use bytes::{Buf, Bytes, BytesMut};
use jiff::Timestamp;

use super::action::{Action, once_caught_up, slow_path};
use super::client_names::name;
use super::fast_path::FastPathChecks;
use super::request::SlowPathRequest;
use super::state::{Machine, Recipient, Request};
use crate::wire::protocol::frame::{self, Frame, Violation};

/// A longer pipeline pauses until its replies arrive, which bounds the memory used to track it.
const MAX_PENDING: usize = 16 * 1024;
const MAX_IN_FLIGHT: usize = 16 * 1024 * 1024;

impl Machine {
    /// Consumes frames from `input` until it runs out of whole frames, must wait for the server, or
    /// needs the slow path.
    pub fn client_input(
        &mut self,
        input: &mut BytesMut,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Option<Box<SlowPathRequest>>, Violation> {
        while !self.is_awaiting_replies() {
            self.awaiting_replies = false;
            let Some(frame) = frame::from_client(input, &self.sizes)? else { break };
            let length = frame.bytes.len();
            match frame.tag() {
                b'P' | b'B' | b'D' | b'E' | b'C' => self.unsynced = true,
                b'S' | b'Q' | b'F' => self.unsynced = false,
                _ => {}
            }
            match self.action_for(frame, input, fast_path, now)? {
                Action::Forward => {
                    self.in_flight += length;
                    self.forward(input, length);
                }
                Action::Drop => input.advance(length),
                Action::AwaitReplies => {
                    self.awaiting_replies = true;
                    self.flush();
                }
                Action::AwaitInput => break,
                Action::SlowPath(request, taken) => {
                    input.advance(taken);
                    return Ok(Some(request));
                }
            }
        }
        Ok(None)
    }

    /// Takes the frames of a COPY FROM STDIN, up to its end.
    pub fn copy_input(&mut self, input: &mut BytesMut) -> Result<(), Violation> {
        while self.copying_in
            && let Some(frame) = frame::from_client(input, &self.sizes)?
        {
            let length = frame.bytes.len();
            match frame.tag() {
                b'd' => self.forward(input, length),
                b'c' | b'f' => {
                    self.forward(input, length);
                    // During COPY the server ignored the Flush that followed the Execute.
                    (self.copying_in, self.flushed) = (false, false);
                    self.flush();
                }
                // The server ignores these during COPY, but answers them if the COPY has just
                // failed. Dropping them keeps its replies predictable.
                b'S' | b'H' => input.advance(length),
                tag => {
                    return Err(Violation::protocol(format!(
                        "unexpected message type 0x{tag:02X} during COPY from stdin"
                    )));
                }
            }
        }
        Ok(())
    }

    fn forward(&mut self, input: &mut BytesMut, length: usize) {
        const ZERO_COPY_FROM: usize = 1024 * 1024;
        if length >= ZERO_COPY_FROM && self.to_server.is_empty() {
            self.to_server = input.split_to(length);
        } else {
            self.to_server.extend_from_slice(&input[..length]);
            input.advance(length);
        }
    }

    fn action_for(
        &mut self,
        frame: Frame<'_>,
        input: &[u8],
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        if self.is_caught_up() {
            self.in_flight = 0;
        } else if self.pending.len() >= MAX_PENDING || self.in_flight >= MAX_IN_FLIGHT {
            return Ok(Action::AwaitReplies);
        }
        let most = self.sizes.prepared_bytes;
        if self.statements.memory_size().max(self.portals.memory_size()) > most {
            let limit = format!(
                "prepared statements or portals are over pghold's limit of {most} bytes a connection (--max-prepared-bytes)"
            );
            return Err(Violation::limit(limit));
        }
        let whole = || Bytes::copy_from_slice(frame.bytes);
        Ok(match frame.tag() {
            b'X' => Action::Forward,
            b'S' if fast_path.gateway_began() => {
                once_caught_up!(self, slow_path(SlowPathRequest::Sync, frame.bytes.len()))
            }
            b'S' => {
                self.sync();
                Action::Drop
            }
            _ if self.discarding => Action::Drop,
            b'H' => {
                self.flushed = true;
                Action::Forward
            }
            b'Q' => self.query(frame, fast_path, now)?,
            b'P' => self.parse(frame, fast_path, now)?,
            b'B' => self.bind(frame, input, fast_path, now)?,
            b'D' => self.describe(frame, now)?,
            b'E' => self.execute(frame, fast_path, now)?,
            b'C' => self.close(frame, now)?,
            b'F' => once_caught_up!(
                self,
                slow_path(SlowPathRequest::FunctionCall { frame: whole() }, frame.bytes.len())
            ),
            // The remaining frames of a failed COPY, which the server would ignore too.
            _ => Action::Drop,
        })
    }

    fn close(&mut self, frame: Frame<'_>, now: Timestamp) -> Result<Action, Violation> {
        let mut body = frame.body();
        let (kind, name) = (body.u8()?, name(&mut body)?);
        let request = if kind == b'S' {
            self.statements.propose(name, None, self.sync_group);
            Request::CloseStatement(Some(name.into()))
        } else {
            self.portals.propose(name, None, self.sync_group);
            Request::ClosePortal(Some(name.into()))
        };
        self.expect_reply(request, Recipient::Client, None, now);
        Ok(Action::Forward)
    }
}
