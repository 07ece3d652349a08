//! Handles the client's frames that make or use a portal: Bind, Describe and Execute.

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;

use super::action::{Action, once_caught_up, slow_path};
use super::client_names::name;
use super::fast_path::FastPathChecks;
use super::names::Lookup;
use super::prepared::{Portal, PortalState, Prepared};
use super::request::SlowPathRequest;
use super::state::{Machine, Recipient, Request};
use crate::gate::Transaction;
use crate::sql::Control;
use crate::wire::protocol::frame::{self, Frame, Violation};

impl Machine {
    pub(super) fn bind(
        &mut self,
        frame: Frame<'_>,
        input: &[u8],
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let mut body = frame.body();
        let (portal, source) = (name(&mut body)?, name(&mut body)?);
        if let Some(action) = self.refuse_name(portal).or_else(|| self.refuse_name(source)) {
            return Ok(action);
        }
        // A failed transaction needs no check, since it cannot run any statement made by PREPARE.
        if self.statements_maybe_stale
            && !source.is_empty()
            && !(self.is_caught_up() && self.transaction == Transaction::Failed)
        {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::CheckReplaced, 0)));
        }
        let statement = match self.statements.get(source, self.sync_group) {
            Lookup::Found(statement) => statement.clone(),
            Lookup::Unconfirmed => return Ok(Action::AwaitReplies),
            Lookup::Missing => {
                return Ok(once_caught_up!(
                    self,
                    slow_path(
                        SlowPathRequest::UnknownStatement { name: Bytes::copy_from_slice(source) },
                        0
                    )
                ));
            }
        };
        // Only the unnamed portal may be bound twice. The server does not know of a deferred
        // portal, so pghold raises the error.
        if !portal.is_empty()
            && matches!(
                self.portals.get(portal, self.sync_group),
                Lookup::Found(Portal { state: PortalState::Deferred(_), .. })
            )
        {
            return Ok(once_caught_up!(
                self,
                slow_path(
                    SlowPathRequest::InvalidName {
                        problem: "a portal of this name already exists"
                    },
                    0
                )
            ));
        }
        if fast_path.allows(&statement, now) && fast_path.may_run_now(&statement.classified, now) {
            let open = Portal { statement: statement.clone(), state: PortalState::Open };
            self.portals.propose(portal, Some(open), self.sync_group);
            self.expect_reply(
                Request::Bind(Some(portal.into())),
                Recipient::Client,
                Some(statement),
                now,
            );
            return Ok(Action::Forward);
        }
        Ok(once_caught_up!(self, self.defer_bind(frame, portal, statement, input)?))
    }

    /// Handles a Bind that the fast path did not allow. Nearly always its Execute follows, and both
    /// go to the slow path together. Otherwise the portal is deferred until it is executed.
    ///
    /// Waiting for the next frame is safe: a client cannot expect a reply before it sends a Flush
    /// or a Sync.
    fn defer_bind(
        &mut self,
        bind: Frame<'_>,
        portal: &[u8],
        statement: Arc<Prepared>,
        input: &[u8],
    ) -> Result<Action, Violation> {
        let copy = |frame: Frame<'_>| Bytes::copy_from_slice(frame.bytes);
        let (mut taken, mut describe) = (bind.bytes.len(), None);
        loop {
            // Only a Describe or an Execute matters here, so do not wait for the body of any other
            // frame.
            let rest = &input[taken..];
            if !matches!(frame::header(rest)?, None | Some((b'D' | b'E', _))) {
                break;
            }
            let Some(next) = frame::from_client(rest, &self.sizes)? else {
                return Ok(Action::AwaitInput);
            };
            taken += next.bytes.len();
            let mut body = next.body();
            if next.tag() == b'E' && name(&mut body)? == portal {
                return Ok(slow_path(
                    SlowPathRequest::BindExecute {
                        statement,
                        bind: copy(bind),
                        describe,
                        execute: copy(next),
                    },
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
        Ok(Action::Drop)
    }

    pub(super) fn describe(
        &mut self,
        frame: Frame<'_>,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let mut body = frame.body();
        if body.u8()? == b'P' {
            match self.portals.get(name(&mut body)?, self.sync_group) {
                Lookup::Unconfirmed => return Ok(Action::AwaitReplies),
                Lookup::Found(Portal { statement, state: PortalState::Deferred(bind) }) => {
                    let describe = || SlowPathRequest::Describe {
                        statement: statement.clone(),
                        bind: bind.clone(),
                    };
                    return Ok(once_caught_up!(self, slow_path(describe(), frame.bytes.len())));
                }
                _ => {}
            }
        }
        self.expect_reply(Request::Describe, Recipient::Client, None, now);
        Ok(Action::Forward)
    }

    pub(super) fn execute(
        &mut self,
        frame: Frame<'_>,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let name = name(&mut frame.body())?;
        if let Some(action) = self.refuse_name(name) {
            return Ok(action);
        }
        let cursor;
        let portal = match self.portals.get(name, self.sync_group) {
            Lookup::Unconfirmed => return Ok(Action::AwaitReplies),
            // A rollback is allowed even while the agent is suspended, but SQL may have replaced
            // its portal with a cursor of the same name.
            Lookup::Found(portal) if self.may_hide_cursor(name, portal) => {
                cursor = self.cursor(name, fast_path);
                Some(if fast_path.may_run_now(&cursor.statement.classified, now) {
                    portal
                } else {
                    &cursor
                })
            }
            Lookup::Found(portal) => Some(portal),
            // SQL cannot make the unnamed portal.
            Lookup::Missing if name.is_empty() => None,
            Lookup::Missing => {
                cursor = self.cursor(name, fast_path);
                Some(&cursor)
            }
        };
        if let Some(portal) = portal {
            let passes = match portal.state {
                PortalState::Deferred(_) => false,
                // User code can close a portal, and open a cursor of the same name.
                PortalState::Open | PortalState::Permitted => {
                    !fast_path.cursors_run_code() || self.was_just_bound(name)
                }
            };
            if !passes || !fast_path.may_run_now(&portal.statement.classified, now) {
                let execute = || SlowPathRequest::Execute {
                    portal: portal.clone(),
                    execute: Bytes::copy_from_slice(frame.bytes),
                };
                return Ok(once_caught_up!(self, slow_path(execute(), frame.bytes.len())));
            }
        }
        let statement = portal.map(|portal| portal.statement.clone());
        if statement.as_ref().is_none_or(|statement| statement.classified.control != Control::Begin)
        {
            self.settings.mark_stale();
        }
        self.expect_reply(Request::Execute, Recipient::Client, statement, now);
        Ok(Action::Forward)
    }

    /// Represents a portal that DECLARE or a function created, by the equivalent FETCH.
    fn cursor(&self, name: &[u8], fast_path: &mut impl FastPathChecks) -> Portal {
        let mut fetch = Prepared::by_name("FETCH FROM", name, self.settings.syntax());
        fetch.classified = fast_path.classify(&fetch.text, fetch.syntax);
        Portal { statement: Arc::new(fetch), state: PortalState::Permitted }
    }

    /// Whether this portal was bound to a rollback, and SQL has since had a chance to CLOSE it and
    /// DECLARE a cursor of the same name.
    fn may_hide_cursor(&self, name: &[u8], portal: &Portal) -> bool {
        let control = &portal.statement.classified.control;
        !name.is_empty()
            && matches!(control, Control::Rollback { .. } | Control::RollbackTo(_))
            && !matches!(portal.state, PortalState::Deferred(_))
            && !self.was_just_bound(name)
    }

    /// Whether the fast path allowed this portal's Bind, and no statement has been sent since.
    fn was_just_bound(&self, portal: &[u8]) -> bool {
        let mut sent = self.pending.iter().rev().map(|pending| &pending.request);
        matches!(sent.find(|request| !matches!(request, Request::Describe)), Some(Request::Bind(Some(name))) if **name == *portal)
    }
}
