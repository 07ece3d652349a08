//! The gate's `Connection`: a client connection that is paused while the slow path handles one of
//! its messages. The message reaches the server only with a `Permit`.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{BufMut, Bytes, BytesMut};

use super::transport::{ReadInterest, Transport};
use crate::drain::Stage;
use crate::gate::{Connection, Interruption, Permit, Refusal, Reply, Stop, Transaction};
use crate::sql::Syntax;
use crate::store::ApprovalId;
use crate::upstream::{Bound, Session};
use crate::wire::cancel::CancelRegistration;
use crate::wire::protocol::frame::{self, Frame, Reader};
use crate::wire::protocol::machine::{Prepared, RESERVED, Recipient, is_syntax_independent};
use crate::wire::protocol::report::Report;

/// The client's frames to send if the gate permits the message.
pub enum ClientFrames {
    /// There is no client message to run; only pghold's own SQL is sent.
    None,
    /// A Query or a FunctionCall.
    Simple(Bytes),
    /// A Parse; or an Execute, after its Bind and Describe if they were withheld with it.
    Extended { statement: Arc<Prepared>, frames: Vec<Bytes> },
    /// The Execute of a deferred portal, and the Bind that the server has not yet been sent.
    Deferred { statement: Arc<Prepared>, bind: Bytes, execute: Bytes },
}

pub struct PausedConnection<'a> {
    pub transport: &'a mut Transport,
    pub cancel: &'a CancelRegistration,
    pub frames: ClientFrames,
    /// The settings under which pghold lexed the message.
    syntax: Syntax,
    /// The next `run` is in read-only mode, and an error for trying to write goes to the gate.
    guarded: bool,
    /// A byte offset in the Query, and the number of characters before it, for error positions.
    counted: (usize, usize),
    /// An operator's edit: the text and parameter types to bind in place of the client's statement.
    edit: Option<(Bytes, Vec<u8>)>,
}

impl<'a> PausedConnection<'a> {
    pub fn new(
        transport: &'a mut Transport,
        cancel: &'a CancelRegistration,
        frames: ClientFrames,
    ) -> Self {
        Self {
            syntax: transport.machine.settings.syntax(),
            transport,
            cancel,
            frames,
            guarded: false,
            counted: (0, 0),
            edit: None,
        }
    }

    fn query_text(&self) -> Bytes {
        match &self.frames {
            ClientFrames::Simple(bytes) => {
                bytes.slice_ref(Frame { bytes }.body().cstr().unwrap_or_default())
            }
            ClientFrames::Extended { statement, .. } => Bytes::copy_from_slice(&statement.text),
            _ => Bytes::new(),
        }
    }

    fn send(&mut self, permit: &Permit) -> Result<(), Stop> {
        let (quiet, guarded) = (permit.quiet(), std::mem::take(&mut self.guarded));
        let mut recipient = Recipient::Permitted { offset: 0, quiet, guarded };
        if let Some(part) = permit.part() {
            let text = self.query_text();
            let statement = text.get(part.clone()).unwrap_or_default();
            // Postgres would have parsed the whole message before any SET in it took effect.
            if self.transport.machine.settings.syntax() != self.syntax
                && !is_syntax_independent(statement)
            {
                let message = "this message changes how Postgres reads its own later statements";
                let hint = "Set standard_conforming_strings and client_encoding in a message of their own.";
                return Err(Refusal::unable(message, hint).into());
            }
            let skipped = text.get(self.counted.0..part.start).unwrap_or_default();
            self.counted =
                (part.start, self.counted.1 + self.syntax.encoding.decode(skipped).chars().count());
            recipient = Recipient::Permitted { offset: self.counted.1, quiet, guarded };
            let mut query = BytesMut::new();
            frame::put(&mut query, b'Q', &[statement, &[0]]);
            self.transport.machine.send_permitted(permit, Frame { bytes: &query }, recipient, None);
            return Ok(());
        }
        let machine = &mut self.transport.machine;
        match &self.frames {
            ClientFrames::None => {}
            ClientFrames::Simple(bytes) => {
                machine.send_permitted(permit, Frame { bytes }, recipient, None)
            }
            ClientFrames::Extended { statement, frames } => {
                for bytes in frames {
                    let mut bytes = bytes.clone();
                    if let Some((text, types)) = self.edit.as_ref().filter(|_| bytes[0] == b'B') {
                        machine.own_parse(text, types);
                        bytes = rebound(&bytes)?;
                    }
                    machine.send_permitted(
                        permit,
                        Frame { bytes: &bytes },
                        recipient,
                        Some(statement),
                    );
                }
            }
            ClientFrames::Deferred { statement, bind, execute } => {
                // The statement may have been closed or replaced since its Bind.
                let own = (!statement.by_name).then_some((&statement.text[..], &statement.types));
                let mut bytes = bind.clone();
                if let Some((text, types)) = self.edit.as_ref().map(|(a, b)| (&a[..], b)).or(own) {
                    machine.own_parse(text, types);
                    bytes = rebound(bind)?;
                }
                let frame = Frame { bytes: &bytes };
                machine.send_permitted(permit, frame, Recipient::Pghold, Some(statement));
                machine.own_close();
                machine.send_permitted(
                    permit,
                    Frame { bytes: execute },
                    recipient,
                    Some(statement),
                );
            }
        }
        Ok(())
    }

    /// The types of the columns that a statement returns.
    async fn columns(&mut self, text: &[u8], types: &[u8]) -> Result<Vec<u32>, Stop> {
        self.transport.machine.own_parse(text, types);
        self.transport.machine.own_describe(RESERVED);
        self.transport.machine.own_close();
        let described = self.transport.replies().await??;
        let description = Frame { bytes: described.last().map_or(&[], |bytes| bytes) };
        let column = |fields: &mut Reader<'_>| fields.column().map(|(_, type_oid)| type_oid);
        Ok(if description.tag() == b'T' { description.body().list(column)? } else { Vec::new() })
    }
}

/// Rewrites a Bind to use pghold's reserved statement.
fn rebound(bind: &[u8]) -> Result<Bytes, Stop> {
    let (mut body, mut out) = (Frame { bytes: bind }.body(), BytesMut::new());
    let (portal, _statement) = (body.cstr()?, body.cstr()?);
    frame::put(&mut out, b'B', &[portal, &[0], RESERVED, &[0], body.0]);
    Ok(out.freeze())
}

#[async_trait]
impl Connection for PausedConnection<'_> {
    fn session(&mut self) -> &mut dyn Session {
        self.transport
    }

    fn transaction(&self) -> Transaction {
        self.transport.machine.transaction()
    }

    async fn parse_only(&mut self) -> Result<bool, Stop> {
        let text = self.query_text();
        self.transport.machine.own_parse(&text, &[0, 0]);
        let Err(error) = self.transport.synced_replies().await? else { return Ok(false) };
        // Parse checks the syntax of the whole text before it rejects a second statement. Recognise
        // that error by its routine name, since the message may be translated.
        let routine =
            frame::field(Frame { bytes: error.frame.as_deref().unwrap_or_default() }, b'R');
        if error.code == "42601" && routine == b"exec_parse_message" {
            Ok(true)
        } else {
            Err(error.into())
        }
    }

    async fn run(&mut self, permit: Permit) -> Result<Reply, Stop> {
        let guarded = self.guarded;
        self.transport.learn_check_interval().await?;
        self.send(&permit)?;
        self.transport.wait_for_replies().await?;
        let Some(error) = self.transport.take_error() else {
            let completion = Frame {
                bytes: self.transport.machine.captured.completion.as_deref().unwrap_or_default(),
            };
            let tag = completion.body().cstr().ok().filter(|_| completion.tag() == b'C');
            return Ok(Reply::Completed(
                String::from_utf8_lossy(tag.unwrap_or_default()).into_owned(),
            ));
        };
        if !self.transport.machine.captured.error_delivered {
            if guarded {
                return Err(error.into());
            }
            self.transport
                .machine
                .to_client
                .extend_from_slice(error.frame.as_deref().unwrap_or_default());
        }
        // Only a ReadyForQuery says whether the error ended the transaction.
        if !matches!(self.frames, ClientFrames::Simple(_)) {
            self.transport.machine.own_sync();
            self.transport.wait_for_replies().await?;
        }
        Ok(Reply::Failed(error.message))
    }

    fn withhold_output(&mut self) {
        (self.guarded, self.transport.withheld) =
            (true, Some(self.transport.machine.to_client.len()));
    }

    fn retract_output(&mut self) -> bool {
        let machine = &mut self.transport.machine;
        machine.captured.completion = None;
        self.transport.withheld.take().map(|start| machine.to_client.truncate(start)).is_some()
    }

    fn distrust_prepared(&mut self) {
        self.transport.machine.statements_maybe_stale = true;
    }

    fn acknowledge(&mut self) {
        self.transport.withheld = None;
        self.transport.machine.acknowledge();
    }

    async fn commit(&mut self) -> Result<(), Stop> {
        self.transport.machine.own_commit();
        self.transport.synced_replies().await??;
        Ok(())
    }

    async fn fail_transaction(&mut self) -> io::Result<()> {
        // A deliberate syntax error, whose text also explains itself in the server's log.
        self.transport.machine.own_parse(b"pghold_refused_a_statement", &[0, 0]);
        match self.transport.synced_replies().await? {
            Ok(_) => Err(io::Error::other("Postgres did not fail the transaction")),
            Err(_) => Ok(()),
        }
    }

    fn forget_prepared(&mut self, name: Option<&str>) {
        self.transport.machine.forget_statement(name.map(str::as_bytes));
    }

    fn notice(&mut self, refusal: &Refusal) {
        let encoding = self.transport.encoding();
        Report::refusal(refusal)
            .with_severity("NOTICE")
            .write(&mut self.transport.machine.to_client, encoding);
    }

    async fn substitute(
        &mut self,
        sql: &str,
        bound: &Bound,
    ) -> Result<Result<Bytes, &'static str>, Stop> {
        // The operator wrote the edit with standard strings in mind, but Postgres will parse it
        // under the connection's current settings.
        let now = self.transport.machine.settings.syntax();
        let means_the_same = is_syntax_independent(sql.as_bytes())
            || (now == self.syntax && (now.standard_conforming_strings || !sql.contains('\\')));
        let Some(text) = now.encoding.encode(sql).filter(|_| means_the_same) else {
            return Ok(Err("it would read differently under this connection's settings"));
        };
        let text = Bytes::copy_from_slice(&text);
        let (statement, is_described) = match &self.frames {
            ClientFrames::Simple(_) => {
                let mut query = BytesMut::new();
                frame::put(&mut query, b'Q', &[&text, &[0]]);
                (self.frames, self.counted) = (ClientFrames::Simple(query.freeze()), (0, 0));
                return Ok(Ok(text));
            }
            ClientFrames::Extended { statement, frames } => {
                (statement.clone(), frames.iter().any(|bytes| bytes[0] == b'D'))
            }
            ClientFrames::Deferred { statement, .. } => (statement.clone(), false),
            ClientFrames::None => return Ok(Err("there is no statement to edit")),
        };
        let mut types = Vec::new();
        types.put_u16(u16::try_from(bound.parameters.len()).unwrap_or(u16::MAX));
        bound.parameters.iter().for_each(|parameter| types.put_u32(parameter.type_oid));
        let columns = self.columns(&text, &types).await?;
        // Without a Describe, the client decodes rows using the description of its original
        // statement.
        if !is_described
            && !columns.is_empty()
            && columns != self.columns(&statement.text, &types).await?
        {
            return Ok(Err("it returns other columns than this client expects"));
        }
        self.edit = Some((text.clone(), types));
        Ok(Ok(text))
    }

    fn tell_of_edit(&mut self, approval: &ApprovalId, sql: &str) {
        let encoding = self.transport.encoding();
        Report::edit(approval, sql).write(&mut self.transport.machine.to_client, encoding);
    }

    fn warn(&mut self, code: &str, message: &str) {
        let encoding = self.transport.encoding();
        Report::error(code, message)
            .with_severity("WARNING")
            .write(&mut self.transport.machine.captured.warning, encoding);
    }

    async fn interrupted(&mut self) -> Interruption {
        while !self.transport.client.ended {
            tokio::select! {
                () = self.cancel.requested() => return Interruption::Cancelled,
                driven = self.transport.drive(ReadInterest::Disconnect) => if driven.is_err() { break },
            }
        }
        match self.transport.stage() {
            Stage::Serving => Interruption::Disconnected,
            Stage::Draining | Stage::Ending => Interruption::Shutdown,
        }
    }
}
