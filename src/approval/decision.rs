//! What ends a wait: an operator's decision, or the agent's withdrawal.
//!
//! A request is decided once, and never by the agent that made it.

use jiff::Timestamp;

use super::Approvals;
use super::transition::{Event, Transition};
use crate::store::{Approval, ApprovalId, Status, StoreError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Approve,
    Deny,
}

/// Who decides, and what they add.
#[derive(Clone, Copy)]
pub struct Operator<'a> {
    /// The name of their token.
    pub name: &'a str,
    /// The name that they typed.
    pub approver: Option<&'a str>,
    pub note: Option<&'a str>,
}

#[derive(Debug, thiserror::Error)]
pub enum DecisionError {
    #[error("an agent cannot decide its own request; use another token")]
    OwnRequest,
    #[error("{} is already {}", .0.id, .0.status.name())]
    AlreadyDecided(Box<Approval>),
    #[error("{0} has no standing denial to lift")]
    NoDenial(ApprovalId),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Approvals {
    /// Decides a pending request. Of racing decisions one succeeds.
    pub async fn decide(
        &self,
        approval: &Approval,
        verdict: Verdict,
        operator: Operator<'_>,
        now: Timestamp,
    ) -> Result<Approval, DecisionError> {
        operator.may_decide(approval)?;
        let token_ends = self.deadline(now);
        let decided = self.transition(&approval.id, now, |approval| {
            if approval.status != Status::Pending {
                return None;
            }
            approval.decided_by = Some(operator.name.into());
            approval.approver = operator.approver.map(Into::into);
            approval.decided_at = Some(now);
            approval.note = operator.note.map(Into::into);
            let event = match verdict {
                Verdict::Approve => {
                    approval.status = Status::Approved;
                    approval.expires_at = token_ends;
                    Event::new("approval.granted", "approved")
                }
                Verdict::Deny => {
                    approval.status = Status::Denied;
                    Event::new("approval.denied", "denied")
                }
            };
            Some(event.by(operator.name).note(operator.note))
        });
        match decided.await? {
            Transition::Made(approval) => Ok(approval),
            Transition::Declined(approval) => Err(DecisionError::AlreadyDecided(approval.into())),
        }
    }

    /// Ends a standing denial, so that the agent may ask again. It approves nothing.
    pub async fn lift(
        &self,
        approval: &Approval,
        operator: Operator<'_>,
        now: Timestamp,
    ) -> Result<Approval, DecisionError> {
        operator.may_decide(approval)?;
        let lifted = self.transition(&approval.id, now, |approval| {
            (approval.status == Status::Denied && approval.lifted_at.is_none()).then(|| {
                approval.lifted_at = Some(now);
                Event::new("approval.lifted", "lifted").by(operator.name).note(operator.note)
            })
        });
        match lifted.await? {
            Transition::Made(approval) => Ok(approval),
            Transition::Declined(approval) => Err(DecisionError::NoDenial(approval.id)),
        }
    }

    /// Withdraws a pending request, or an approved one that is unused. Does nothing to any other.
    pub async fn withdraw(
        &self,
        id: &ApprovalId,
        reason: &str,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let withdrawn = self.transition(id, now, |approval| {
            approval.due_at()?;
            approval.status = Status::Cancelled;
            approval.note = Some(reason.into());
            Some(Event::new("approval.cancelled", "cancelled").note(Some(reason)))
        });
        withdrawn.await.map(drop)
    }
}

impl Operator<'_> {
    fn may_decide(&self, approval: &Approval) -> Result<(), DecisionError> {
        if self.name == approval.request.agent_id { Err(DecisionError::OwnRequest) } else { Ok(()) }
    }
}
