//! The state machine's fields, and its queue of messages that await a reply.
//!
//! Postgres answers in order, so each reply belongs to the message at the front of the queue.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use jiff::Timestamp;

use super::long_report::LongReport;
use super::names::NameTable;
use super::prepared::{Portal, Prepared};
use super::settings::ServerSettings;
use crate::gate::Transaction;
use crate::wire::protocol::frame::Sizes;

/// Who a reply is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Client,
    /// The client, for a message that runs under a `Permit`. Its last completion and its
    /// ReadyForQuery are withheld. `offset` is the number of characters before this statement in
    /// the client's Query, and `quiet` drops its notices.
    Permitted {
        offset: usize,
        quiet: bool,
        /// It runs in read-only mode, and an error for trying to write goes to the gate.
        guarded: bool,
    },
    Pghold,
    /// pghold, for a COMMIT sent on the client's behalf. Deferred triggers run during it, and their
    /// notices go to the client.
    Commit,
}

/// A message that the server has yet to answer in full.
pub(super) struct PendingReply {
    pub(super) request: Request,
    pub(super) recipient: Recipient,
    /// Kept for the audit log, and to track the statement's effect on the transaction.
    pub(super) statement: Option<Arc<Prepared>>,
    pub(super) sent: Timestamp,
}

pub(super) enum Request {
    /// These four carry the name that they define or close, unless pghold sent them for itself.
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

/// Where to copy the bytes of a frame that is passed on without being parsed.
#[derive(Clone, Copy)]
pub(super) enum Destination {
    ToClient,
    ToCopy,
}

/// Replies that were meant for pghold, or are being withheld from the client.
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
    /// The latest CommandComplete, or its equivalent, of a message that runs under a `Permit`.
    pub completion: Option<Bytes>,
    /// A warning from pghold, sent after the replies to the permitted message's Bind and Describe.
    pub warning: BytesMut,
}

pub struct Machine {
    pub to_server: BytesMut,
    pub to_client: BytesMut,
    pub captured: Captured,
    pub settings: ServerSettings,
    pub sizes: Sizes,
    /// User code has run since the named statements were last compared with the server's.
    pub statements_maybe_stale: bool,
    /// `to_client` holds a ReadyForQuery or a notice, which Postgres sends at once.
    pub flush_due: bool,
    pub(super) pending: VecDeque<PendingReply>,
    pub(super) statements: NameTable<Arc<Prepared>>,
    pub(super) portals: NameTable<Portal>,
    /// An unused statement, kept so that the next one can reuse its buffers.
    pub(super) spare: Option<Arc<Prepared>>,
    pub(super) transaction: Transaction,
    /// Goes up at each Sync and Query. After an error, the server skips the rest of one group.
    pub(super) sync_group: u64,
    /// Bytes forwarded since the machine was last caught up.
    pub(super) in_flight: usize,
    /// The last message sent makes the server flush its replies.
    pub(super) flushed: bool,
    /// The next frame waits until the machine is caught up.
    pub(super) awaiting_replies: bool,
    /// After an error: the client's frames are dropped up to its Sync.
    pub(super) discarding: bool,
    /// After an error: the server ignores everything up to a Sync.
    pub(super) server_skipping: bool,
    pub(super) copying_in: bool,
    /// The client has sent extended-protocol messages, and no Sync since.
    pub(super) unsynced: bool,
    /// The bytes left of a large server frame, which is passed on as it arrives.
    pub(super) streaming: Option<(usize, Destination)>,
    /// The long error or notice that is arriving, if there is one.
    pub(super) long_report: Option<Box<LongReport>>,
}

impl Machine {
    /// For a connection at its first ReadyForQuery.
    pub fn new() -> Self {
        Self {
            to_server: BytesMut::new(),
            to_client: BytesMut::new(),
            captured: Captured::default(),
            settings: ServerSettings::default(),
            sizes: Sizes::LARGEST,
            statements_maybe_stale: false,
            flush_due: false,
            pending: VecDeque::new(),
            statements: NameTable::default(),
            portals: NameTable::default(),
            spare: None,
            transaction: Transaction::Idle,
            sync_group: 0,
            in_flight: 0,
            flushed: true,
            awaiting_replies: false,
            discarding: false,
            server_skipping: false,
            copying_in: false,
            unsynced: false,
            streaming: None,
            long_report: None,
        }
    }

    /// Whether the server has answered every message.
    pub fn is_caught_up(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether the client's last message was a ReadyForQuery outside a transaction, and it has sent
    /// no new work since.
    pub fn is_idle(&self) -> bool {
        self.is_caught_up() && !self.unsynced && self.transaction == Transaction::Idle
    }

    /// Whether it needs the server's replies before it can handle the client's next frame.
    pub fn is_awaiting_replies(&self) -> bool {
        self.awaiting_replies && !self.is_caught_up()
    }

    pub fn is_copying_in(&self) -> bool {
        self.copying_in
    }

    /// Whether pghold can write a frame to the client without splitting one of the server's.
    pub fn is_between_frames(&self) -> bool {
        self.streaming.is_none() && !self.long_report.as_ref().is_some_and(|long| long.forwarded)
    }

    /// The server's transaction status. It is exact only while the machine is caught up.
    pub fn transaction(&self) -> Transaction {
        self.transaction
    }

    pub(super) fn expect_reply(
        &mut self,
        request: Request,
        recipient: Recipient,
        statement: Option<Arc<Prepared>>,
        sent: Timestamp,
    ) {
        self.flushed = matches!(request, Request::Query { .. } | Request::Sync);
        if self.flushed {
            self.sync_group += 1;
            self.settings.mark_stale();
        }
        self.pending.push_back(PendingReply { request, recipient, statement, sent });
    }

    pub(super) fn recycle(&mut self, statement: Option<Arc<Prepared>>) {
        const KEPT_BYTES: usize = 2048;
        if let Some(statement) = statement.filter(|s| {
            Arc::strong_count(s) == 1 && s.text.capacity() + s.types.capacity() <= KEPT_BYTES
        }) {
            self.spare = Some(statement);
        }
    }
}
