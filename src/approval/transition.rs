//! How an approval changes state: read it, apply expiry, apply the change, and store the result
//! only if nobody else changed it meanwhile.

use jiff::Timestamp;

use super::approvals::Approvals;
use super::audit;
use super::audit::AuditLog;
use crate::risk::RiskLevel;
use crate::store::{Approval, ApprovalId, Batch, Entry, Pack, Status, StoreError};

/// What the audit trail says about a change.
#[derive(Clone, Copy)]
pub(super) struct Event<'a> {
    name: &'static str,
    status: &'static str,
    actor: &'a str,
    note: &'a str,
}

impl<'a> Event<'a> {
    pub fn new(name: &'static str, status: &'static str) -> Self {
        Self { name, status, actor: "", note: "" }
    }

    pub fn by(self, actor: &'a str) -> Self {
        Self { actor, ..self }
    }

    pub fn note(self, note: Option<&'a str>) -> Self {
        Self { note: note.unwrap_or_default(), ..self }
    }

    pub fn pack(
        self,
        approval: &Approval,
        audit: &AuditLog,
        at: Timestamp,
    ) -> Result<Pack, StoreError> {
        let request = &approval.request;
        let sql = audit::clip(&request.sql, audit::MAX_SQL_BYTES);
        let (redactor, truncated) = (audit.redactor(), sql.len() < request.sql.len());
        let mut redacted = redactor.statement(sql, truncated);
        redacted.bind(&request.parameters);
        Pack::single(&Entry {
            at,
            workspace: request.workspace.as_str().into(),
            agent_id: request.agent_id.as_str().into(),
            event: self.name.into(),
            status: self.status.into(),
            operation: request.operation.as_str().into(),
            risk_level: Some(request.risk_level),
            database: request.database.as_str().into(),
            note: redacted.mask_repeats(self.note),
            sql: redacted.sql,
            truncated,
            approval_id: approval.id.as_str().into(),
            actor: self.actor.into(),
            ..Entry::default()
        })
    }

    /// Packs an event that has no approval. `agent_id` is empty if it concerns the whole workspace.
    pub fn about(self, workspace: &str, agent_id: &str, at: Timestamp) -> Result<Pack, StoreError> {
        Pack::single(&Entry {
            at,
            workspace: workspace.into(),
            agent_id: agent_id.into(),
            event: self.name.into(),
            status: self.status.into(),
            actor: self.actor.into(),
            note: self.note.into(),
            ..Entry::default()
        })
    }
}

/// The approval after an attempted transition.
pub(super) enum Transition {
    Applied(Approval),
    /// The rule did not apply.
    NotApplicable(Approval),
}

impl Transition {
    pub fn approval(self) -> Approval {
        let (Self::Applied(approval) | Self::NotApplicable(approval)) = self;
        approval
    }
}

impl Approvals {
    /// Applies `rule`, which either changes the approval and returns the event, or leaves it alone
    /// and returns `None`. The rule is run again if the save loses a race.
    pub(super) async fn transition<'a>(
        &self,
        id: &ApprovalId,
        now: Timestamp,
        rule: impl Fn(&mut Approval) -> Option<Event<'a>>,
    ) -> Result<Transition, StoreError> {
        loop {
            let mut approval = self.get(id, now).await?;
            let Some(event) = rule(&mut approval) else {
                return Ok(Transition::NotApplicable(approval));
            };
            if self.save(&mut approval, event, now).await? {
                return Ok(Transition::Applied(approval));
            }
        }
    }

    /// An approval that is known to exist, with expiry applied.
    pub async fn get(&self, id: &ApprovalId, now: Timestamp) -> Result<Approval, StoreError> {
        let found = self.current(id.as_str(), now).await?;
        found.ok_or_else(|| StoreError(format!("{id} is not in the store")))
    }

    /// Reads an approval, and times it out first if it is due.
    pub(super) async fn current(
        &self,
        key: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        loop {
            let Some(mut approval) = self.store.find(key).await? else { return Ok(None) };
            if approval.due_at().is_none_or(|due| now < due) {
                return Ok(Some(approval));
            }
            let event = self.time_out(&mut approval);
            self.save(&mut approval, event, now).await?;
        }
    }

    fn time_out(&self, approval: &mut Approval) -> Event<'static> {
        const ALLOWED: &str = "nobody decided in time, and on_timeout is allow";
        let (policy, request) = (self.policy.load(), &approval.request);
        let note = match approval.status {
            Status::Pending
                if policy.allow_on_timeout
                    && request.risk_level <= RiskLevel::High
                    && request.preview().is_none()
                    && approval.original.is_none()
                    && !policy.needs_two_approvers(request.risk_level) =>
            {
                // The token's life starts at the deadline, so that downtime cannot revive an old
                // request.
                let due = approval.expires_at;
                (approval.status, approval.expires_at) = (Status::Approved, self.deadline(due));
                (approval.decided_at, approval.note) = (Some(due), Some(ALLOWED.into()));
                return Event::new("approval.timeout", "approved").note(Some(ALLOWED));
            }
            Status::Pending => "nobody decided in time",
            _ => "the token was not used in time",
        };
        approval.status = Status::Expired;
        Event::new("approval.timeout", "expired").note(Some(note))
    }

    async fn save(
        &self,
        approval: &mut Approval,
        event: Event<'_>,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        approval.revision += 1;
        let events = vec![event.pack(approval, &self.audit, now)?];
        self.store
            .save(Batch { approval: Some(approval.clone()), events, ..Batch::default() })
            .await
    }
}
