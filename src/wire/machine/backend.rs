//! The server's frames.

use bytes::{Buf, Bytes, BytesMut};
use jiff::Timestamp;

use super::long_report::{HEAD, LONG, LongReport};
use super::{Audience, Expected, Judge, Machine, Portal, PortalState, Request};
use crate::gate::Transaction;
use crate::sql::Control;
use crate::wire::frame::{self, Frame, HEADER, Violation};

/// A ParameterStatus is kept, and SQL can make `search_path` as long as it likes.
const MAX_PARAMETER_STATUS: usize = 1024 * 1024;

/// Where the bytes of a frame go that need not be read.
#[derive(Clone, Copy)]
pub enum Stream {
    ToClient,
    ToCopy,
}

impl Machine {
    /// Takes all it can from `input`. Rows, COPY data and long errors and notices
    /// are passed on as they come, so a large one is never held whole.
    pub fn server_input(
        &mut self,
        input: &mut &[u8],
        judge: &impl Judge,
        now: Timestamp,
    ) -> Result<(), Violation> {
        loop {
            if let Some((length, stream)) = self.streaming {
                let taken = length.min(input.len());
                let sink = match stream {
                    Stream::ToClient => &mut self.to_client,
                    Stream::ToCopy => &mut self.captured.copy,
                };
                sink.extend_from_slice(&input[..taken]);
                input.advance(taken);
                self.streaming = (taken < length).then_some((length - taken, stream));
            }
            if self.long_report.is_some() {
                self.continue_long_report(input, judge, now);
            }
            let Some((tag, length)) = frame::header(input)? else { return Ok(()) };
            match (tag, self.audience()) {
                (b'd', Audience::Pghold) => {
                    input.advance(HEADER);
                    self.streaming = Some((length - HEADER, Stream::ToCopy));
                }
                (b'D' | b'd', Audience::Client | Audience::Permitted { .. }) => {
                    self.acknowledge();
                    self.streaming = Some((run_of_rows(input)?, Stream::ToClient));
                }
                (b'E' | b'N', _) if length > LONG => {
                    let Some(bytes) = input.get(..HEAD) else { return Ok(()) };
                    self.begin_long_report(Frame { bytes }, length);
                    input.advance(HEADER);
                }
                (b'S', _) if length > MAX_PARAMETER_STATUS => {
                    return Err(Violation::limit(format!(
                        "Postgres reported a setting of {length} bytes, over pghold's limit of {MAX_PARAMETER_STATUS}"
                    )));
                }
                _ => {
                    let Some(bytes) = input.get(..length) else { return Ok(()) };
                    self.reply(Frame { bytes }, judge, now)?;
                    input.advance(length);
                }
            }
        }
    }

    /// The client gets all of the frame that starts with `head`, if it is to get it unchanged.
    fn begin_long_report(&mut self, head: Frame<'_>, length: usize) {
        let audience = self.audience_of_report(head);
        let forwarded = match (audience, head.tag()) {
            // At rest, a frame of pghold's could be written into the middle of it.
            _ if self.is_at_rest() => false,
            (Audience::Client, _) | (Audience::Commit, b'N') => true,
            (Audience::Permitted { offset, quiet, .. }, tag) => {
                offset == 0 && !(quiet && tag == b'N')
            }
            (Audience::Pghold | Audience::Commit, _) => false,
        };
        if forwarded {
            if matches!(audience, Audience::Permitted { .. }) {
                self.send_kept_back();
            }
            self.to_client.extend_from_slice(&head.bytes[..HEADER]);
        }
        self.long_report = Some(Box::new(LongReport::new(head.tag(), length, forwarded)));
    }

    fn continue_long_report(&mut self, input: &mut &[u8], judge: &impl Judge, now: Timestamp) {
        let Some(mut long) = self.long_report.take() else { return };
        let bytes;
        (bytes, *input) = input.split_at(long.unread().min(input.len()));
        long.read(bytes);
        if long.forwarded {
            self.to_client.extend_from_slice(bytes);
        }
        if long.unread() > 0 {
            self.long_report = Some(long);
            return;
        }
        let forwarded = long.forwarded;
        let abridged = long.abridged(self.settings.syntax().encoding);
        let frame = Frame { bytes: &abridged };
        let audience = self.audience_of_report(frame);
        if !forwarded {
            self.deliver(frame, audience);
        }
        if self.is_statement_error(frame) {
            self.failed(frame, audience, judge, now);
        }
    }

    /// Sends the client the completion that was kept back, if there is one.
    pub fn acknowledge(&mut self) {
        if let Some(completion) = self.captured.completion.take() {
            self.to_client.extend_from_slice(&completion);
        }
    }

    fn audience(&self) -> Audience {
        self.expected.front().map_or(Audience::Client, |expected| expected.audience)
    }

    fn reply(
        &mut self,
        frame: Frame<'_>,
        judge: &impl Judge,
        now: Timestamp,
    ) -> Result<(), Violation> {
        let audience = self.audience();
        let request = self.expected.front().map(|expected| &expected.request);
        match (frame.tag(), request) {
            (b'E', _) => {
                let audience = self.audience_of_report(frame);
                self.deliver(frame, audience);
                if self.is_statement_error(frame) {
                    self.failed(frame, audience, judge, now);
                }
            }
            (b'Z', Some(Request::Query { .. } | Request::Sync)) => self.ready(frame, judge, now)?,
            (b'1', Some(Request::Parse(_)))
            | (b'2', Some(Request::Bind(_)))
            | (b'3', Some(Request::CloseStatement(_) | Request::ClosePortal(_)))
            | (b'T' | b'n', Some(Request::Describe))
            | (b'C' | b'I' | b's', Some(Request::Execute)) => {
                self.deliver(frame, audience);
                if let Some(expected) = self.expected.pop_front() {
                    self.succeeded(expected, judge, now);
                }
            }
            (b'G', Some(_)) if matches!(audience, Audience::Permitted { .. }) => {
                self.copying_in = true;
                self.deliver(frame, audience);
            }
            (b'S', _) => {
                let mut body = frame.body();
                self.settings.report(body.cstr()?, body.cstr()?, audience == Audience::Client);
                if audience == Audience::Client {
                    self.deliver(frame, audience);
                }
            }
            (b'A', _) => self.deliver(frame, Audience::Client),
            (b'N', _) | (b't' | b'T' | b'D' | b'C' | b'I' | b'V' | b'H' | b'c', Some(_)) => {
                self.deliver(frame, audience)
            }
            (tag, _) => {
                return Err(Violation::protocol(format!(
                    "unexpected message type 0x{tag:02X} from Postgres"
                )));
            }
        }
        Ok(())
    }

    fn deliver(&mut self, frame: Frame<'_>, audience: Audience) {
        let copy = || Bytes::copy_from_slice(frame.bytes);
        self.flush_due |= frame.tag() == b'N' && audience != Audience::Pghold;
        match (audience, frame.tag()) {
            (Audience::Client, _) | (Audience::Commit, b'N') => {
                self.to_client.extend_from_slice(frame.bytes)
            }
            (Audience::Pghold, b'D' | b't' | b'T' | b'n') => self.captured.frames.push(copy()),
            (Audience::Pghold | Audience::Commit, _)
            | (Audience::Permitted { quiet: true, .. }, b'N') => {}
            (Audience::Permitted { offset, .. }, tag) => {
                self.send_kept_back();
                match tag {
                    b'C' | b'I' | b's' | b'V' => self.captured.completion = Some(copy()),
                    b'E' | b'N' if offset > 0 => put_shifted(&mut self.to_client, frame, offset),
                    _ => self.to_client.extend_from_slice(frame.bytes),
                }
            }
        }
    }

    /// What must reach the client before a permitted message's next reply.
    fn send_kept_back(&mut self) {
        self.acknowledge();
        let request = self.expected.front().map(|expected| &expected.request);
        if matches!(request, Some(Request::Execute | Request::Query { .. })) {
            self.to_client.extend_from_slice(&std::mem::take(&mut self.captured.warning));
        }
    }

    fn succeeded(&mut self, expected: Expected, judge: &impl Judge, now: Timestamp) {
        let Expected { request, audience, statement, sent } = expected;
        let released = match request {
            Request::Parse(Some(name)) => self.statements.confirm(&name, statement),
            Request::CloseStatement(Some(name)) => self.statements.confirm(&name, None),
            Request::Bind(Some(name)) => {
                self.start_implicit();
                let state = if audience == Audience::Client {
                    PortalState::Open
                } else {
                    PortalState::Permitted
                };
                let portal = statement.map(|statement| Portal { statement, state });
                self.portals.confirm(&name, portal).map(|portal| portal.statement)
            }
            Request::ClosePortal(Some(name)) => {
                self.portals.confirm(&name, None).map(|portal| portal.statement)
            }
            Request::Execute
                if matches!(audience, Audience::Client | Audience::Permitted { .. }) =>
            {
                self.start_implicit();
                if let Some(statement) = &statement {
                    self.follow(
                        &statement.classified.control,
                        statement.classified.commits_at_once,
                    );
                    if audience == Audience::Client {
                        judge.ended(statement, sent, now, None);
                    }
                }
                statement
            }
            _ => None,
        };
        self.recycle(released);
    }

    fn start_implicit(&mut self) {
        if self.transaction == Transaction::Idle {
            self.transaction = Transaction::Implicit;
        }
    }

    /// Within a pipeline no ReadyForQuery says where the transaction stands.
    fn follow(&mut self, control: &Control, commits_at_once: bool) {
        self.transaction = match control {
            Control::Begin | Control::RollbackTo(_) => Transaction::Block,
            Control::Commit { chain: true } | Control::Rollback { chain: true } => {
                self.drop_portals();
                Transaction::Block
            }
            Control::Commit { .. } | Control::Rollback { .. } | Control::PrepareTransaction => {
                self.drop_portals();
                Transaction::Idle
            }
            _ if commits_at_once && self.transaction == Transaction::Implicit => Transaction::Idle,
            _ => self.transaction,
        };
    }

    fn drop_portals(&mut self) {
        self.portals.clear_named();
        let unnamed = self.portals.set(b"", None);
        self.recycle(unnamed.map(|portal| portal.statement));
    }

    /// Any other ErrorResponse is FATAL: the server is about to close the connection.
    fn is_statement_error(&self, frame: Frame<'_>) -> bool {
        frame.tag() == b'E' && !self.is_at_rest() && frame::field(frame, b'V') == b"ERROR"
    }

    /// Who an error or a notice is for.
    fn audience_of_report(&self, frame: Frame<'_>) -> Audience {
        match self.audience() {
            audience if frame.tag() == b'N' => audience,
            _ if !self.is_statement_error(frame) => Audience::Client,
            Audience::Permitted { guarded: true, .. } if frame::field(frame, b'C') == b"25006" => {
                Audience::Pghold
            }
            audience => audience,
        }
    }

    /// Follows an error that `audience` has been given.
    fn failed(&mut self, frame: Frame<'_>, audience: Audience, judge: &impl Judge, now: Timestamp) {
        self.copying_in = false;
        self.transaction = match self.transaction {
            Transaction::Block | Transaction::Failed => Transaction::Failed,
            Transaction::Idle | Transaction::Implicit => Transaction::Idle,
        };
        if audience != Audience::Client {
            if self.captured.error.is_none() {
                self.captured.error = Some(Bytes::copy_from_slice(frame.bytes));
                self.captured.error_delivered = matches!(audience, Audience::Permitted { .. });
            }
        } else if let Some(Expected { statement: Some(statement), sent, .. }) =
            self.expected.front()
        {
            let message = self.settings.syntax().encoding.decode(frame::field(frame, b'M'));
            judge.ended(statement, *sent, now, Some(&message));
        }
        match self.expected.front_mut().map(|expected| &mut expected.request) {
            Some(Request::Query { failed }) => *failed = true,
            Some(Request::Sync) => {}
            _ => self.skip_to_sync(audience),
        }
    }

    /// After an error in the extended protocol the server answers nothing before a Sync.
    fn skip_to_sync(&mut self, audience: Audience) {
        while self
            .expected
            .front()
            .is_some_and(|expected| !matches!(expected.request, Request::Sync))
        {
            match self.expected.pop_front().map(|expected| expected.request) {
                Some(Request::Parse(Some(name)) | Request::CloseStatement(Some(name))) => {
                    self.statements.reject(&name)
                }
                Some(Request::Bind(Some(name)) | Request::ClosePortal(Some(name))) => {
                    self.portals.reject(&name)
                }
                _ => {}
            }
        }
        if self.expected.is_empty() {
            self.server_skipping = true;
            self.discarding |= audience == Audience::Client;
        }
    }

    fn ready(
        &mut self,
        frame: Frame<'_>,
        judge: &impl Judge,
        now: Timestamp,
    ) -> Result<(), Violation> {
        self.transaction = match frame.body().u8()? {
            b'I' => Transaction::Idle,
            b'T' => Transaction::Block,
            _ => Transaction::Failed,
        };
        let Some(Expected { request, audience, statement, sent }) = self.expected.pop_front()
        else {
            return Ok(());
        };
        self.settings.ready(self.expected.is_empty());
        if audience != Audience::Client {
            return Ok(());
        }
        if self.transaction == Transaction::Idle {
            self.drop_portals();
        }
        if let (Request::Query { failed: false }, Some(statement)) = (request, &statement) {
            judge.ended(statement, sent, now, None);
        }
        self.recycle(statement);
        self.settings.catch_up(&mut self.to_client);
        self.flush_due = true;
        self.to_client.extend_from_slice(frame.bytes);
        Ok(())
    }
}

/// The length of the DataRow and CopyData frames that start `input`. The last may reach past it.
fn run_of_rows(input: &[u8]) -> Result<usize, Violation> {
    let mut end = 0;
    while let Some((b'D' | b'd', length)) = frame::header(input.get(end..).unwrap_or_default())? {
        end += length;
    }
    Ok(end)
}

/// Moves an error's position from within one statement to within the whole message.
fn put_shifted(out: &mut BytesMut, frame: Frame<'_>, offset: usize) {
    let position =
        str::from_utf8(frame::field(frame, b'P')).ok().and_then(|p| p.parse::<usize>().ok());
    let shifted = (position.unwrap_or(0) + offset).to_string();
    let fields = frame::fields(frame)
        .map(|(kind, value)| (kind, if kind == b'P' { shifted.as_bytes() } else { value }));
    frame::put_fields(out, frame.tag(), fields);
}
