//! The protocol state of one connection, with no socket and no clock.
//!
//! Frames go in through `client_input` and `server_input`; bytes come out in
//! `to_server` and `to_client`. A client's frame is forwarded at once if the
//! judge passes it. Otherwise the machine waits for every outstanding reply and
//! hands back a `Consult`, which the relay must see through before it calls
//! `client_input` again.
//!
//! The invariant: the server never holds a portal, and is never sent a Query,
//! that neither the judge nor a `Permit` has let through. A Bind is kept back
//! with its Execute because Bind plans the statement, which can run functions,
//! and because FETCH can run any portal by name.

mod backend;
mod frontend;
mod inject;
mod long_report;
mod names;
mod settings;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use jiff::Timestamp;

pub use inject::RESERVED;
use long_report::LongReport;
use names::{Names, Weighed};
use settings::Settings;
pub use settings::reads_alike;

use crate::gate::{Classified, Transaction};
use crate::sql::{Syntax, quote_ident};
use crate::wire::frame::Sizes;

/// The machine's questions to the gate's hot path.
pub trait Judge {
    fn read(&mut self, text: &[u8], syntax: Syntax) -> Arc<Classified>;
    fn allows(&mut self, statement: &Prepared, now: Timestamp) -> bool;
    fn allows_parse(&mut self, classified: &Classified, now: Timestamp) -> bool;
    /// Whether a portal that the judge did not pass may run code.
    fn cursors_run_code(&self) -> bool;
    fn admits(&self, classified: &Classified, now: Timestamp) -> bool;
    /// A statement that passed has ended, with `error` if it failed.
    fn ended(&self, statement: &Prepared, started: Timestamp, now: Timestamp, error: Option<&str>);
}

/// The text of a Query or a Parse.
pub struct Prepared {
    pub text: Vec<u8>,
    /// The settings that the server read it under.
    pub syntax: Syntax,
    pub classified: Arc<Classified>,
    /// The end of the Parse: a count, and the declared parameter types.
    pub types: Vec<u8>,
    /// See `Prepared::by_name`.
    pub by_name: bool,
}

impl Prepared {
    /// Stands for a statement or a cursor that only the server knows, as the SQL that runs it.
    pub fn by_name(command: &str, name: &[u8], syntax: Syntax) -> Self {
        let text = format!("{command} {}", quote_ident(&String::from_utf8_lossy(name))).into();
        Self {
            text,
            syntax,
            classified: Arc::new(Classified::unread()),
            types: Vec::new(),
            by_name: true,
        }
    }

    pub fn declared_types(&self) -> impl Iterator<Item = u32> {
        self.types
            .get(2..)
            .unwrap_or_default()
            .as_chunks()
            .0
            .iter()
            .map(|oid| u32::from_be_bytes(*oid))
    }
}

impl Weighed for Arc<Prepared> {
    fn weight(&self) -> usize {
        self.text.len() + self.types.len()
    }
}

#[derive(Clone)]
pub struct Portal {
    pub statement: Arc<Prepared>,
    pub state: PortalState,
}

#[derive(Clone)]
pub enum PortalState {
    /// On the server, by the judge's leave.
    Open,
    /// Known only to pghold, with the Bind that will make it.
    Deferred(Bytes),
    /// On the server, and already run under a permit.
    Permitted,
}

impl Weighed for Portal {
    fn weight(&self) -> usize {
        self.statement.weight()
            + if let PortalState::Deferred(bind) = &self.state { bind.len() } else { 0 }
    }
}

/// What the machine cannot do without asking the gate or the server.
pub enum Consult {
    Query {
        frame: Bytes,
    },
    Call {
        frame: Bytes,
    },
    Parse {
        statement: Arc<Prepared>,
        frame: Bytes,
    },
    /// A Bind, perhaps a Describe, and the Execute of the same portal.
    Unit {
        statement: Arc<Prepared>,
        bind: Bytes,
        describe: Option<Bytes>,
        execute: Bytes,
    },
    Execute {
        portal: Portal,
        execute: Bytes,
    },
    /// A Describe of a deferred portal.
    Describe {
        statement: Arc<Prepared>,
        bind: Bytes,
    },
    /// The Sync that ends an adopted transaction.
    Sync,
    /// The next frame's text may read differently after what was just executed.
    Syntax,
    /// The next frame binds a statement that no Parse made.
    Statement {
        name: Bytes,
    },
    /// The next frame binds a named statement, which code may have replaced.
    Replaced,
    /// The next frame has a name that pghold cannot follow.
    Name {
        problem: &'static str,
    },
    /// The next frame would prepare one statement too many.
    Crowded,
}

/// Who a reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Client,
    /// The client, for a message under a permit. Its last completion and its
    /// ReadyForQuery are kept back. `offset` characters came before its text.
    Permitted {
        offset: usize,
        quiet: bool,
        /// Under the read-only guard, whose error is for the gate.
        guarded: bool,
    },
    Pghold,
    /// pghold, for a COMMIT in the client's place. Deferred triggers run in it,
    /// and their notices are the client's.
    Commit,
}

/// A message that the server has yet to answer in full.
struct Expected {
    request: Request,
    audience: Audience,
    /// For the audit, and for its effect on the transaction.
    statement: Option<Arc<Prepared>>,
    sent: Timestamp,
}

enum Request {
    /// With the name that it defines, unless that is pghold's own.
    Parse(Option<Box<[u8]>>),
    Bind(Option<Box<[u8]>>),
    CloseStatement(Option<Box<[u8]>>),
    ClosePortal(Option<Box<[u8]>>),
    Describe,
    Execute,
    /// A Query or a FunctionCall, which end in ReadyForQuery whatever happens.
    Query {
        failed: bool,
    },
    Sync,
}

/// The replies that were not for the client, or not yet.
#[derive(Default)]
pub struct Captured {
    /// DataRow, ParameterDescription, RowDescription and NoData frames.
    pub frames: Vec<Bytes>,
    /// The payload of CopyData frames.
    pub copy: BytesMut,
    /// The first ErrorResponse.
    pub error: Option<Bytes>,
    /// The client was sent that error too.
    pub error_delivered: bool,
    /// A permitted message's newest completion.
    pub completion: Option<Bytes>,
    /// A notice of pghold's, due once the permitted message is past its Bind and Describe.
    pub warning: BytesMut,
}

pub struct Machine {
    pub to_server: BytesMut,
    pub to_client: BytesMut,
    pub captured: Captured,
    pub settings: Settings,
    pub sizes: Sizes,
    /// pghold opened the transaction block, and must end it at the next Sync.
    pub adopted: bool,
    /// Code has run since the named statements were last checked against the server's.
    pub statements_in_doubt: bool,
    /// `to_client` holds a ReadyForQuery or a notice, which Postgres sends at once.
    pub flush_due: bool,
    expected: VecDeque<Expected>,
    statements: Names<Arc<Prepared>>,
    portals: Names<Portal>,
    /// A statement that nothing refers to any more, kept for its buffers.
    spare: Option<Arc<Prepared>>,
    transaction: Transaction,
    /// Counts the points at which the server stops skipping after an error.
    group: u64,
    /// Bytes forwarded since no reply was outstanding.
    in_flight: usize,
    /// The last message sent makes the server flush its replies.
    flushed: bool,
    /// The next frame waits until no reply is outstanding.
    draining: bool,
    /// After an error: the client's frames are dropped up to its Sync.
    discarding: bool,
    /// After an error: the server ignores everything up to a Sync.
    server_skipping: bool,
    copying_in: bool,
    /// The client has begun an exchange of the extended protocol, and owes its Sync.
    unsynced: bool,
    /// The rest of a large server frame, which is passed on as it comes.
    streaming: Option<(usize, backend::Stream)>,
    /// The error or notice that is coming, if it is a long one.
    long_report: Option<Box<LongReport>>,
}

impl Machine {
    /// For a connection at its first ReadyForQuery.
    pub fn new() -> Self {
        Self {
            to_server: BytesMut::new(),
            to_client: BytesMut::new(),
            captured: Captured::default(),
            settings: Settings::default(),
            sizes: Sizes::LARGEST,
            adopted: false,
            statements_in_doubt: false,
            flush_due: false,
            expected: VecDeque::new(),
            statements: Names::default(),
            portals: Names::default(),
            spare: None,
            transaction: Transaction::Idle,
            group: 0,
            in_flight: 0,
            flushed: true,
            draining: false,
            discarding: false,
            server_skipping: false,
            copying_in: false,
            unsynced: false,
            streaming: None,
            long_report: None,
        }
    }

    /// No reply is outstanding.
    pub fn is_at_rest(&self) -> bool {
        self.expected.is_empty()
    }

    /// The last thing that the client was sent is a ReadyForQuery outside a transaction.
    pub fn is_idle(&self) -> bool {
        self.is_at_rest() && !self.unsynced && self.transaction == Transaction::Idle
    }

    /// It could not take the client's next frame even if that were there.
    pub fn is_draining(&self) -> bool {
        self.draining && !self.is_at_rest()
    }

    pub fn is_copying_in(&self) -> bool {
        self.copying_in
    }

    /// Whether a frame of pghold's would land between two of the server's.
    pub fn is_between_frames(&self) -> bool {
        self.streaming.is_none() && !self.long_report.as_ref().is_some_and(|long| long.forwarded)
    }

    /// True to the server while at rest.
    pub fn transaction(&self) -> Transaction {
        self.transaction
    }

    fn expect(
        &mut self,
        request: Request,
        audience: Audience,
        statement: Option<Arc<Prepared>>,
        sent: Timestamp,
    ) {
        self.flushed = matches!(request, Request::Query { .. } | Request::Sync);
        if self.flushed {
            self.group += 1;
            self.settings.doubt();
        }
        self.expected.push_back(Expected { request, audience, statement, sent });
    }

    fn recycle(&mut self, statement: Option<Arc<Prepared>>) {
        const KEPT_BYTES: usize = 2048;
        if let Some(statement) = statement.filter(|s| {
            Arc::strong_count(s) == 1 && s.text.capacity() + s.types.capacity() <= KEPT_BYTES
        }) {
            self.spare = Some(statement);
        }
    }
}
