//! Handles the client's frames that carry SQL: Query and Parse.

use std::sync::Arc;

use bytes::Bytes;
use jiff::Timestamp;

use super::action::{Action, once_caught_up, slow_path};
use super::client_names::name;
use super::fast_path::FastPathChecks;
use super::prepared::Prepared;
use super::request::SlowPathRequest;
use super::state::{Machine, Recipient, Request};
use crate::wire::protocol::frame::{Frame, Violation};

impl Machine {
    pub(super) fn query(
        &mut self,
        frame: Frame<'_>,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let text = frame.body().cstr()?;
        if !self.settings.can_read(text) {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::ProbeSyntax, 0)));
        }
        let statement = self.prepare(text, &[], fast_path);
        if fast_path.gateway_began()
            || !fast_path.allows(&statement, now)
            || !fast_path.may_run_now(&statement.classified, now)
        {
            let query = || SlowPathRequest::Query { frame: Bytes::copy_from_slice(frame.bytes) };
            return Ok(once_caught_up!(self, slow_path(query(), frame.bytes.len())));
        }
        self.expect_reply(
            Request::Query { failed: false },
            Recipient::Client,
            Some(statement),
            now,
        );
        Ok(Action::Forward)
    }

    /// Even a statement that will be held may be parsed, so that Postgres can describe it and
    /// report its errors.
    pub(super) fn parse(
        &mut self,
        frame: Frame<'_>,
        fast_path: &mut impl FastPathChecks,
        now: Timestamp,
    ) -> Result<Action, Violation> {
        let mut body = frame.body();
        let (name, text) = (name(&mut body)?, body.cstr()?);
        if let Some(action) = self.refuse_name(name) {
            return Ok(action);
        }
        if self.statements.would_exceed(name, self.sizes.prepared_statements) {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::TooManyStatements, 0)));
        }
        if !self.settings.can_read(text) {
            return Ok(once_caught_up!(self, slow_path(SlowPathRequest::ProbeSyntax, 0)));
        }
        let statement = self.prepare(text, body.0, fast_path);
        if !fast_path.allows_parse(&statement.classified, now) {
            let parse =
                SlowPathRequest::Parse { statement, frame: Bytes::copy_from_slice(frame.bytes) };
            return Ok(once_caught_up!(self, slow_path(parse, frame.bytes.len())));
        }
        self.statements.propose(name, Some(statement.clone()), self.sync_group);
        self.expect_reply(
            Request::Parse(Some(name.into())),
            Recipient::Client,
            Some(statement),
            now,
        );
        Ok(Action::Forward)
    }

    fn prepare(
        &mut self,
        text: &[u8],
        types: &[u8],
        fast_path: &mut impl FastPathChecks,
    ) -> Arc<Prepared> {
        let syntax = self.settings.syntax();
        let classified = fast_path.classify(text, syntax);
        if let Some(mut spare) = self.spare.take()
            && let Some(statement) = Arc::get_mut(&mut spare)
        {
            text.clone_into(&mut statement.text);
            types.clone_into(&mut statement.types);
            (statement.syntax, statement.classified, statement.by_name) =
                (syntax, classified, false);
            return spare;
        }
        Arc::new(Prepared {
            text: text.into(),
            syntax,
            classified,
            types: types.into(),
            by_name: false,
        })
    }
}
