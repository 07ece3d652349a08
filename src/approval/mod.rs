//! The life of an approval, strikes and quarantine, and the audit trail.
//!
//! Time is passed in. Whatever a method acknowledges is already durable.

use std::time::Duration;

use jiff::Timestamp;

use crate::risk::RiskLevel;
use crate::store::{Approval, ApprovalId, Request, StoreError};

/// Who sent a statement. The ID comes from a credential.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Agent {
    pub id: String,
    pub workspace: String,
}

pub struct Approvals {}

pub enum Filed {
    New(Approval),
    /// Another connection filed the same statement first.
    Existing(Approval),
    /// The agent is at `max_pending_per_agent`.
    TooMany,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    RolledBack,
}

impl Approvals {
    /// Finds an approval by its ID or its snapshot's, with expiry applied.
    pub async fn by_token(
        &self,
        token: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        todo!()
    }
    /// The approval that speaks for this statement now: a standing denial, a
    /// pending request, or an approved token that is unused and unexpired.
    pub async fn standing(
        &self,
        agent: &Agent,
        database: &str,
        fingerprint: &str,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        todo!()
    }
    pub async fn has_room(&self, agent: &Agent, now: Timestamp) -> Result<bool, StoreError> {
        todo!()
    }
    /// Stores a pending request, unless one is `standing` or there is no room; atomically.
    pub async fn file(&self, request: Request, now: Timestamp) -> Result<Filed, StoreError> {
        todo!()
    }
    /// Returns once the request is decided, cancelled or expired. Safe to drop.
    pub async fn decided(&self, id: &ApprovalId) -> Result<Approval, StoreError> {
        todo!()
    }
    /// Withdraws a pending request, or an approved one that is unused. Does nothing to any other.
    pub async fn withdraw(
        &self,
        id: &ApprovalId,
        reason: &str,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        todo!()
    }
    /// Moves an approved, unexpired, unused token to `Claimed`. Of racing
    /// claims one gets `true`. `xid` is the `pg_current_xact_id()` it runs in.
    pub async fn claim(
        &self,
        id: &ApprovalId,
        xid: Option<u64>,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        todo!()
    }
    /// Ends a claim: a commit spends the token and a rollback frees it.
    pub async fn settle(
        &self,
        id: &ApprovalId,
        outcome: Outcome,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        todo!()
    }
    /// Stores a request that policy allowed, as already approved, so that its snapshot can be undone.
    pub async fn file_allowed(
        &self,
        request: Request,
        now: Timestamp,
    ) -> Result<Approval, StoreError> {
        todo!()
    }
    /// Counts a strike. Gives the end of the quarantine if this one began it.
    /// The quarantine takes effect in memory even if the store fails.
    pub async fn strike(
        &self,
        agent: &Agent,
        now: Timestamp,
    ) -> Result<Option<Timestamp>, StoreError> {
        todo!()
    }
    /// On the hot path: no I/O, no allocation, and one atomic load while nobody is quarantined.
    pub fn quarantined_until(&self, agent: &Agent, now: Timestamp) -> Option<Timestamp> {
        todo!()
    }
    pub fn audit(&self) -> &AuditLog {
        todo!()
    }
}

pub struct AuditLog {}

impl AuditLog {
    /// On the hot path: copies the record into a bounded buffer, which another
    /// thread writes in batches. No I/O and no allocation.
    pub fn statement(&self, record: &StatementRecord<'_>) {
        todo!()
    }
}

pub struct StatementRecord<'a> {
    pub at: Timestamp,
    pub agent: &'a Agent,
    pub database: &'a str,
    pub sql: &'a str,
    pub operation: &'static str,
    pub risk_level: RiskLevel,
    /// `executed`, `failed`, or a refusal's status such as `approval_required`.
    pub status: &'static str,
    /// Under `observe`, the status that enforcement would have given.
    pub observed: Option<&'static str>,
    pub duration: Duration,
    pub error: Option<&'a str>,
    pub approval_id: Option<&'a ApprovalId>,
}
