//! The main loop of a logged-in connection, and its orderly end.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;

use super::close;
use super::disconnect::ClientLost;
use super::transport::{ReadInterest, Transport};
use crate::drain::Stage;
use crate::gate::SlowPath;
use crate::policy::Tokens;
use crate::wire::cancel::CancelRegistration;
use crate::wire::limits::ConnectionSlot;
use crate::wire::protocol::frame::{self, Violation};
use crate::wire::protocol::report::Report;

/// How long a backend is given to act on a cancel request.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);
const REVOKED: &str = "terminating connection because its pghold token was revoked or changed";

pub struct Relay {
    pub(super) transport: Transport,
    pub(super) slow_path: SlowPath,
    pub(super) cancel: CancelRegistration,
    slot: ConnectionSlot,
    /// Caches the equivalent SELECT of each built-in function called with FunctionCall, by OID.
    pub(super) calls: HashMap<u32, Bytes>,
    /// The version of the tokens file in which the client's token was last found valid.
    tokens: Weak<Tokens>,
}

impl Relay {
    pub fn new(
        transport: Transport,
        slow_path: SlowPath,
        cancel: CancelRegistration,
        slot: ConnectionSlot,
    ) -> Self {
        Self { transport, slow_path, cancel, slot, calls: HashMap::new(), tokens: Weak::new() }
    }

    pub async fn run(mut self) {
        let caller = self.transport.fast_path.caller();
        let _open = caller.gate.approvals.audit().metrics(&caller.agent.workspace).connection();
        let _busy = caller.gate.drain.enter().await;
        let Err(error) = self.relay().await;
        let violation = error.get_ref().and_then(|inner| inner.downcast_ref::<Violation>());
        let agent = &self.transport.fast_path.caller().agent.id;
        match violation {
            Some(Violation { code, .. }) => {
                tracing::warn!(agent, code, %error, "ending a connection")
            }
            None => tracing::debug!(agent, %error, "connection ended"),
        }
        let encoding = self.transport.encoding();
        let stopping = self.transport.stage() > Stage::Serving && !self.transport.server.ended;
        let client_lost = error.get_ref().is_some_and(|inner| inner.is::<ClientLost>());
        if (stopping || client_lost) && !self.transport.machine.is_caught_up() {
            Box::pin(self.cancel_backend()).await;
        }
        let report = match violation {
            Some(violation) => Some(Report::fatal(violation.code, &violation.message)),
            None if stopping => Some(Report::shutdown()),
            None => self.is_revoked().then(|| Report::fatal("28000", REVOKED)),
        };
        if let Some(report) = report.filter(|_| self.transport.machine.is_between_frames()) {
            report.write(&mut self.transport.machine.to_client, encoding);
        }
        let unread = violation.map(|_| frame::missing(&self.transport.client.input));
        let (client, unsent) = self.transport.into_client();
        self.slow_path.close().await;
        drop(self.slot);
        Box::pin(close::client(client, &unsent, unread)).await;
    }

    /// Cancels the running statement. Postgres notices a closed socket only after the statement,
    /// which would keep its locks until then and, outside a transaction block, commit.
    async fn cancel_backend(&mut self) {
        let cancelling = async {
            tokio::select! {
                () = self.transport.close_server() => {}
                () = self.cancel.cancel_repeatedly() => {}
            }
        };
        let _ = tokio::time::timeout(CANCEL_TIMEOUT, cancelling).await;
    }

    /// Returns only with an error, even if that is just the server closing the connection.
    async fn relay(&mut self) -> io::Result<std::convert::Infallible> {
        loop {
            if !self.transport.client.input.is_empty() && self.is_revoked() {
                Box::pin(self.transport.wait_for_replies()).await?;
                return Err(io::Error::other(REVOKED));
            }
            let Transport { machine, client, fast_path, now, .. } = &mut self.transport;
            match machine.client_input(&mut client.input, fast_path, *now) {
                // Boxed, or its large future would be part of every idle connection.
                Ok(Some(request)) => Box::pin(self.handle_request(*request)).await?,
                Ok(None) if machine.is_awaiting_replies() => {
                    self.transport.drive(ReadInterest::None).await?
                }
                Ok(None) => self.transport.drive(ReadInterest::Frames).await?,
                Err(violation) => {
                    Box::pin(self.transport.wait_for_replies()).await?;
                    return Err(io::Error::other(violation));
                }
            }
        }
    }

    /// Whether the client's token has been revoked or changed. This costs one pointer comparison
    /// unless the tokens have been reloaded.
    fn is_revoked(&mut self) -> bool {
        let caller = self.transport.fast_path.caller();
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
}
