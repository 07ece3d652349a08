//! Wait mode: a held statement blocks until its request is decided.

use std::io;

use jiff::Timestamp;

use super::find_approval::ApprovalMatch;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Interruption, Stop};
use crate::gate::refusal::Refusal;
use crate::store::{Approval, Execution, Status};

const CANCELLED: &str = "the client cancelled it";
const DISCONNECTED: &str = "the client disconnected";

/// Returns `Ok` when the message should be judged again, and an error if it was denied or withdrawn.
pub async fn for_decision(
    connection: &mut dyn Connection,
    caller: &Caller,
    assessed: &AssessedMessage<'_>,
    approval: &Approval,
) -> Result<(), Stop> {
    let approvals = &caller.gate.approvals;
    let hint = "The statement is waiting, and runs when an operator approves it.".into();
    connection.notice(&Refusal {
        hint,
        risk_level: assessed.level(),
        ..Refusal::held(&assessed.summary(), approval)
    });
    let interruption = tokio::select! {
        biased;
        interruption = connection.interrupted() => interruption,
        decided = approvals.decided(approval) => return after_decision(decided?, caller, assessed),
    };
    let (reason, stop) = match interruption {
        Interruption::Cancelled => {
            (CANCELLED, Stop::postgres("57014", "canceling statement due to user request"))
        }
        Interruption::Disconnected => (DISCONNECTED, Stop::Io(io::ErrorKind::UnexpectedEof.into())),
        // The request stays, for the agent to take up on its next connection.
        Interruption::Shutdown => return Err(io::Error::other("pghold is stopping").into()),
    };
    if let Err(error) = approvals.withdraw(&approval.id, reason, Timestamp::now()).await {
        tracing::error!(id = %approval.id, %error, "cannot withdraw a request");
    }
    Err(stop)
}

fn after_decision(
    decided: Approval,
    caller: &Caller,
    assessed: &AssessedMessage<'_>,
) -> Result<(), Stop> {
    if caller.is_revoked() {
        return Err(io::Error::other("its token was revoked during the wait").into());
    }
    // Another connection that waited on the same request used it or withdrew it. This one asks anew.
    let withdrawn = decided.status == Status::Cancelled
        && matches!(decided.note.as_deref(), Some(CANCELLED | DISCONNECTED));
    if withdrawn || decided.execution != Execution::Unused {
        return Ok(());
    }
    ApprovalMatch::of(decided, assessed, true).map(drop)
}
