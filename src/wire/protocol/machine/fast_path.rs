//! What the state machine asks of the gate's fast path. It is a trait so that tests need no gate.

use std::sync::Arc;

use jiff::Timestamp;

use super::prepared::Prepared;
use crate::gate::Classified;
use crate::sql::Syntax;

pub trait FastPathChecks {
    fn classify(&mut self, text: &[u8], syntax: Syntax) -> Arc<Classified>;
    /// Whether the statement may run without the slow path.
    fn allows(&mut self, statement: &Prepared, now: Timestamp) -> bool;
    /// Whether a Parse of the statement is certain to run no user code.
    fn allows_parse(&mut self, classified: &Classified, now: Timestamp) -> bool;
    /// Whether a portal that the fast path did not allow, such as a cursor, may run user code.
    fn cursors_run_code(&self) -> bool;
    /// Whether pghold began the open transaction, and so must end it at the next Sync.
    fn gateway_began(&self) -> bool;
    /// Whether an allowed statement may be forwarded at this moment. It may not if the agent is
    /// suspended, or if it affects a transaction that pghold is tracking.
    fn may_run_now(&self, classified: &Classified, now: Timestamp) -> bool;
    /// Records the end of a statement that the fast path allowed, with `error` if it failed.
    fn statement_ended(
        &self,
        statement: &Prepared,
        started: Timestamp,
        now: Timestamp,
        error: Option<&str>,
    );
}
