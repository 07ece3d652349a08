//! The `Approvals` type: its state and how it starts.

use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::broadcast;

use super::audit::{AuditLimits, AuditLog};
use super::suspension_cache::SuspensionCache;
use super::time::after;
use crate::policy::SharedPolicy;
use crate::store::{Approval, ApprovalId, Change, Search, Store, StoreError};

/// The approvals, grants and suspensions in one store. Each sibling file adds the methods for one job.
pub struct Approvals {
    pub(super) store: Arc<dyn Store>,
    pub(super) policy: SharedPolicy,
    pub(super) audit: AuditLog,
    pub(super) suspensions: SuspensionCache,
    pub(super) undoing: dashmap::DashSet<ApprovalId>,
}

impl Approvals {
    /// Loads the suspensions from the store, and starts the audit writer on the current runtime.
    pub async fn on(
        store: Arc<dyn Store>,
        policy: SharedPolicy,
        limits: AuditLimits,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            suspensions: SuspensionCache::new(store.records(Search::default().at(now)).await?),
            audit: AuditLog::start(Arc::clone(&store), policy.clone(), limits),
            undoing: dashmap::DashSet::new(),
            store,
            policy,
        })
    }

    pub fn audit(&self) -> &AuditLog {
        &self.audit
    }

    /// Subscribes to events. Each is delivered once it is durable.
    pub fn changes(&self) -> broadcast::Receiver<Arc<Change>> {
        self.store.changes()
    }

    /// This node's name among those that share the store.
    pub fn node(&self) -> &str {
        self.store.node()
    }

    pub async fn is_running(&self, node: &str) -> Result<bool, StoreError> {
        self.store.is_running(node).await
    }

    /// A copy that is safe to send outside pghold: secrets are masked and sample rows removed.
    pub fn redacted(&self, approval: &Approval) -> Approval {
        self.audit.redactor().approval(approval)
    }

    /// When a request or token that is created `now` expires.
    pub(super) fn deadline(&self, now: Timestamp) -> Timestamp {
        after(now, self.policy.load().approval_timeout)
    }
}
