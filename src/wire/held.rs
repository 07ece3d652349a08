//! A client's message while the gate has it: the gate's `Connection`.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{BufMut, Bytes, BytesMut};

use super::cancel::Registration;
use super::frame::{self, Frame, Reader};
use super::link::{Appetite, Link};
use super::machine::{Audience, Prepared, RESERVED, reads_alike};
use super::report::Report;
use crate::drain::Stage;
use crate::gate::{Connection, Interruption, Permit, Refusal, Reply, Stop, Transaction};
use crate::sql::Syntax;
use crate::store::ApprovalId;
use crate::upstream::{Bound, Session};

/// The frames that run a message.
pub enum Frames {
    /// Only pghold has something to say.
    None,
    /// A Query or a FunctionCall.
    Simple(Bytes),
    /// A Parse; or an Execute, after its Bind and Describe if they were kept back with it.
    Extended { statement: Arc<Prepared>, frames: Vec<Bytes> },
    /// The Execute of a portal whose Bind the client believes to be done.
    Deferred { statement: Arc<Prepared>, bind: Bytes, execute: Bytes },
}

pub struct Held<'a> {
    pub link: &'a mut Link,
    pub cancel: &'a Registration,
    pub frames: Frames,
    /// The settings that the message was read under.
    syntax: Syntax,
    /// The next run is under the read-only guard.
    guarded: bool,
    /// A byte offset in the Query, and the characters before it.
    counted: (usize, usize),
    /// The text and the parameter types to bind in place of the client's statement.
    edit: Option<(Bytes, Vec<u8>)>,
}

impl<'a> Held<'a> {
    pub fn new(link: &'a mut Link, cancel: &'a Registration, frames: Frames) -> Self {
        Self {
            syntax: link.machine.settings.syntax(),
            link,
            cancel,
            frames,
            guarded: false,
            counted: (0, 0),
            edit: None,
        }
    }

    fn query_text(&self) -> Bytes {
        match &self.frames {
            Frames::Simple(bytes) => {
                bytes.slice_ref(Frame { bytes }.body().cstr().unwrap_or_default())
            }
            Frames::Extended { statement, .. } => Bytes::copy_from_slice(&statement.text),
            _ => Bytes::new(),
        }
    }

    fn send(&mut self, permit: &Permit) -> Result<(), Stop> {
        let (quiet, guarded) = (permit.quiet(), std::mem::take(&mut self.guarded));
        let mut audience = Audience::Permitted { offset: 0, quiet, guarded };
        if let Some(part) = permit.part() {
            let text = self.query_text();
            let statement = text.get(part.clone()).unwrap_or_default();
            // Postgres would have read the whole message before any SET in it took effect.
            if self.link.machine.settings.syntax() != self.syntax && !reads_alike(statement) {
                let message = "this message changes how Postgres reads its own later statements";
                let hint = "Set standard_conforming_strings and client_encoding in a message of their own.";
                return Err(Refusal::unable(message, hint).into());
            }
            let skipped = text.get(self.counted.0..part.start).unwrap_or_default();
            self.counted =
                (part.start, self.counted.1 + self.syntax.encoding.decode(skipped).chars().count());
            audience = Audience::Permitted { offset: self.counted.1, quiet, guarded };
            let mut query = BytesMut::new();
            frame::put(&mut query, b'Q', &[statement, &[0]]);
            self.link.machine.send_permitted(permit, Frame { bytes: &query }, audience, None);
            return Ok(());
        }
        let machine = &mut self.link.machine;
        match &self.frames {
            Frames::None => {}
            Frames::Simple(bytes) => {
                machine.send_permitted(permit, Frame { bytes }, audience, None)
            }
            Frames::Extended { statement, frames } => {
                for bytes in frames {
                    let mut bytes = bytes.clone();
                    if let Some((text, types)) = self.edit.as_ref().filter(|_| bytes[0] == b'B') {
                        machine.own_parse(text, types);
                        bytes = rebound(&bytes)?;
                    }
                    machine.send_permitted(
                        permit,
                        Frame { bytes: &bytes },
                        audience,
                        Some(statement),
                    );
                }
            }
            Frames::Deferred { statement, bind, execute } => {
                // The statement may have been closed or replaced since its Bind.
                let own = (!statement.by_name).then_some((&statement.text[..], &statement.types));
                let mut bytes = bind.clone();
                if let Some((text, types)) = self.edit.as_ref().map(|(a, b)| (&a[..], b)).or(own) {
                    machine.own_parse(text, types);
                    bytes = rebound(bind)?;
                }
                let frame = Frame { bytes: &bytes };
                machine.send_permitted(permit, frame, Audience::Pghold, Some(statement));
                machine.own_close();
                machine.send_permitted(permit, Frame { bytes: execute }, audience, Some(statement));
            }
        }
        Ok(())
    }

    /// The types of the columns that a statement returns.
    async fn columns(&mut self, text: &[u8], types: &[u8]) -> Result<Vec<u32>, Stop> {
        self.link.machine.own_parse(text, types);
        self.link.machine.own_describe(RESERVED);
        self.link.machine.own_close();
        let described = self.link.replies().await??;
        let description = Frame { bytes: described.last().map_or(&[], |bytes| bytes) };
        let column = |fields: &mut Reader<'_>| fields.column().map(|(_, type_oid)| type_oid);
        Ok(if description.tag() == b'T' { description.body().list(column)? } else { Vec::new() })
    }
}

/// The same Bind, of pghold's statement.
fn rebound(bind: &[u8]) -> Result<Bytes, Stop> {
    let (mut body, mut out) = (Frame { bytes: bind }.body(), BytesMut::new());
    let (portal, _statement) = (body.cstr()?, body.cstr()?);
    frame::put(&mut out, b'B', &[portal, &[0], RESERVED, &[0], body.0]);
    Ok(out.freeze())
}

#[async_trait]
impl Connection for Held<'_> {
    fn session(&mut self) -> &mut dyn Session {
        self.link
    }

    fn transaction(&self) -> Transaction {
        self.link.machine.transaction()
    }

    async fn parse_only(&mut self) -> Result<bool, Stop> {
        let text = self.query_text();
        self.link.machine.own_parse(&text, &[0, 0]);
        let Err(error) = self.link.synced_replies().await? else { return Ok(false) };
        // Parse reads the whole text before it objects to a second statement.
        // The message may be translated; the routine that raised it is not.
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
        self.link.learn_check_interval().await?;
        self.send(&permit)?;
        self.link.come_to_rest().await?;
        let Some(error) = self.link.take_error() else {
            let completion = Frame {
                bytes: self.link.machine.captured.completion.as_deref().unwrap_or_default(),
            };
            let tag = completion.body().cstr().ok().filter(|_| completion.tag() == b'C');
            return Ok(Reply::Completed(
                String::from_utf8_lossy(tag.unwrap_or_default()).into_owned(),
            ));
        };
        if !self.link.machine.captured.error_delivered {
            if guarded {
                return Err(error.into());
            }
            self.link
                .machine
                .to_client
                .extend_from_slice(error.frame.as_deref().unwrap_or_default());
        }
        // Only a ReadyForQuery says whether the error ended the transaction.
        if !matches!(self.frames, Frames::Simple(_)) {
            self.link.machine.own_sync();
            self.link.come_to_rest().await?;
        }
        Ok(Reply::Failed(error.message))
    }

    fn withhold_output(&mut self) {
        (self.guarded, self.link.withheld) = (true, Some(self.link.machine.to_client.len()));
    }

    fn retract_output(&mut self) -> bool {
        let machine = &mut self.link.machine;
        machine.captured.completion = None;
        self.link.withheld.take().map(|start| machine.to_client.truncate(start)).is_some()
    }

    fn distrust_prepared(&mut self) {
        self.link.machine.statements_in_doubt = true;
    }

    fn acknowledge(&mut self) {
        self.link.withheld = None;
        self.link.machine.acknowledge();
    }

    async fn commit(&mut self) -> Result<(), Stop> {
        self.link.machine.own_commit();
        self.link.synced_replies().await??;
        Ok(())
    }

    async fn fail_transaction(&mut self) -> io::Result<()> {
        // Not SQL, which is the point. It also says in the server's log what happened.
        self.link.machine.own_parse(b"pghold_refused_a_statement", &[0, 0]);
        match self.link.synced_replies().await? {
            Ok(_) => Err(io::Error::other("Postgres did not fail the transaction")),
            Err(_) => Ok(()),
        }
    }

    fn forget_prepared(&mut self, name: Option<&str>) {
        self.link.machine.forget_statement(name.map(str::as_bytes));
    }

    fn notice(&mut self, refusal: &Refusal) {
        let encoding = self.link.encoding();
        Report::refusal(refusal)
            .with_severity("NOTICE")
            .write(&mut self.link.machine.to_client, encoding);
    }

    async fn substitute(
        &mut self,
        sql: &str,
        bound: &Bound,
    ) -> Result<Result<Bytes, &'static str>, Stop> {
        // The operator wrote standard strings, and Postgres will read under the settings of now.
        let now = self.link.machine.settings.syntax();
        let means_the_same = reads_alike(sql.as_bytes())
            || (now == self.syntax && (now.standard_conforming_strings || !sql.contains('\\')));
        let Some(text) = now.encoding.encode(sql).filter(|_| means_the_same) else {
            return Ok(Err("it would read differently under this connection's settings"));
        };
        let text = Bytes::copy_from_slice(&text);
        let (statement, is_described) = match &self.frames {
            Frames::Simple(_) => {
                let mut query = BytesMut::new();
                frame::put(&mut query, b'Q', &[&text, &[0]]);
                (self.frames, self.counted) = (Frames::Simple(query.freeze()), (0, 0));
                return Ok(Ok(text));
            }
            Frames::Extended { statement, frames } => {
                (statement.clone(), frames.iter().any(|bytes| bytes[0] == b'D'))
            }
            Frames::Deferred { statement, .. } => (statement.clone(), false),
            Frames::None => return Ok(Err("there is no statement to edit")),
        };
        let mut types = Vec::new();
        types.put_u16(u16::try_from(bound.parameters.len()).unwrap_or(u16::MAX));
        bound.parameters.iter().for_each(|parameter| types.put_u32(parameter.type_oid));
        let columns = self.columns(&text, &types).await?;
        // Without a Describe, the client decodes rows by what it was told of its own statement.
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
        let encoding = self.link.encoding();
        Report::edit(approval, sql).write(&mut self.link.machine.to_client, encoding);
    }

    fn warn(&mut self, code: &str, message: &str) {
        let encoding = self.link.encoding();
        Report::error(code, message)
            .with_severity("WARNING")
            .write(&mut self.link.machine.captured.warning, encoding);
    }

    async fn interrupted(&mut self) -> Interruption {
        while !self.link.client.ended {
            tokio::select! {
                () = self.cancel.requested() => return Interruption::Cancelled,
                turned = self.link.turn(Appetite::End) => if turned.is_err() { break },
            }
        }
        match self.link.stage() {
            Stage::Serving => Interruption::Disconnected,
            Stage::Draining | Stage::Ending => Interruption::Shutdown,
        }
    }
}
