//! Handles the server's frames: matches each to the message that it answers, sends it to its
//! recipient, and tracks the transaction, statements and portals.

use bytes::{Buf, Bytes, BytesMut};
use jiff::Timestamp;

use super::fast_path::FastPathChecks;
use super::long_report::{HEAD, LONG, LongReport};
use super::prepared::{Portal, PortalState};
use super::state::{Destination, Machine, PendingReply, Recipient, Request};
use crate::gate::Transaction;
use crate::sql::Control;
use crate::wire::protocol::frame::{self, Frame, HEADER, Violation};

/// pghold stores each ParameterStatus, and SQL can make `search_path` any length.
const MAX_PARAMETER_STATUS: usize = 1024 * 1024;

impl Machine {
    /// Consumes as much of `input` as it can. Rows, COPY data and long errors and notices are
    /// passed on as they arrive, so a large one is never buffered whole.
    pub fn server_input(
        &mut self,
        input: &mut &[u8],
        fast_path: &impl FastPathChecks,
        now: Timestamp,
    ) -> Result<(), Violation> {
        loop {
            if let Some((length, destination)) = self.streaming {
                let taken = length.min(input.len());
                let sink = match destination {
                    Destination::ToClient => &mut self.to_client,
                    Destination::ToCopy => &mut self.captured.copy,
                };
                sink.extend_from_slice(&input[..taken]);
                input.advance(taken);
                self.streaming = (taken < length).then_some((length - taken, destination));
            }
            if self.long_report.is_some() {
                self.continue_long_report(input, fast_path, now);
            }
            let Some((tag, length)) = frame::header(input)? else { return Ok(()) };
            match (tag, self.recipient()) {
                (b'd', Recipient::Pghold) => {
                    input.advance(HEADER);
                    self.streaming = Some((length - HEADER, Destination::ToCopy));
                }
                (b'D' | b'd', Recipient::Client | Recipient::Permitted { .. }) => {
                    self.acknowledge();
                    self.streaming = Some((run_of_rows(input)?, Destination::ToClient));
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
                    self.reply(Frame { bytes }, fast_path, now)?;
                    input.advance(length);
                }
            }
        }
    }

    /// Starts on a long error or notice. If the client is to get it unchanged, all of it is
    /// streamed.
    fn begin_long_report(&mut self, head: Frame<'_>, length: usize) {
        let recipient = self.recipient_of_report(head);
        let forwarded = match (recipient, head.tag()) {
            // While caught up, pghold could write a frame of its own into the middle of this one.
            _ if self.is_caught_up() => false,
            (Recipient::Client, _) | (Recipient::Commit, b'N') => true,
            (Recipient::Permitted { offset, quiet, .. }, tag) => {
                offset == 0 && !(quiet && tag == b'N')
            }
            (Recipient::Pghold | Recipient::Commit, _) => false,
        };
        if forwarded {
            if matches!(recipient, Recipient::Permitted { .. }) {
                self.send_withheld();
            }
            self.to_client.extend_from_slice(&head.bytes[..HEADER]);
        }
        self.long_report = Some(Box::new(LongReport::new(head.tag(), length, forwarded)));
    }

    fn continue_long_report(
        &mut self,
        input: &mut &[u8],
        fast_path: &impl FastPathChecks,
        now: Timestamp,
    ) {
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
        let truncated = long.truncated(self.settings.syntax().encoding);
        let frame = Frame { bytes: &truncated };
        let recipient = self.recipient_of_report(frame);
        if !forwarded {
            self.deliver(frame, recipient);
        }
        if self.is_statement_error(frame) {
            self.failed(frame, recipient, fast_path, now);
        }
    }

    /// Sends the client the completion that was withheld, if there is one.
    pub fn acknowledge(&mut self) {
        if let Some(completion) = self.captured.completion.take() {
            self.to_client.extend_from_slice(&completion);
        }
    }

    fn recipient(&self) -> Recipient {
        self.pending.front().map_or(Recipient::Client, |pending| pending.recipient)
    }

    fn reply(
        &mut self,
        frame: Frame<'_>,
        fast_path: &impl FastPathChecks,
        now: Timestamp,
    ) -> Result<(), Violation> {
        let recipient = self.recipient();
        let request = self.pending.front().map(|pending| &pending.request);
        match (frame.tag(), request) {
            (b'E', _) => {
                let recipient = self.recipient_of_report(frame);
                self.deliver(frame, recipient);
                if self.is_statement_error(frame) {
                    self.failed(frame, recipient, fast_path, now);
                }
            }
            (b'Z', Some(Request::Query { .. } | Request::Sync)) => {
                self.ready(frame, fast_path, now)?
            }
            (b'1', Some(Request::Parse(_)))
            | (b'2', Some(Request::Bind(_)))
            | (b'3', Some(Request::CloseStatement(_) | Request::ClosePortal(_)))
            | (b'T' | b'n', Some(Request::Describe))
            | (b'C' | b'I' | b's', Some(Request::Execute)) => {
                self.deliver(frame, recipient);
                if let Some(pending) = self.pending.pop_front() {
                    self.succeeded(pending, fast_path, now);
                }
            }
            (b'G', Some(_)) if matches!(recipient, Recipient::Permitted { .. }) => {
                self.copying_in = true;
                self.deliver(frame, recipient);
            }
            (b'S', _) => {
                let mut body = frame.body();
                self.settings.report(body.cstr()?, body.cstr()?, recipient == Recipient::Client);
                if recipient == Recipient::Client {
                    self.deliver(frame, recipient);
                }
            }
            (b'A', _) => self.deliver(frame, Recipient::Client),
            (b'N', _) | (b't' | b'T' | b'D' | b'C' | b'I' | b'V' | b'H' | b'c', Some(_)) => {
                self.deliver(frame, recipient)
            }
            (tag, _) => {
                return Err(Violation::protocol(format!(
                    "unexpected message type 0x{tag:02X} from Postgres"
                )));
            }
        }
        Ok(())
    }

    fn deliver(&mut self, frame: Frame<'_>, recipient: Recipient) {
        let copy = || Bytes::copy_from_slice(frame.bytes);
        self.flush_due |= frame.tag() == b'N' && recipient != Recipient::Pghold;
        match (recipient, frame.tag()) {
            (Recipient::Client, _) | (Recipient::Commit, b'N') => {
                self.to_client.extend_from_slice(frame.bytes)
            }
            (Recipient::Pghold, b'D' | b't' | b'T' | b'n') => self.captured.frames.push(copy()),
            (Recipient::Pghold | Recipient::Commit, _)
            | (Recipient::Permitted { quiet: true, .. }, b'N') => {}
            (Recipient::Permitted { offset, .. }, tag) => {
                self.send_withheld();
                match tag {
                    b'C' | b'I' | b's' | b'V' => self.captured.completion = Some(copy()),
                    b'E' | b'N' if offset > 0 => put_shifted(&mut self.to_client, frame, offset),
                    _ => self.to_client.extend_from_slice(frame.bytes),
                }
            }
        }
    }

    /// Sends the withheld frames that must reach the client before a permitted message's next
    /// reply.
    fn send_withheld(&mut self) {
        self.acknowledge();
        let request = self.pending.front().map(|pending| &pending.request);
        if matches!(request, Some(Request::Execute | Request::Query { .. })) {
            self.to_client.extend_from_slice(&std::mem::take(&mut self.captured.warning));
        }
    }

    fn succeeded(
        &mut self,
        pending: PendingReply,
        fast_path: &impl FastPathChecks,
        now: Timestamp,
    ) {
        let PendingReply { request, recipient, statement, sent } = pending;
        let released = match request {
            Request::Parse(Some(name)) => self.statements.confirm(&name, statement),
            Request::CloseStatement(Some(name)) => self.statements.confirm(&name, None),
            Request::Bind(Some(name)) => {
                self.start_implicit();
                let state = if recipient == Recipient::Client {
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
                if matches!(recipient, Recipient::Client | Recipient::Permitted { .. }) =>
            {
                self.start_implicit();
                if let Some(statement) = &statement {
                    self.track_transaction(
                        &statement.classified.control,
                        statement.classified.commits_at_once,
                    );
                    if recipient == Recipient::Client {
                        fast_path.statement_ended(statement, sent, now, None);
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

    /// Infers the transaction status from a statement, since no ReadyForQuery reports it within a
    /// pipeline.
    fn track_transaction(&mut self, control: &Control, commits_at_once: bool) {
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
        frame.tag() == b'E' && !self.is_caught_up() && frame::field(frame, b'V') == b"ERROR"
    }

    /// Who an error or a notice is for.
    fn recipient_of_report(&self, frame: Frame<'_>) -> Recipient {
        match self.recipient() {
            recipient if frame.tag() == b'N' => recipient,
            _ if !self.is_statement_error(frame) => Recipient::Client,
            Recipient::Permitted { guarded: true, .. } if frame::field(frame, b'C') == b"25006" => {
                Recipient::Pghold
            }
            recipient => recipient,
        }
    }

    /// Updates the state after an error has been delivered to `recipient`.
    fn failed(
        &mut self,
        frame: Frame<'_>,
        recipient: Recipient,
        fast_path: &impl FastPathChecks,
        now: Timestamp,
    ) {
        self.copying_in = false;
        self.transaction = match self.transaction {
            Transaction::Block | Transaction::Failed => Transaction::Failed,
            Transaction::Idle | Transaction::Implicit => Transaction::Idle,
        };
        if recipient != Recipient::Client {
            if self.captured.error.is_none() {
                self.captured.error = Some(Bytes::copy_from_slice(frame.bytes));
                self.captured.error_delivered = matches!(recipient, Recipient::Permitted { .. });
            }
        } else if let Some(PendingReply { statement: Some(statement), sent, .. }) =
            self.pending.front()
        {
            let message = self.settings.syntax().encoding.decode(frame::field(frame, b'M'));
            fast_path.statement_ended(statement, *sent, now, Some(&message));
        }
        match self.pending.front_mut().map(|pending| &mut pending.request) {
            Some(Request::Query { failed }) => *failed = true,
            Some(Request::Sync) => {}
            _ => self.skip_to_sync(recipient),
        }
    }

    /// After an error in the extended protocol the server answers nothing before a Sync.
    fn skip_to_sync(&mut self, recipient: Recipient) {
        while self.pending.front().is_some_and(|pending| !matches!(pending.request, Request::Sync))
        {
            match self.pending.pop_front().map(|pending| pending.request) {
                Some(Request::Parse(Some(name)) | Request::CloseStatement(Some(name))) => {
                    self.statements.reject(&name)
                }
                Some(Request::Bind(Some(name)) | Request::ClosePortal(Some(name))) => {
                    self.portals.reject(&name)
                }
                _ => {}
            }
        }
        if self.pending.is_empty() {
            self.server_skipping = true;
            self.discarding |= recipient == Recipient::Client;
        }
    }

    fn ready(
        &mut self,
        frame: Frame<'_>,
        fast_path: &impl FastPathChecks,
        now: Timestamp,
    ) -> Result<(), Violation> {
        self.transaction = match frame.body().u8()? {
            b'I' => Transaction::Idle,
            b'T' => Transaction::Block,
            _ => Transaction::Failed,
        };
        let Some(PendingReply { request, recipient, statement, sent }) = self.pending.pop_front()
        else {
            return Ok(());
        };
        self.settings.ready(self.pending.is_empty());
        if recipient != Recipient::Client {
            return Ok(());
        }
        if self.transaction == Transaction::Idle {
            self.drop_portals();
        }
        if let (Request::Query { failed: false }, Some(statement)) = (request, &statement) {
            fast_path.statement_ended(statement, sent, now, None);
        }
        self.recycle(statement);
        self.settings.send_changes(&mut self.to_client);
        self.flush_due = true;
        self.to_client.extend_from_slice(frame.bytes);
        Ok(())
    }
}

/// The total length of the DataRow and CopyData frames at the start of `input`. The last of them
/// may be incomplete.
fn run_of_rows(input: &[u8]) -> Result<usize, Violation> {
    let mut end = 0;
    while let Some((b'D' | b'd', length)) = frame::header(input.get(end..).unwrap_or_default())? {
        end += length;
    }
    Ok(end)
}

/// Converts an error's position in one statement to its position in the client's whole Query.
fn put_shifted(out: &mut BytesMut, frame: Frame<'_>, offset: usize) {
    let position =
        str::from_utf8(frame::field(frame, b'P')).ok().and_then(|p| p.parse::<usize>().ok());
    let shifted = (position.unwrap_or(0) + offset).to_string();
    let fields = frame::fields(frame)
        .map(|(kind, value)| (kind, if kind == b'P' { shifted.as_bytes() } else { value }));
    frame::put_fields(out, frame.tag(), fields);
}
