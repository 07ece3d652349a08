//! Handles the client's frames: each is forwarded, dropped, delayed, or sent to the slow path.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use jiff::Timestamp;

use super::fast_path::FastPathChecks;
use super::inject::RESERVED;
use super::names::{Lookup, significant};
use super::prepared::{Portal, PortalState, Prepared};
use super::request::SlowPathRequest;
use super::state::{Machine, Recipient, Request};
use crate::gate::Transaction;
use crate::sql::Control;
use crate::wire::protocol::frame::{self, Frame, Reader, Violation};

/// A longer pipeline pauses until its replies arrive, which bounds the memory used to track it.
const MAX_PENDING: usize = 16 * 1024;
const MAX_IN_FLIGHT: usize = 16 * 1024 * 1024;

/// What to do with the first frame of the input.
enum Action {
    Forward,
    /// Consume it without forwarding it.
    Drop,
    /// Try it again once the machine is caught up.
    AwaitReplies,
    /// Try it again once more of the client's frames have arrived.
    AwaitInput,
    /// Return this request, and consume this many bytes of input.
    SlowPath(Box<SlowPathRequest>, usize),
}

/// Takes the action if the machine is caught up, and otherwise waits until it is.
macro_rules! once_caught_up {
    ($machine:expr, $action:expr) => {
        if $machine.is_caught_up() { $action } else { Action::AwaitReplies }
    };
}

fn slow_path(request: SlowPathRequest, taken: usize) -> Action {
    Action::SlowPath(Box::new(request), taken)
}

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

    fn query(
        &mut self,
        frame: Frame<'_>,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let text = frame.body().cstr()?;
        if !self.settings.can_read(text) {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::ProbeSyntax, 0)));
        }
        let statement = self.prepare(text, &[], fast_path);
        if fast_path.gateway_began()
            || !fast_path.allows(&statement, now)
            || !fast_path.may_run_now(&statement.classified, now)
        {
            let query = || SlowPathRequest::Query { frame: Bytes::copy_from_slice(frame.bytes) };
            return Ok(once_caught_up!(self, slow_path(query(), frame.bytes.len())));
        }
        self.expect_reply(
            Request::Query { failed: false },
            Recipient::Client,
            Some(statement),
            now,
        );
        Ok(Action::Forward)
    }

    /// Even a statement that will be held may be parsed, so that Postgres can describe it and
    /// report its errors.
    fn parse(
        &mut self,
        frame: Frame<'_>,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let mut body = frame.body();
        let (name, text) = (name(&mut body)?, body.cstr()?);
        if let Some(action) = self.refuse_name(name) {
            return Ok(action);
        }
        if self.statements.would_exceed(name, self.sizes.prepared_statements) {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::TooManyStatements, 0)));
        }
        if !self.settings.can_read(text) {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::ProbeSyntax, 0)));
        }
        let statement = self.prepare(text, body.0, fast_path);
        if !fast_path.allows_parse(&statement.classified, now) {
            let parse =
                SlowPathRequest::Parse { statement, frame: Bytes::copy_from_slice(frame.bytes) };
            return Ok(once_caught_up!(self, slow_path(parse, frame.bytes.len())));
        }
        self.statements.propose(name, Some(statement.clone()), self.sync_group);
        self.expect_reply(
            Request::Parse(Some(name.into())),
            Recipient::Client,
            Some(statement),
            now,
        );
        Ok(Action::Forward)
    }

    fn bind(
        &mut self,
        frame: Frame<'_>,
        input: &[u8],
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let mut body = frame.body();
        let (portal, source) = (name(&mut body)?, name(&mut body)?);
        if let Some(action) = self.refuse_name(portal).or_else(|| self.refuse_name(source)) {
            return Ok(action);
        }
        // A failed transaction needs no check, since it cannot run any statement made by PREPARE.
        if self.statements_maybe_stale
            && !source.is_empty()
            && !(self.is_caught_up() && self.transaction == Transaction::Failed)
        {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::CheckReplaced, 0)));
        }
        let statement = match self.statements.get(source, self.sync_group) {
            Lookup::Found(statement) => statement.clone(),
            Lookup::Unconfirmed => return Ok(Action::AwaitReplies),
            Lookup::Missing => {
                return Ok(once_caught_up!(
                    self,
                    slow_path(
                        SlowPathRequest::UnknownStatement { name: Bytes::copy_from_slice(source) },
                        0
                    )
                ));
            }
        };
        // Only the unnamed portal may be bound twice. The server does not know of a deferred
        // portal, so pghold raises the error.
        if !portal.is_empty()
            && matches!(
                self.portals.get(portal, self.sync_group),
                Lookup::Found(Portal { state: PortalState::Deferred(_), .. })
            )
        {
            return Ok(once_caught_up!(
                self,
                slow_path(
                    SlowPathRequest::InvalidName {
                        problem: "a portal of this name already exists"
                    },
                    0
                )
            ));
        }
        if fast_path.allows(&statement, now) && fast_path.may_run_now(&statement.classified, now) {
            let open = Portal { statement: statement.clone(), state: PortalState::Open };
            self.portals.propose(portal, Some(open), self.sync_group);
            self.expect_reply(
                Request::Bind(Some(portal.into())),
                Recipient::Client,
                Some(statement),
                now,
            );
            return Ok(Action::Forward);
        }
        Ok(once_caught_up!(self, self.defer_bind(frame, portal, statement, input)?))
    }

    /// Handles a Bind that the fast path did not allow. Nearly always its Execute follows, and both
    /// go to the slow path together. Otherwise the portal is deferred until it is executed.
    ///
    /// Waiting for the next frame is safe: a client cannot expect a reply before it sends a Flush
    /// or a Sync.
    fn defer_bind(
        &mut self,
        bind: Frame<'_>,
        portal: &[u8],
        statement: Arc<Prepared>,
        input: &[u8],
    ) -> Result<Action, Violation> {
        let copy = |frame: Frame<'_>| Bytes::copy_from_slice(frame.bytes);
        let (mut taken, mut describe) = (bind.bytes.len(), None);
        loop {
            // Only a Describe or an Execute matters here, so do not wait for the body of any other
            // frame.
            let rest = &input[taken..];
            if !matches!(frame::header(rest)?, None | Some((b'D' | b'E', _))) {
                break;
            }
            let Some(next) = frame::from_client(rest, &self.sizes)? else {
                return Ok(Action::AwaitInput);
            };
            taken += next.bytes.len();
            let mut body = next.body();
            if next.tag() == b'E' && name(&mut body)? == portal {
                return Ok(slow_path(
                    SlowPathRequest::BindExecute {
                        statement,
                        bind: copy(bind),
                        describe,
                        execute: copy(next),
                    },
                    taken,
                ));
            } else if next.tag() == b'D'
                && describe.is_none()
                && body.u8()? == b'P'
                && name(&mut body)? == portal
            {
                describe = Some(copy(next));
            } else {
                break;
            }
        }
        self.portals
            .set(portal, Some(Portal { statement, state: PortalState::Deferred(copy(bind)) }));
        frame::put(&mut self.to_client, b'2', &[]);
        Ok(Action::Drop)
    }

    fn describe(&mut self, frame: Frame<'_>, now: Timestamp) -> Result<Action, Violation> {
        let mut body = frame.body();
        if body.u8()? == b'P' {
            match self.portals.get(name(&mut body)?, self.sync_group) {
                Lookup::Unconfirmed => return Ok(Action::AwaitReplies),
                Lookup::Found(Portal { statement, state: PortalState::Deferred(bind) }) => {
                    let describe = || SlowPathRequest::Describe {
                        statement: statement.clone(),
                        bind: bind.clone(),
                    };
                    return Ok(once_caught_up!(self, slow_path(describe(), frame.bytes.len())));
                }
                _ => {}
            }
        }
        self.expect_reply(Request::Describe, Recipient::Client, None, now);
        Ok(Action::Forward)
    }

    fn execute(
        &mut self,
        frame: Frame<'_>,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let name = name(&mut frame.body())?;
        if let Some(action) = self.refuse_name(name) {
            return Ok(action);
        }
        let cursor;
        let portal = match self.portals.get(name, self.sync_group) {
            Lookup::Unconfirmed => return Ok(Action::AwaitReplies),
            // A rollback is allowed even while the agent is suspended, but SQL may have replaced
            // its portal with a cursor of the same name.
            Lookup::Found(portal) if self.may_hide_cursor(name, portal) => {
                cursor = self.cursor(name, fast_path);
                Some(if fast_path.may_run_now(&cursor.statement.classified, now) {
                    portal
                } else {
                    &cursor
                })
            }
            Lookup::Found(portal) => Some(portal),
            // SQL cannot make the unnamed portal.
            Lookup::Missing if name.is_empty() => None,
            Lookup::Missing => {
                cursor = self.cursor(name, fast_path);
                Some(&cursor)
            }
        };
        if let Some(portal) = portal {
            let passes = match portal.state {
                PortalState::Deferred(_) => false,
                // User code can close a portal, and open a cursor of the same name.
                PortalState::Open | PortalState::Permitted => {
                    !fast_path.cursors_run_code() || self.was_just_bound(name)
                }
            };
            if !passes || !fast_path.may_run_now(&portal.statement.classified, now) {
                let execute = || SlowPathRequest::Execute {
                    portal: portal.clone(),
                    execute: Bytes::copy_from_slice(frame.bytes),
                };
                return Ok(once_caught_up!(self, slow_path(execute(), frame.bytes.len())));
            }
        }
        let statement = portal.map(|portal| portal.statement.clone());
        if statement.as_ref().is_none_or(|statement| statement.classified.control != Control::Begin)
        {
            self.settings.mark_stale();
        }
        self.expect_reply(Request::Execute, Recipient::Client, statement, now);
        Ok(Action::Forward)
    }

    /// Represents a portal that DECLARE or a function created, by the equivalent FETCH.
    fn cursor(&self, name: &[u8], fast_path: &mut impl FastPathChecks) -> Portal {
        let mut fetch = Prepared::by_name("FETCH FROM", name, self.settings.syntax());
        fetch.classified = fast_path.classify(&fetch.text, fetch.syntax);
        Portal { statement: Arc::new(fetch), state: PortalState::Permitted }
    }

    /// Whether this portal was bound to a rollback, and SQL has since had a chance to CLOSE it and
    /// DECLARE a cursor of the same name.
    fn may_hide_cursor(&self, name: &[u8], portal: &Portal) -> bool {
        let control = &portal.statement.classified.control;
        !name.is_empty()
            && matches!(control, Control::Rollback { .. } | Control::RollbackTo(_))
            && !matches!(portal.state, PortalState::Deferred(_))
            && !self.was_just_bound(name)
    }

    /// Whether the fast path allowed this portal's Bind, and no statement has been sent since.
    fn was_just_bound(&self, portal: &[u8]) -> bool {
        let mut sent = self.pending.iter().rev().map(|pending| &pending.request);
        matches!(sent.find(|request| !matches!(request, Request::Describe)), Some(Request::Bind(Some(name))) if **name == *portal)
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

    /// Refuses the reserved name, and names that are not ASCII. The server converts a name to its
    /// own encoding before truncating it, so it could treat two such names as one when pghold does
    /// not.
    fn refuse_name(&self, name: &[u8]) -> Option<Action> {
        let problem = match name {
            RESERVED => "this statement or portal name is reserved for pghold",
            _ if !name.is_ascii() => {
                "pghold takes only ASCII names for prepared statements and portals"
            }
            _ => return None,
        };
        Some(once_caught_up!(self, slow_path(SlowPathRequest::InvalidName { problem }, 0)))
    }

    fn prepare(
        &mut self,
        text: &[u8],
        types: &[u8],
        fast_path: &mut impl FastPathChecks,
    ) -> Arc<Prepared> {
        let syntax = self.settings.syntax();
        let classified = fast_path.classify(text, syntax);
        if let Some(mut spare) = self.spare.take()
            && let Some(statement) = Arc::get_mut(&mut spare)
        {
            text.clone_into(&mut statement.text);
            types.clone_into(&mut statement.types);
            (statement.syntax, statement.classified, statement.by_name) =
                (syntax, classified, false);
            return spare;
        }
        Arc::new(Prepared {
            text: text.into(),
            syntax,
            classified,
            types: types.into(),
            by_name: false,
        })
    }
}

fn name<'a>(body: &mut Reader<'a>) -> Result<&'a [u8], Violation> {
    body.cstr().map(significant)
}
