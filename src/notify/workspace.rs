//! A provider's access to approvals, restricted to its own workspace.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use jiff::Timestamp;
use tokio::sync::broadcast;

use crate::approval::{Approvals, DecisionError, Operator, Terms, Verdict};
use crate::risk::RiskLevel;
use crate::store::{Approval, ApprovalId, Change, StoreError};

pub type Changes = broadcast::Receiver<Arc<Change>>;

/// Which requests a provider reports, and the dashboard that it links to.
pub struct Subscription {
    pub workspace: String,
    pub min_level: RiskLevel,
    /// The dashboard's base URL, without `/ui`.
    pub dashboard: Option<String>,
}

pub struct WorkspaceApprovals {
    pub approvals: Arc<Approvals>,
    pub subscription: Subscription,
    /// Randomly keyed, since a content hash leaves pghold and covers SQL that may hold a secret.
    hasher: RandomState,
}

impl WorkspaceApprovals {
    pub fn new(approvals: Arc<Approvals>, subscription: Subscription) -> Self {
        Self { approvals, subscription, hasher: RandomState::new() }
    }

    /// Whether this provider reports the change. Each node reports only the changes made on it.
    pub fn announces(&self, change: &Change) -> bool {
        change.local
            && change.entry.workspace == self.subscription.workspace
            && change.approval.as_ref().is_none_or(|approval| self.covers(approval))
    }

    fn covers(&self, approval: &Approval) -> bool {
        !approval.automatic && approval.asked_level() >= self.subscription.min_level
    }

    /// The requests that were pending before this provider started, oldest first.
    pub async fn backlog(&self) -> Vec<Approval> {
        let pending = self.approvals.pending(&self.subscription.workspace, Timestamp::now()).await;
        let pending = pending.inspect_err(|e| tracing::warn!("cannot list the requests: {e}"));
        pending.into_iter().flatten().filter(|approval| self.covers(approval)).collect()
    }

    /// The approvals as they are now, in the same order.
    pub async fn load(&self, ids: &[ApprovalId]) -> Result<Vec<Approval>, StoreError> {
        let mut found = Vec::new();
        for id in ids {
            let approval =
                self.approvals.find(&self.subscription.workspace, id.as_str(), Timestamp::now());
            found.push(approval.await?.ok_or_else(|| StoreError(format!("{id} is gone")))?);
        }
        Ok(found)
    }

    /// A hash of the SQL that would run if these were approved. A decision carries the hash of what
    /// was shown, so it cannot apply to a statement that has been edited since.
    pub fn content_hash<'a>(&self, approvals: impl IntoIterator<Item = &'a Approval>) -> u64 {
        let content = |a: &'a Approval| (&a.id, &a.request.sql);
        self.hasher.hash_one(approvals.into_iter().map(content).collect::<Vec<_>>())
    }

    /// Approves or denies a request. An approval applies only to the text in `shown`, in case an
    /// edit races with it.
    pub async fn decide(
        &self,
        shown: &Approval,
        verdict: Verdict,
        operator: Operator<'_>,
    ) -> Result<Approval, DecisionError> {
        let terms = Terms { seen_edit: Some(&shown.request.sql), ..Terms::default() };
        match verdict {
            Verdict::Approve => {
                self.approvals.approve(shown, terms, operator, Timestamp::now()).await
            }
            Verdict::Deny => {
                self.approvals.decide(shown, verdict, operator, Timestamp::now()).await
            }
        }
    }

    /// The request's page on the dashboard.
    pub fn link(&self, id: &ApprovalId) -> Option<String> {
        self.subscription.dashboard.as_ref().map(|root| format!("{root}/ui#/approvals/{id}"))
    }
}
