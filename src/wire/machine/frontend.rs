//! The client's frames.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use jiff::Timestamp;

use super::names::{Lookup, significant};
use super::{Audience, Consult, Judge, Machine, Portal, PortalState, Prepared, RESERVED, Request};
use crate::gate::Transaction;
use crate::sql::Control;
use crate::wire::frame::{self, Frame, Reader, Violation};

/// A longer pipeline pauses for its replies, which bounds what is kept about it.
const MAX_EXPECTED: usize = 16 * 1024;
const MAX_IN_FLIGHT: usize = 16 * 1024 * 1024;

/// What becomes of the frame at the head of the input.
enum Fate {
    Forward,
    /// It is dealt with and goes no further.
    Drop,
    /// It is looked at again once no reply is outstanding.
    Drain,
    /// It is looked at again once more frames have come.
    Starve,
    /// With the bytes of input that the consultation takes along.
    Consult(Box<Consult>, usize),
}

/// The fate of a frame that can be handled only at rest.
macro_rules! at_rest {
    ($machine:expr, $fate:expr) => {
        if $machine.is_at_rest() { $fate } else { Fate::Drain }
    };
}

fn consult(consult: Consult, taken: usize) -> Fate {
    Fate::Consult(Box::new(consult), taken)
}

impl Machine {
    /// Takes frames from `input` until it is short of one, must wait for the
    /// server, or needs a consultation.
    pub fn client_input(
        &mut self,
        input: &mut BytesMut,
        judge: &mut impl Judge,
        now: Timestamp,
    ) -> Result<Option<Box<Consult>>, Violation> {
        while !self.is_draining() {
            self.draining = false;
            let Some(frame) = frame::from_client(input, &self.sizes)? else { break };
            let length = frame.bytes.len();
            match frame.tag() {
                b'P' | b'B' | b'D' | b'E' | b'C' => self.unsynced = true,
                b'S' | b'Q' | b'F' => self.unsynced = false,
                _ => {}
            }
            match self.fate(frame, input, judge, now)? {
                Fate::Forward => {
                    self.in_flight += length;
                    self.forward(input, length);
                }
                Fate::Drop => input.advance(length),
                Fate::Drain => {
                    self.draining = true;
                    self.flush();
                }
                Fate::Starve => break,
                Fate::Consult(consult, taken) => {
                    input.advance(taken);
                    return Ok(Some(consult));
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
                    // The server swallowed the Flush that followed the Execute.
                    (self.copying_in, self.flushed) = (false, false);
                    self.flush();
                }
                // The server would ignore these, unless the copy had just failed.
                // Not sending them leaves no doubt about which it answers.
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
        const WORTH_NOT_COPYING: usize = 1024 * 1024;
        if length >= WORTH_NOT_COPYING && self.to_server.is_empty() {
            self.to_server = input.split_to(length);
        } else {
            self.to_server.extend_from_slice(&input[..length]);
            input.advance(length);
        }
    }

    fn fate(
        &mut self,
        frame: Frame<'_>,
        input: &[u8],
        judge: &mut impl Judge,
        now: Timestamp,
    ) -> Result<Fate, Violation> {
        if self.is_at_rest() {
            self.in_flight = 0;
        } else if self.expected.len() >= MAX_EXPECTED || self.in_flight >= MAX_IN_FLIGHT {
            return Ok(Fate::Drain);
        }
        let most = self.sizes.prepared_bytes;
        if self.statements.weight().max(self.portals.weight()) > most {
            let limit = format!(
                "prepared statements or portals are over pghold's limit of {most} bytes a connection (--max-prepared-bytes)"
            );
            return Err(Violation::limit(limit));
        }
        let whole = || Bytes::copy_from_slice(frame.bytes);
        Ok(match frame.tag() {
            b'X' => Fate::Forward,
            b'S' if self.adopted => at_rest!(self, consult(Consult::Sync, frame.bytes.len())),
            b'S' => {
                self.sync();
                Fate::Drop
            }
            _ if self.discarding => Fate::Drop,
            b'H' => {
                self.flushed = true;
                Fate::Forward
            }
            b'Q' => self.query(frame, judge, now)?,
            b'P' => self.parse(frame, judge, now)?,
            b'B' => self.bind(frame, input, judge, now)?,
            b'D' => self.describe(frame, now)?,
            b'E' => self.execute(frame, judge, now)?,
            b'C' => self.close(frame, now)?,
            b'F' => at_rest!(self, consult(Consult::Call { frame: whole() }, frame.bytes.len())),
            // What is left of a copy that failed, which the server would ignore too.
            _ => Fate::Drop,
        })
    }

    fn query(
        &mut self,
        frame: Frame<'_>,
        judge: &mut impl Judge,
        now: Timestamp,
    ) -> Result<Fate, Violation> {
        let text = frame.body().cstr()?;
        if !self.settings.can_read(text) {
            return Ok(at_rest!(self, consult(Consult::Syntax, 0)));
        }
        let statement = self.read(text, &[], judge);
        if self.adopted
            || !judge.allows(&statement, now)
            || !judge.admits(&statement.classified, now)
        {
            let query = || Consult::Query { frame: Bytes::copy_from_slice(frame.bytes) };
            return Ok(at_rest!(self, consult(query(), frame.bytes.len())));
        }
        self.expect(Request::Query { failed: false }, Audience::Client, Some(statement), now);
        Ok(Fate::Forward)
    }

    /// A held statement may be parsed too, which lets Postgres describe it and report its errors.
    fn parse(
        &mut self,
        frame: Frame<'_>,
        judge: &mut impl Judge,
        now: Timestamp,
    ) -> Result<Fate, Violation> {
        let mut body = frame.body();
        let (name, text) = (name(&mut body)?, body.cstr()?);
        if let Some(fate) = self.refuse_name(name) {
            return Ok(fate);
        }
        if self.statements.would_exceed(name, self.sizes.prepared_statements) {
            return Ok(at_rest!(self, consult(Consult::Crowded, 0)));
        }
        if !self.settings.can_read(text) {
            return Ok(at_rest!(self, consult(Consult::Syntax, 0)));
        }
        let statement = self.read(text, body.0, judge);
        if !judge.allows_parse(&statement.classified, now) {
            let parse = Consult::Parse { statement, frame: Bytes::copy_from_slice(frame.bytes) };
            return Ok(at_rest!(self, consult(parse, frame.bytes.len())));
        }
        self.statements.propose(name, Some(statement.clone()), self.group);
        self.expect(Request::Parse(Some(name.into())), Audience::Client, Some(statement), now);
        Ok(Fate::Forward)
    }

    fn bind(
        &mut self,
        frame: Frame<'_>,
        input: &[u8],
        judge: &mut impl Judge,
        now: Timestamp,
    ) -> Result<Fate, Violation> {
        let mut body = frame.body();
        let (portal, source) = (name(&mut body)?, name(&mut body)?);
        if let Some(fate) = self.refuse_name(portal).or_else(|| self.refuse_name(source)) {
            return Ok(fate);
        }
        // A failed transaction runs nothing that PREPARE can make.
        if self.statements_in_doubt
            && !source.is_empty()
            && !(self.is_at_rest() && self.transaction == Transaction::Failed)
        {
            return Ok(at_rest!(self, consult(Consult::Replaced, 0)));
        }
        let statement = match self.statements.get(source, self.group) {
            Lookup::Found(statement) => statement.clone(),
            Lookup::Unsettled => return Ok(Fate::Drain),
            Lookup::Missing => {
                return Ok(at_rest!(
                    self,
                    consult(Consult::Statement { name: Bytes::copy_from_slice(source) }, 0)
                ));
            }
        };
        // The server lets a name be bound again only if it is empty.
        if !portal.is_empty()
            && matches!(
                self.portals.get(portal, self.group),
                Lookup::Found(Portal { state: PortalState::Deferred(_), .. })
            )
        {
            return Ok(at_rest!(
                self,
                consult(Consult::Name { problem: "a portal of this name already exists" }, 0)
            ));
        }
        if judge.allows(&statement, now) && judge.admits(&statement.classified, now) {
            let open = Portal { statement: statement.clone(), state: PortalState::Open };
            self.portals.propose(portal, Some(open), self.group);
            self.expect(Request::Bind(Some(portal.into())), Audience::Client, Some(statement), now);
            return Ok(Fate::Forward);
        }
        Ok(at_rest!(self, self.keep_bind_back(frame, portal, statement, input)?))
    }

    /// The server owes no reply before a Flush or a Sync, so there is always a
    /// next frame to wait for. It is nearly always this portal's Execute.
    fn keep_bind_back(
        &mut self,
        bind: Frame<'_>,
        portal: &[u8],
        statement: Arc<Prepared>,
        input: &[u8],
    ) -> Result<Fate, Violation> {
        let copy = |frame: Frame<'_>| Bytes::copy_from_slice(frame.bytes);
        let (mut taken, mut describe) = (bind.bytes.len(), None);
        loop {
            // A large frame is neither of the two that are looked for.
            let rest = &input[taken..];
            if !matches!(frame::header(rest)?, None | Some((b'D' | b'E', _))) {
                break;
            }
            let Some(next) = frame::from_client(rest, &self.sizes)? else {
                return Ok(Fate::Starve);
            };
            taken += next.bytes.len();
            let mut body = next.body();
            if next.tag() == b'E' && name(&mut body)? == portal {
                return Ok(consult(
                    Consult::Unit { statement, bind: copy(bind), describe, execute: copy(next) },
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
        Ok(Fate::Drop)
    }

    fn describe(&mut self, frame: Frame<'_>, now: Timestamp) -> Result<Fate, Violation> {
        let mut body = frame.body();
        if body.u8()? == b'P' {
            match self.portals.get(name(&mut body)?, self.group) {
                Lookup::Unsettled => return Ok(Fate::Drain),
                Lookup::Found(Portal { statement, state: PortalState::Deferred(bind) }) => {
                    let describe =
                        || Consult::Describe { statement: statement.clone(), bind: bind.clone() };
                    return Ok(at_rest!(self, consult(describe(), frame.bytes.len())));
                }
                _ => {}
            }
        }
        self.expect(Request::Describe, Audience::Client, None, now);
        Ok(Fate::Forward)
    }

    fn execute(
        &mut self,
        frame: Frame<'_>,
        judge: &mut impl Judge,
        now: Timestamp,
    ) -> Result<Fate, Violation> {
        let name = name(&mut frame.body())?;
        if let Some(fate) = self.refuse_name(name) {
            return Ok(fate);
        }
        let cursor;
        let portal = match self.portals.get(name, self.group) {
            Lookup::Unsettled => return Ok(Fate::Drain),
            // A rollback passes a pause, and SQL may have put a cursor in its portal's place.
            Lookup::Found(portal) if self.may_hide_cursor(name, portal) => {
                cursor = self.cursor(name, judge);
                Some(if judge.admits(&cursor.statement.classified, now) { portal } else { &cursor })
            }
            Lookup::Found(portal) => Some(portal),
            // SQL cannot make the unnamed portal.
            Lookup::Missing if name.is_empty() => None,
            Lookup::Missing => {
                cursor = self.cursor(name, judge);
                Some(&cursor)
            }
        };
        if let Some(portal) = portal {
            let passes = match portal.state {
                PortalState::Deferred(_) => false,
                // Code can close a portal, and open a cursor of the same name.
                PortalState::Open | PortalState::Permitted => {
                    !judge.cursors_run_code() || self.was_just_bound(name)
                }
            };
            if !passes || !judge.admits(&portal.statement.classified, now) {
                let execute = || Consult::Execute {
                    portal: portal.clone(),
                    execute: Bytes::copy_from_slice(frame.bytes),
                };
                return Ok(at_rest!(self, consult(execute(), frame.bytes.len())));
            }
        }
        let statement = portal.map(|portal| portal.statement.clone());
        if statement.as_ref().is_none_or(|statement| statement.classified.control != Control::Begin)
        {
            self.settings.doubt();
        }
        self.expect(Request::Execute, Audience::Client, statement, now);
        Ok(Fate::Forward)
    }

    /// Stands for a portal that DECLARE or a function made, as the FETCH that does the same.
    fn cursor(&self, name: &[u8], judge: &mut impl Judge) -> Portal {
        let mut fetch = Prepared::by_name("FETCH FROM", name, self.settings.syntax());
        fetch.classified = judge.read(&fetch.text, fetch.syntax);
        Portal { statement: Arc::new(fetch), state: PortalState::Permitted }
    }

    /// Whether this is a rollback's portal that SQL has had the chance to CLOSE and DECLARE anew.
    fn may_hide_cursor(&self, name: &[u8], portal: &Portal) -> bool {
        let control = &portal.statement.classified.control;
        !name.is_empty()
            && matches!(control, Control::Rollback { .. } | Control::RollbackTo(_))
            && !matches!(portal.state, PortalState::Deferred(_))
            && !self.was_just_bound(name)
    }

    /// Whether the judge passed this portal's Bind, with no statement run since.
    fn was_just_bound(&self, portal: &[u8]) -> bool {
        let mut sent = self.expected.iter().rev().map(|expected| &expected.request);
        matches!(sent.find(|request| !matches!(request, Request::Describe)), Some(Request::Bind(Some(name))) if **name == *portal)
    }

    fn close(&mut self, frame: Frame<'_>, now: Timestamp) -> Result<Fate, Violation> {
        let mut body = frame.body();
        let (kind, name) = (body.u8()?, name(&mut body)?);
        let request = if kind == b'S' {
            self.statements.propose(name, None, self.group);
            Request::CloseStatement(Some(name.into()))
        } else {
            self.portals.propose(name, None, self.group);
            Request::ClosePortal(Some(name.into()))
        };
        self.expect(request, Audience::Client, None, now);
        Ok(Fate::Forward)
    }

    /// The server converts a name to its own encoding before it cuts it short,
    /// so two names that are not ASCII could be one there and two here.
    fn refuse_name(&self, name: &[u8]) -> Option<Fate> {
        let problem = match name {
            RESERVED => "this statement or portal name is reserved for pghold",
            _ if !name.is_ascii() => {
                "pghold takes only ASCII names for prepared statements and portals"
            }
            _ => return None,
        };
        Some(at_rest!(self, consult(Consult::Name { problem }, 0)))
    }

    fn read(&mut self, text: &[u8], types: &[u8], judge: &mut impl Judge) -> Arc<Prepared> {
        let syntax = self.settings.syntax();
        let classified = judge.read(text, syntax);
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
