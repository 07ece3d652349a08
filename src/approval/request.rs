//! Files approval requests, finds them, and waits for their decisions.

use std::time::Duration;

use jiff::Timestamp;

use super::approvals::Approvals;
use super::grant::AutoApproval;
use super::transition::Event;
use crate::store::{
    Admission, Agent, Approval, Inserted, Request, Status, StoreError, random_code,
};
use crate::upstream::ServerIdentity;

pub enum Filed {
    New(Approval),
    /// Another connection filed the same statement first.
    Existing(Approval),
    /// The agent is at `max_pending_per_agent`.
    TooMany,
}

impl Approvals {
    /// Finds an approval by its ID or its snapshot's ID, expiring it first if it is due.
    pub async fn by_token(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        Ok(self.current(token, now).await?.filter(|approval| approval.code != token))
    }

    /// Finds an approval by anything that a person may type: its ID, its snapshot's ID or its short
    /// code, in any letter case. It searches only this workspace.
    pub async fn find(
        &self,
        workspace: &str,
        name: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        let is_id = name.contains('_');
        let key = if is_id { name.to_ascii_lowercase() } else { name.to_ascii_uppercase() };
        Ok(self.current(&key, now).await?.filter(|found| found.request.workspace == workspace))
    }

    /// The approval that currently applies to this statement: a denial that has not been lifted, a
    /// pending request, or an approved token that is unused and unexpired.
    pub async fn standing(
        &self,
        agent: &Agent,
        server: Option<&ServerIdentity>,
        database: &str,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        // Under `on_timeout = allow`, a request that has timed out may now be approved.
        if self.policy.load().allow_on_timeout {
            self.expire_due(now).await?;
        }
        self.store.standing(agent, server, database, fingerprint, now).await
    }

    /// Oldest first.
    pub async fn pending(
        &self,
        workspace: &str,
        now: Timestamp,
    ) -> Result<Vec<Approval>, StoreError> {
        self.store.pending(workspace, now).await
    }

    /// In all workspaces.
    pub async fn count_pending(&self, now: Timestamp) -> Result<u32, StoreError> {
        self.store.count_pending(None, now).await
    }

    pub async fn has_room(&self, agent: &Agent, now: Timestamp) -> Result<bool, StoreError> {
        let pending = self.store.count_pending(Some(agent), now).await?;
        Ok(pending < self.policy.load().max_pending_per_agent)
    }

    /// Stores a pending request, unless `standing` would find one or the agent has too many. The
    /// checks and the insert are atomic.
    pub async fn file(&self, request: Request, now: Timestamp) -> Result<Filed, StoreError> {
        let admission = Admission { now, max_pending: self.policy.load().max_pending_per_agent };
        let mut approval = Approval {
            two_approvers: self.policy.load().needs_two_approvers(request.risk_level),
            ..Approval::new(request, now, self.deadline(now))?
        };
        let event = Event::new("approval.requested", "pending");
        Ok(match self.insert(&mut approval, Some(admission), event).await? {
            Inserted::Stored => Filed::New(approval),
            Inserted::Standing(other) => Filed::Existing(*other),
            Inserted::NoRoom | Inserted::CodeTaken => Filed::TooMany,
        })
    }

    /// Stores a request that policy or an `AutoApproval` allowed, as already approved, so that the
    /// statement can be undone. `standing` never returns it, and a rollback cancels it.
    pub async fn file_allowed(
        &self,
        request: Request,
        auto_approval: Option<&AutoApproval>,
        now: Timestamp,
    ) -> Result<Approval, StoreError> {
        let note = auto_approval.map_or("allowed by policy".into(), AutoApproval::note);
        let mut approval = Approval {
            status: Status::Approved,
            automatic: true,
            decided_at: Some(now),
            note: Some(note.clone()),
            grant_id: auto_approval.and_then(AutoApproval::grant).map(|grant| grant.id.clone()),
            ceiling: auto_approval.map(AutoApproval::up_to),
            ..Approval::new(request, now, self.deadline(now))?
        };
        let event = Event::new("approval.granted", "approved").note(Some(&note));
        self.insert(&mut approval, None, event).await?;
        Ok(approval)
    }

    /// Inserts an approval, choosing a new short code for as long as the code is taken.
    pub(super) async fn insert(
        &self,
        approval: &mut Approval,
        admission: Option<Admission>,
        event: Event<'_>,
    ) -> Result<Inserted, StoreError> {
        loop {
            let event = event.pack(approval, &self.audit, approval.created_at)?;
            match self.store.insert(approval, admission, event).await? {
                Inserted::CodeTaken => approval.code = random_code()?,
                inserted => return Ok(inserted),
            }
        }
    }

    /// Waits until the request is decided, cancelled or expired. It is cancel-safe. Store errors
    /// are retried until the request's deadline. Since it waits, it reads the clock itself.
    pub async fn decided(&self, pending: &Approval) -> Result<Approval, StoreError> {
        const RETRY_AFTER: Duration = Duration::from_secs(1);
        let (id, mut changes) = (&pending.id, self.store.changes());
        loop {
            let now = Timestamp::now();
            let left = match self.get(id, now).await {
                Ok(approval) if approval.status != Status::Pending => return Ok(approval),
                Ok(approval) => now.duration_until(approval.expires_at).unsigned_abs(),
                Err(_) if now < pending.expires_at => RETRY_AFTER,
                Err(error) => return Err(error),
            };
            let concerns_it = async {
                while changes
                    .recv()
                    .await
                    .is_ok_and(|change| change.entry.approval_id != id.as_str())
                {}
            };
            // Check again after an event for this request, a lagged channel or the deadline.
            let _ = tokio::time::timeout(left, concerns_it).await;
        }
    }

    /// Expires the requests and tokens whose time has come.
    pub async fn expire_due(&self, now: Timestamp) -> Result<(), StoreError> {
        for id in self.store.due(now).await? {
            self.current(id.as_str(), now).await?;
        }
        Ok(())
    }
}
