//! Handles each `SlowPathRequest` of the state machine.
//!
//! A request that would run SQL becomes a `Message` for the gate. The others need only a question
//! to the server, or an error. A failure looks to the client like one from Postgres: a Query ends
//! in ReadyForQuery, and the extended protocol skips to the next Sync.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};

use super::connection::Relay;
use super::paused::{ClientFrames, PausedConnection};
use crate::gate::{Form, Message, Stop};
use crate::risk::FIRST_USER_OID;
use crate::sql::{quote_ident, quote_literal};
use crate::upstream::Bound;
use crate::wire::protocol::frame::{self, Frame, Reader, Violation};
use crate::wire::protocol::machine::{Portal, PortalState, Prepared, RESERVED, SlowPathRequest};
use crate::wire::protocol::report::Report;

impl From<Violation> for Stop {
    fn from(violation: Violation) -> Self {
        Self::Io(io::Error::other(violation))
    }
}

impl Relay {
    pub(super) async fn handle_request(&mut self, request: SlowPathRequest) -> io::Result<()> {
        self.cancel.reset();
        self.transport.machine.settings.check_interval_is_current = false;
        let next = self.transport.client.input.first().copied();
        let simple = matches!(
            request,
            SlowPathRequest::Query { .. }
                | SlowPathRequest::FunctionCall { .. }
                | SlowPathRequest::Sync
        );
        let query = matches!(request, SlowPathRequest::Query { .. });
        let query_is_next = matches!(request, SlowPathRequest::ProbeSyntax) && next == Some(b'Q');
        let result = self.dispatch(request).await;
        // Only the slow path changes the flags, so they stay current until the next request.
        self.transport.fast_path.set_flags(self.slow_path.flags());
        self.transport.withheld = None;
        self.transport.machine.captured.completion = None;
        self.transport.machine.captured.warning.clear();
        let encoding = self.transport.encoding();
        let machine = &mut self.transport.machine;
        let failed = result.is_err();
        match result {
            Ok(()) | Err(Stop::Failed(_)) => {}
            Err(Stop::Io(error)) => return Err(error),
            Err(Stop::Postgres(error)) if query_is_next => {
                return Err(io::Error::other(error.message));
            }
            Err(Stop::Refused(refusal)) => {
                Report::refusal(&refusal).write(&mut machine.to_client, encoding)
            }
            Err(Stop::Postgres(error)) => match error.frame {
                Some(frame) => machine.to_client.extend_from_slice(&frame),
                None => Report::error(&error.code, error.message)
                    .write(&mut machine.to_client, encoding),
            },
        }
        if query && failed {
            machine.close_unnamed();
        }
        if simple {
            machine.sync();
        } else if failed {
            machine.discard_until_sync();
        }
        Ok(())
    }

    async fn dispatch(&mut self, request: SlowPathRequest) -> Result<(), Stop> {
        let syntax = self.transport.machine.settings.syntax();
        let (message, frames) = match request {
            SlowPathRequest::Query { frame } => {
                let text = frame.slice_ref(Frame { bytes: &frame }.body().cstr()?);
                (
                    Message { text, syntax, form: Form::Query, bound: Bound::default() },
                    ClientFrames::Simple(frame),
                )
            }
            SlowPathRequest::FunctionCall { frame } => {
                (self.call(&frame).await?, ClientFrames::Simple(frame))
            }
            SlowPathRequest::Parse { statement, frame } => {
                let text = Bytes::copy_from_slice(&statement.text);
                let message = Message { text, syntax, form: Form::Parse, bound: Bound::default() };
                (message, ClientFrames::Extended { statement, frames: vec![frame] })
            }
            SlowPathRequest::CheckReplaced => return self.forget_replaced().await,
            SlowPathRequest::BindExecute { statement, bind, describe, execute } => {
                let message = self.execution(&statement, &bind, false).await?;
                let frames = [Some(bind), describe, Some(execute)].into_iter().flatten().collect();
                (message, ClientFrames::Extended { statement, frames })
            }
            SlowPathRequest::Execute {
                portal: Portal { statement, state: PortalState::Deferred(bind) },
                execute,
            } => (
                self.execution(&statement, &bind, true).await?,
                ClientFrames::Deferred { statement, bind, execute },
            ),
            SlowPathRequest::Execute { portal: Portal { statement, .. }, execute } => {
                let text = Bytes::copy_from_slice(&statement.text);
                let message = Message {
                    text,
                    syntax: statement.syntax,
                    form: Form::Resume,
                    bound: Bound::default(),
                };
                (message, ClientFrames::Extended { statement, frames: vec![execute] })
            }
            SlowPathRequest::Describe { statement, bind } => {
                return self.describe_deferred(&statement, &bind).await;
            }
            SlowPathRequest::Sync => {
                return self
                    .slow_path
                    .sync(&mut PausedConnection::new(
                        &mut self.transport,
                        &self.cancel,
                        ClientFrames::None,
                    ))
                    .await;
            }
            SlowPathRequest::ProbeSyntax => return self.transport.probe_syntax().await,
            SlowPathRequest::UnknownStatement { name } => return self.learn_statement(&name).await,
            SlowPathRequest::InvalidName { problem } => {
                return Err(self.fail("42602", problem).await);
            }
            SlowPathRequest::TooManyStatements => {
                let message = format!(
                    "this connection is at its limit of {} prepared statements \
                    (--max-prepared-statements); close or DEALLOCATE some",
                    self.transport.machine.sizes.prepared_statements
                );
                return Err(self.fail("54000", &message).await);
            }
        };
        self.slow_path
            .handle(&mut PausedConnection::new(&mut self.transport, &self.cancel, frames), &message)
            .await
    }

    /// Raises an error from pghold, and fails the transaction as an error from Postgres would.
    async fn fail(&mut self, code: &str, message: &str) -> Stop {
        let failed = self
            .slow_path
            .fail(&mut PausedConnection::new(&mut self.transport, &self.cancel, ClientFrames::None))
            .await;
        failed.map_or_else(Stop::Io, |()| Stop::postgres(code, message))
    }

    /// Asks the server to describe the statement that `bind` names. For a deferred portal it parses
    /// the text again, since the statement may have changed since the Bind.
    async fn describe(
        &mut self,
        statement: &Prepared,
        bind: &mut Reader<'_>,
        deferred: bool,
    ) -> Result<Vec<Bytes>, Stop> {
        bind.cstr()?;
        let name = bind.cstr()?;
        if deferred && !statement.by_name {
            self.transport.machine.own_parse(&statement.text, &statement.types);
            self.transport.machine.own_describe(RESERVED);
            self.transport.machine.own_close();
        } else {
            self.transport.machine.own_describe(name);
        }
        Ok(self.transport.replies().await??)
    }

    /// Builds the gate's message for a Bind, asking the server for the parameter types if it has
    /// values.
    async fn execution(
        &mut self,
        statement: &Prepared,
        bind: &Bytes,
        deferred: bool,
    ) -> Result<Message, Stop> {
        let mut syntax = statement.syntax;
        if deferred {
            // The text will be parsed again, under the current settings.
            if !self.transport.machine.settings.can_read(&statement.text) {
                self.transport.probe_syntax().await?;
            }
            syntax = self.transport.machine.settings.syntax();
        }
        let mut body = Frame { bytes: bind }.body();
        let mut peek = body;
        // Skip the portal, the statement and the formats, to reach the count of values.
        peek.cstr()?;
        peek.cstr()?;
        peek.list(Reader::u16)?;
        let mut bound = Bound::default();
        if peek.u16()? > 0 {
            let described = self.describe(statement, &mut body, deferred).await?;
            let types = Frame { bytes: described.first().map_or(&[], |bytes| bytes) }
                .body()
                .list(Reader::u32)?;
            bound.parameters = body.parameters(bind, &types)?;
        }
        Ok(Message {
            text: Bytes::copy_from_slice(&statement.text),
            syntax,
            form: Form::Execute,
            bound,
        })
    }

    /// Answers a Describe of a deferred portal with its statement's description, in the result
    /// formats of the Bind.
    async fn describe_deferred(&mut self, statement: &Prepared, bind: &Bytes) -> Result<(), Stop> {
        let mut body = Frame { bytes: bind }.body();
        let described = self.describe(statement, &mut body, true).await?;
        body.parameters(bind, &[])?;
        let formats = body.list(Reader::u16)?;
        let description = Frame { bytes: described.last().map_or(&[], |bytes| bytes) };
        let mut out = BytesMut::new();
        if description.tag() == b'T' {
            let mut fields = description.body();
            let count = fields.u16()?;
            out.put_u16(count);
            for index in 0..usize::from(count) {
                out.put_slice(fields.cstr()?);
                out.put_u8(0);
                out.put_slice(fields.bytes(16)?);
                fields.u16()?;
                out.put_u16(frame::format_of(&formats, index));
            }
        }
        frame::put(&mut self.transport.machine.to_client, description.tag(), &[&out]);
        Ok(())
    }

    /// A statement that no Parse created comes from PREPARE, and is assessed as its EXECUTE would
    /// be.
    async fn learn_statement(&mut self, name: &[u8]) -> Result<(), Stop> {
        self.transport.machine.own_describe(name);
        self.transport.replies().await??;
        let statement =
            Prepared::by_name("EXECUTE", name, self.transport.machine.settings.syntax());
        self.transport.machine.learn_statement(name, statement);
        Ok(())
    }

    /// Forgets each statement whose name now belongs to one that PREPARE created.
    async fn forget_replaced(&mut self) -> Result<(), Stop> {
        let names = self
            .transport
            .own_query("SELECT name FROM pg_catalog.pg_prepared_statements WHERE from_sql")
            .await?;
        let machine = &mut self.transport.machine;
        names
            .concat()
            .iter()
            .flatten()
            .for_each(|name| machine.forget_statement(Some(name.as_bytes())));
        machine.statements_maybe_stale = false;
        Ok(())
    }

    /// Turns a FunctionCall into the equivalent SELECT. Its arguments are treated as `bytea`.
    async fn call(&mut self, frame: &Bytes) -> Result<Message, Stop> {
        const BYTEA_OID: u32 = 17;
        let mut body = Frame { bytes: frame }.body();
        let oid = body.u32()?;
        let mut parameters = body.parameters(frame, &[])?;
        parameters
            .iter_mut()
            .for_each(|parameter| (parameter.type_oid, parameter.binary) = (BYTEA_OID, true));
        let text = match self.calls.get(&oid) {
            Some(text) => text.clone(),
            None => self.select_for_function(oid).await?,
        };
        Ok(Message {
            text,
            syntax: crate::sql::Syntax::default(),
            form: Form::Call,
            bound: Bound { parameters },
        })
    }

    async fn select_for_function(&mut self, oid: u32) -> Result<Bytes, Stop> {
        let sql = include_str!("function_name.sql").replace("$1", &quote_literal(&oid.to_string()));
        let row = self.transport.own_query(&sql).await?.concat();
        let [Some(schema), Some(name), Some(count)] = row.as_slice() else {
            return Err(self
                .fail("42883", &format!("function with OID {oid} does not exist"))
                .await);
        };
        let arguments: Vec<String> =
            (1..=count.parse().unwrap_or(0)).map(|n: u16| format!("${n}")).collect();
        let text = Bytes::from(format!(
            "SELECT {}.{}({})",
            quote_ident(schema),
            quote_ident(name),
            arguments.join(", ")
        ));
        if oid < FIRST_USER_OID {
            self.calls.insert(oid, text.clone());
        }
        Ok(text)
    }
}
