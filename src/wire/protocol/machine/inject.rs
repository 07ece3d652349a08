//! The messages that the slow path sends on the client's connection.
//!
//! pghold's own statements use the extended protocol under one reserved name, since a simple Query
//! would destroy the client's unnamed statement and portal.

use std::sync::Arc;

use bytes::BufMut;
use jiff::Timestamp;

use super::names::significant;
use super::prepared::{Portal, PortalState, Prepared};
use super::state::{Machine, Recipient, Request};
use crate::gate::Permit;
use crate::upstream::Parameter;
use crate::wire::protocol::frame::{self, Frame};

/// The name of pghold's own statement and portal. No client may use it.
pub const RESERVED: &[u8] = b"pghold";

const UNTIMED: Timestamp = Timestamp::UNIX_EPOCH;

impl Machine {
    fn put_own(&mut self, tag: u8, parts: &[&[u8]], request: Request) {
        if self.server_skipping && tag != b'S' {
            self.own_sync();
        }
        frame::put(&mut self.to_server, tag, parts);
        self.expect_reply(request, Recipient::Pghold, None, UNTIMED);
    }

    /// `types` is a count and that many type OIDs.
    pub fn own_parse(&mut self, text: &[u8], types: &[u8]) {
        self.own_close();
        self.put_own(b'P', &[RESERVED, &[0], text, &[0], types], Request::Parse(None));
    }

    pub fn own_describe(&mut self, statement: &[u8]) {
        self.put_own(b'D', &[b"S", statement, &[0]], Request::Describe);
    }

    /// Parses, binds and executes one statement, with results as text.
    pub fn own_statement(&mut self, text: &[u8], parameters: &[Parameter]) {
        let count = u16::try_from(parameters.len()).unwrap_or(u16::MAX).to_be_bytes();
        let (mut types, mut formats, mut values) = (count.to_vec(), count.to_vec(), count.to_vec());
        for parameter in parameters {
            types.put_u32(parameter.type_oid);
            formats.put_u16(parameter.binary.into());
            values.put_u32(
                parameter.value.as_ref().and_then(|v| v.len().try_into().ok()).unwrap_or(u32::MAX),
            );
            values.put_slice(parameter.value.as_deref().unwrap_or_default());
        }
        self.own_parse(text, &types);
        self.put_own(
            b'B',
            &[RESERVED, &[0], RESERVED, &[0], &formats, &values, &[0, 0]],
            Request::Bind(None),
        );
        self.put_own(b'E', &[RESERVED, &[0], &[0; 4]], Request::Execute);
    }

    pub fn own_commit(&mut self) {
        self.own_statement(b"COMMIT", &[]);
        if let Some(execute) = self.pending.back_mut() {
            execute.recipient = Recipient::Commit;
        }
    }

    /// Drops the reserved statement and portal, which need not exist.
    pub fn own_close(&mut self) {
        self.put_own(b'C', &[b"P", RESERVED, &[0]], Request::ClosePortal(None));
        self.put_own(b'C', &[b"S", RESERVED, &[0]], Request::CloseStatement(None));
    }

    /// Drops the client's unnamed statement, as a Query does even if it fails.
    pub fn close_unnamed(&mut self) {
        self.put_own(b'C', &[b"S\0"], Request::CloseStatement(None));
    }

    /// Sends a Sync whose ReadyForQuery the client does not get. Outside a transaction block, this
    /// commits.
    pub fn own_sync(&mut self) {
        self.server_skipping = false;
        self.put_own(b'S', &[], Request::Sync);
    }

    pub fn flush(&mut self) {
        if !std::mem::replace(&mut self.flushed, true) {
            frame::put(&mut self.to_server, b'H', &[]);
        }
    }

    /// Sends a Sync whose ReadyForQuery the client gets.
    pub fn sync(&mut self) {
        (self.discarding, self.server_skipping) = (false, false);
        frame::put(&mut self.to_server, b'S', &[]);
        self.expect_reply(Request::Sync, Recipient::Client, None, UNTIMED);
    }

    /// Drops the client's frames up to its next Sync, as the server does after an error.
    pub fn discard_until_sync(&mut self) {
        self.discarding = true;
    }

    /// Sends a client's frame, or pghold's replacement for it, that the gate has permitted.
    pub fn send_permitted(
        &mut self,
        _: &Permit,
        frame: Frame<'_>,
        recipient: Recipient,
        statement: Option<&Arc<Prepared>>,
    ) {
        let request = match frame.tag() {
            b'B' => {
                let name = significant(frame.body().cstr().unwrap_or_default());
                let portal = statement
                    .map(|s| Portal { statement: s.clone(), state: PortalState::Permitted });
                self.portals.propose(name, portal, self.sync_group);
                Request::Bind(Some(name.into()))
            }
            b'P' => {
                let name = significant(frame.body().cstr().unwrap_or_default());
                self.statements.propose(name, statement.cloned(), self.sync_group);
                Request::Parse(Some(name.into()))
            }
            b'D' => Request::Describe,
            b'E' => Request::Execute,
            _ => Request::Query { failed: false },
        };
        if frame.tag() != b'P' {
            self.settings.mark_stale();
        }
        self.to_server.extend_from_slice(frame.bytes);
        self.expect_reply(request, recipient, statement.cloned(), UNTIMED);
    }

    /// Records a statement that exists on the server although no Parse created it.
    pub fn learn_statement(&mut self, name: &[u8], statement: Prepared) {
        self.statements.set(name, Some(Arc::new(statement)));
    }

    /// `None` forgets every named statement.
    pub fn forget_statement(&mut self, name: Option<&[u8]>) {
        match name {
            Some(name) => drop(self.statements.set(significant(name), None)),
            None => self.statements.clear_named(),
        }
    }
}
