//! A logged-in connection: relays frames, and sees each consultation through.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};

use super::cancel::Registration;
use super::close;
use super::disconnect::ClientLost;
use super::frame::{self, Frame, Reader, Violation};
use super::held::{Frames, Held};
use super::limits::Seat;
use super::link::{Appetite, Link};
use super::machine::{Consult, Portal, PortalState, Prepared};
use super::report::Report;
use crate::drain::Stage;
use crate::gate::{Form, Message, SlowPath, Stop};
use crate::policy::Tokens;
use crate::risk::FIRST_USER_OID;
use crate::sql::{quote_ident, quote_literal};
use crate::upstream::Bound;

/// How long a backend is given to heed a cancel.
const CANCELLING: Duration = Duration::from_secs(2);
const REVOKED: &str = "terminating connection because its pghold token was revoked or changed";

pub struct Relay {
    link: Link,
    slow_path: SlowPath,
    cancel: Registration,
    seat: Seat,
    /// The SELECT for each built-in function called by OID.
    calls: HashMap<u32, Bytes>,
    /// The tokens that the client's own was last found among.
    tokens: Weak<Tokens>,
}

impl From<Violation> for Stop {
    fn from(violation: Violation) -> Self {
        Self::Io(io::Error::other(violation))
    }
}

impl Relay {
    pub fn new(link: Link, slow_path: SlowPath, cancel: Registration, seat: Seat) -> Self {
        Self { link, slow_path, cancel, seat, calls: HashMap::new(), tokens: Weak::new() }
    }

    pub async fn run(mut self) {
        let caller = self.link.screen.caller();
        let _open = caller.gate.approvals.audit().metrics(&caller.agent.workspace).connection();
        let _busy = caller.gate.drain.enter().await;
        let Err(error) = self.relay().await;
        let violation = error.get_ref().and_then(|inner| inner.downcast_ref::<Violation>());
        let agent = &self.link.screen.caller().agent.id;
        match violation {
            Some(Violation { code, .. }) => {
                tracing::warn!(agent, code, %error, "ending a connection")
            }
            None => tracing::debug!(agent, %error, "connection ended"),
        }
        let encoding = self.link.encoding();
        let stopping = self.link.stage() > Stage::Serving && !self.link.server.ended;
        let client_lost = error.get_ref().is_some_and(|inner| inner.is::<ClientLost>());
        if (stopping || client_lost) && !self.link.machine.is_at_rest() {
            Box::pin(self.cancel_backend()).await;
        }
        let report = match violation {
            Some(violation) => Some(Report::fatal(violation.code, &violation.message)),
            None if stopping => Some(Report::shutdown()),
            None => self.is_revoked().then(|| Report::fatal("28000", REVOKED)),
        };
        if let Some(report) = report.filter(|_| self.link.machine.is_between_frames()) {
            report.write(&mut self.link.machine.to_client, encoding);
        }
        let unread = violation.map(|_| frame::missing(&self.link.client.input));
        let (client, unsent) = self.link.into_client();
        self.slow_path.close().await;
        drop(self.seat);
        Box::pin(close::client(client, &unsent, unread)).await;
    }

    /// Postgres notices a closed socket only after the statement, which keeps its locks
    /// until then, and outside a transaction block would commit.
    async fn cancel_backend(&mut self) {
        let cancelling = async {
            tokio::select! {
                () = self.link.hang_up() => {}
                () = self.cancel.insist() => {}
            }
        };
        let _ = tokio::time::timeout(CANCELLING, cancelling).await;
    }

    /// Every connection ends in an error, if only that the server closed it.
    async fn relay(&mut self) -> io::Result<std::convert::Infallible> {
        loop {
            if !self.link.client.input.is_empty() && self.is_revoked() {
                Box::pin(self.link.come_to_rest()).await?;
                return Err(io::Error::other(REVOKED));
            }
            let Link { machine, client, screen, now, .. } = &mut self.link;
            match machine.client_input(&mut client.input, screen, *now) {
                // Boxed, or its large future would be part of every idle connection.
                Ok(Some(consult)) => Box::pin(self.consult(*consult)).await?,
                Ok(None) if machine.is_draining() => self.link.turn(Appetite::None).await?,
                Ok(None) => self.link.turn(Appetite::Frames).await?,
                Err(violation) => {
                    Box::pin(self.link.come_to_rest()).await?;
                    return Err(io::Error::other(violation));
                }
            }
        }
    }

    /// Compares two pointers, unless the tokens have been reloaded.
    fn is_revoked(&mut self) -> bool {
        let caller = self.link.screen.caller();
        let tokens = caller.gate.tokens.load();
        if Arc::as_ptr(&tokens) == self.tokens.as_ptr() {
            return false;
        }
        let revoked = caller.is_revoked();
        if !revoked {
            self.tokens = Arc::downgrade(&tokens);
        }
        revoked
    }

    async fn consult(&mut self, consult: Consult) -> io::Result<()> {
        self.cancel.reset();
        self.link.machine.settings.check_interval_is_current = false;
        let next = self.link.client.input.first().copied();
        let simple =
            matches!(consult, Consult::Query { .. } | Consult::Call { .. } | Consult::Sync);
        let query = matches!(consult, Consult::Query { .. });
        let query_is_next = matches!(consult, Consult::Syntax) && next == Some(b'Q');
        let result = self.carry_out(consult).await;
        self.link.screen.set_flags(self.slow_path.flags());
        self.link.withheld = None;
        self.link.machine.adopted = self.slow_path.has_adopted();
        self.link.machine.captured.completion = None;
        self.link.machine.captured.warning.clear();
        let encoding = self.link.encoding();
        let machine = &mut self.link.machine;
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

    async fn carry_out(&mut self, consult: Consult) -> Result<(), Stop> {
        let syntax = self.link.machine.settings.syntax();
        let (message, frames) = match consult {
            Consult::Query { frame } => {
                let text = frame.slice_ref(Frame { bytes: &frame }.body().cstr()?);
                (
                    Message { text, syntax, form: Form::Query, bound: Bound::default() },
                    Frames::Simple(frame),
                )
            }
            Consult::Call { frame } => (self.call(&frame).await?, Frames::Simple(frame)),
            Consult::Parse { statement, frame } => {
                let text = Bytes::copy_from_slice(&statement.text);
                let message = Message { text, syntax, form: Form::Parse, bound: Bound::default() };
                (message, Frames::Extended { statement, frames: vec![frame] })
            }
            Consult::Replaced => return self.forget_replaced().await,
            Consult::Unit { statement, bind, describe, execute } => {
                let message = self.execution(&statement, &bind, false).await?;
                let frames = [Some(bind), describe, Some(execute)].into_iter().flatten().collect();
                (message, Frames::Extended { statement, frames })
            }
            Consult::Execute {
                portal: Portal { statement, state: PortalState::Deferred(bind) },
                execute,
            } => (
                self.execution(&statement, &bind, true).await?,
                Frames::Deferred { statement, bind, execute },
            ),
            Consult::Execute { portal: Portal { statement, .. }, execute } => {
                let text = Bytes::copy_from_slice(&statement.text);
                let message = Message {
                    text,
                    syntax: statement.syntax,
                    form: Form::Resume,
                    bound: Bound::default(),
                };
                (message, Frames::Extended { statement, frames: vec![execute] })
            }
            Consult::Describe { statement, bind } => {
                return self.describe_deferred(&statement, &bind).await;
            }
            Consult::Sync => {
                return self
                    .slow_path
                    .sync(&mut Held::new(&mut self.link, &self.cancel, Frames::None))
                    .await;
            }
            Consult::Syntax => return self.link.probe_syntax().await,
            Consult::Statement { name } => return self.learn_statement(&name).await,
            Consult::Name { problem } => return Err(self.fail("42602", problem).await),
            Consult::Crowded => {
                let message = format!(
                    "this connection is at its limit of {} prepared statements \
                    (--max-prepared-statements); close or DEALLOCATE some",
                    self.link.machine.sizes.prepared_statements
                );
                return Err(self.fail("54000", &message).await);
            }
        };
        self.slow_path.handle(&mut Held::new(&mut self.link, &self.cancel, frames), &message).await
    }

    /// An error of pghold's, which fails the transaction as one of Postgres's would.
    async fn fail(&mut self, code: &str, message: &str) -> Stop {
        let failed =
            self.slow_path.fail(&mut Held::new(&mut self.link, &self.cancel, Frames::None)).await;
        failed.map_or_else(Stop::Io, |()| Stop::postgres(code, message))
    }

    /// Has the server describe the statement that `bind` names, or, for a
    /// deferred portal, a fresh parse of its text.
    async fn describe(
        &mut self,
        statement: &Prepared,
        bind: &mut Reader<'_>,
        deferred: bool,
    ) -> Result<Vec<Bytes>, Stop> {
        bind.cstr()?;
        let name = bind.cstr()?;
        if deferred && !statement.by_name {
            self.link.machine.own_parse(&statement.text, &statement.types);
            self.link.machine.own_describe(super::machine::RESERVED);
            self.link.machine.own_close();
        } else {
            self.link.machine.own_describe(name);
        }
        Ok(self.link.replies().await??)
    }

    async fn execution(
        &mut self,
        statement: &Prepared,
        bind: &Bytes,
        deferred: bool,
    ) -> Result<Message, Stop> {
        let mut syntax = statement.syntax;
        if deferred {
            // It will be parsed again, under the settings of that moment.
            if !self.link.machine.settings.can_read(&statement.text) {
                self.link.probe_syntax().await?;
            }
            syntax = self.link.machine.settings.syntax();
        }
        let mut body = Frame { bytes: bind }.body();
        let mut peek = body;
        // Past the portal, the statement and the formats, to the count of values.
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

    /// A portal is described as its statement is, but in the formats that were bound.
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
        frame::put(&mut self.link.machine.to_client, description.tag(), &[&out]);
        Ok(())
    }

    /// A name that no Parse made is one from PREPARE, and is judged as its EXECUTE would be.
    async fn learn_statement(&mut self, name: &[u8]) -> Result<(), Stop> {
        self.link.machine.own_describe(name);
        self.link.replies().await??;
        let statement = Prepared::by_name("EXECUTE", name, self.link.machine.settings.syntax());
        self.link.machine.learn_statement(name, statement);
        Ok(())
    }

    /// Whatever PREPARE has made is not what a Parse of that name made.
    async fn forget_replaced(&mut self) -> Result<(), Stop> {
        let names = self
            .link
            .ask("SELECT name FROM pg_catalog.pg_prepared_statements WHERE from_sql")
            .await?;
        let machine = &mut self.link.machine;
        names
            .concat()
            .iter()
            .flatten()
            .for_each(|name| machine.forget_statement(Some(name.as_bytes())));
        machine.statements_in_doubt = false;
        Ok(())
    }

    /// Spells a fast-path FunctionCall as SQL. Its arguments count as bytes.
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
            None => self.spell_call(oid).await?,
        };
        Ok(Message {
            text,
            syntax: crate::sql::Syntax::default(),
            form: Form::Call,
            bound: Bound { parameters },
        })
    }

    async fn spell_call(&mut self, oid: u32) -> Result<Bytes, Stop> {
        let sql = include_str!("function_name.sql").replace("$1", &quote_literal(&oid.to_string()));
        let row = self.link.ask(&sql).await?.concat();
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
