//! Approving, denying and withdrawing requests.
//!
//! A request is decided once, and never by the agent that made it. An operator approves one exact
//! text, so editing the statement discards earlier operators' approvals.

use jiff::Timestamp;

use super::approvals::Approvals;
use super::transition::{Event, Transition};
use crate::store::{
    Approval, ApprovalId, Batch, Endorsement, Extent, Original, Request, Status, StoreError, Stored,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Approve,
    Deny,
}

/// The operator who is deciding, and their note.
#[derive(Clone, Copy)]
pub struct Operator<'a> {
    /// The name of their token.
    pub name: &'a str,
    /// The name that they typed.
    pub approver: Option<&'a str>,
    pub note: Option<&'a str>,
}

/// The options that an operator can add to an approval.
#[derive(Clone, Copy, Default)]
pub struct Terms<'a> {
    /// A statement to run in place of the agent's.
    pub edit: Option<&'a Request>,
    /// If another operator edited the statement: the edited text, as this operator saw it.
    pub seen_edit: Option<&'a str>,
    pub grant: Option<Extent>,
    /// Approve the number of rows shown, rather than those specific rows.
    pub by_count: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum DecisionError {
    #[error("an agent cannot decide its own request; use another token")]
    OwnRequest,
    #[error("{} is already {}", .0.id, .0.status.name())]
    AlreadyDecided(Box<Approval>),
    #[error("{0} has no standing denial to lift")]
    NoDenial(ApprovalId),
    #[error("policy requires a reason for a denial; the agent is told it")]
    ReasonRequired,
    #[error("{0} has approved this already, and policy requires a second, different approver")]
    AlreadyEndorsed(String),
    #[error("another approver has edited {0}; read its modified_sql, and send that text to agree")]
    Edited(ApprovalId),
    #[error("no grant can be made for the shape of {0}; approve it without `always`")]
    NoShape(ApprovalId),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Approvals {
    /// Decides a pending request. If decisions race, one succeeds. If policy requires two
    /// approvers, the first approval leaves the request pending.
    pub async fn decide(
        &self,
        approval: &Approval,
        verdict: Verdict,
        operator: Operator<'_>,
        now: Timestamp,
    ) -> Result<Approval, DecisionError> {
        let terms = (verdict == Verdict::Approve).then(Terms::default);
        self.record_decision(&approval.id, terms, operator, now).await
    }

    pub async fn approve(
        &self,
        approval: &Approval,
        terms: Terms<'_>,
        operator: Operator<'_>,
        now: Timestamp,
    ) -> Result<Approval, DecisionError> {
        self.record_decision(&approval.id, Some(terms), operator, now).await
    }

    /// Approves on `terms`, or denies if there are none.
    async fn record_decision(
        &self,
        id: &ApprovalId,
        terms: Option<Terms<'_>>,
        operator: Operator<'_>,
        now: Timestamp,
    ) -> Result<Approval, DecisionError> {
        loop {
            let (mut approval, mut batch) = (self.get(id, now).await?, Batch::default());
            operator.may_decide(&approval)?;
            if approval.status != Status::Pending {
                return Err(DecisionError::AlreadyDecided(approval.into()));
            }
            let events = match terms {
                Some(terms) => self.endorse(&mut approval, terms, operator, &mut batch, now)?,
                None => vec![self.deny(&mut approval, operator)?],
            };
            if approval.status != Status::Pending {
                approval.decided_by = Some(operator.name.into());
                approval.approver = operator.approver.map(Into::into);
                approval.decided_at = Some(now);
                approval.note = operator.note.map(Into::into);
                batch.documents.push(self.history_with(&approval, now).await?);
            }
            for event in events {
                batch.events.push(event.by(operator.name).note(operator.note).pack(
                    &approval,
                    &self.audit,
                    now,
                )?);
            }
            approval.revision += 1;
            batch.approval = Some(approval.clone());
            if self.store.save(batch).await? {
                return Ok(approval);
            }
        }
    }

    fn deny(
        &self,
        approval: &mut Approval,
        operator: Operator<'_>,
    ) -> Result<Event<'static>, DecisionError> {
        let unexplained = operator.note.is_none_or(|note| note.trim().is_empty());
        if unexplained && self.policy.load().require_denial_reason {
            return Err(DecisionError::ReasonRequired);
        }
        approval.status = Status::Denied;
        Ok(Event::new("approval.denied", "denied"))
    }

    fn endorse(
        &self,
        approval: &mut Approval,
        terms: Terms<'_>,
        operator: Operator<'_>,
        batch: &mut Batch,
        now: Timestamp,
    ) -> Result<Vec<Event<'static>>, DecisionError> {
        let mut events = Vec::new();
        if let Some(edit) = terms.edit {
            let snapshot_id = approval.request.preview().cloned();
            let Request { sql, operation, risk_level, .. } =
                std::mem::replace(&mut approval.request, edit.clone());
            approval.original.get_or_insert(Original { sql, operation, risk_level, snapshot_id });
            approval.endorsements.clear();
            events.push(Event::new("approval.modified", "modified"));
        } else if approval.original.is_some() && terms.seen_edit != Some(&approval.request.sql) {
            return Err(DecisionError::Edited(approval.id.clone()));
        }
        if terms.grant == Some(Extent::Statement)
            && (approval.original.is_some() || approval.request.shape.is_empty())
        {
            return Err(DecisionError::NoShape(approval.id.clone()));
        }
        let policy = self.policy.load();
        approval.two_approvers = [approval.asked_level(), approval.request.risk_level]
            .into_iter()
            .any(|level| policy.needs_two_approvers(level));
        if approval.endorsements.iter().any(|earlier| earlier.name == operator.name) {
            if approval.two_approvers {
                return Err(DecisionError::AlreadyEndorsed(operator.name.into()));
            }
            approval.endorsements.clear();
        }
        approval.endorsements.push(Endorsement {
            name: operator.name.into(),
            approver: operator.approver.map(Into::into),
            at: now,
            note: operator.note.map(Into::into),
            grant: terms.grant,
            by_count: terms.by_count,
        });
        if approval.two_approvers && approval.endorsements.len() < 2 {
            events.push(Event::new("approval.endorsed", "pending"));
            return Ok(events);
        }
        (approval.status, approval.expires_at) = (Status::Approved, self.deadline(now));
        events.push(Event::new("approval.granted", "approved"));
        if approval.is_by_count() {
            events.push(Event::new("approval.by_count", "approved"));
        }
        if let Some(grant) = super::grant::agreed_grant(approval, now)? {
            approval.grant_id = Some(grant.id.clone());
            batch.documents.push(Stored::new(grant).document()?);
            events.push(Event::new("grant.created", "granted"));
        }
        Ok(events)
    }

    /// Lifts a denial, so that the agent may ask again. It does not approve the statement.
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
            Transition::Applied(approval) => Ok(approval),
            Transition::NotApplicable(approval) => Err(DecisionError::NoDenial(approval.id)),
        }
    }

    /// Withdraws a request that is pending, or approved but unused. Otherwise does nothing.
    pub async fn withdraw(
        &self,
        id: &ApprovalId,
        reason: &str,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        self.transition(id, now, |approval| cancel(approval, Some(reason))).await.map(drop)
    }

    /// Like `withdraw`, but records who did it and fails if it is too late. A grant that was
    /// created with the approval is revoked in the same transaction.
    pub async fn cancel(
        &self,
        id: &ApprovalId,
        by: &str,
        reason: Option<&str>,
        now: Timestamp,
    ) -> Result<Approval, DecisionError> {
        loop {
            let mut approval = self.get(id, now).await?;
            let Some(event) = cancel(&mut approval, reason) else {
                return Err(DecisionError::AlreadyDecided(approval.into()));
            };
            let mut batch = self.revocation_with(&approval, by, now).await?;
            batch.events.insert(0, event.by(by).pack(&approval, &self.audit, now)?);
            approval.revision += 1;
            batch.approval = Some(approval.clone());
            if self.store.save(batch).await? {
                return Ok(approval);
            }
        }
    }
}

fn cancel<'a>(approval: &mut Approval, reason: Option<&'a str>) -> Option<Event<'a>> {
    approval.due_at()?;
    approval.status = Status::Cancelled;
    approval.note = reason.map(Into::into);
    Some(Event::new("approval.cancelled", "cancelled").note(reason))
}

impl Operator<'_> {
    pub fn may_decide(&self, approval: &Approval) -> Result<(), DecisionError> {
        if self.name == approval.request.agent_id { Err(DecisionError::OwnRequest) } else { Ok(()) }
    }
}
