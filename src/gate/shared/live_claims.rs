//! The claims whose connection is still open, and so will see their outcome itself.

use std::sync::{Arc, Weak};

use dashmap::DashMap;

use crate::store::ApprovalId;

/// Held by the connection that made the claim.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LiveClaim(Arc<()>);

#[derive(Default)]
pub struct LiveClaims(DashMap<ApprovalId, Weak<()>>);

impl LiveClaims {
    pub fn add(&self, id: &ApprovalId) -> LiveClaim {
        let mut entry = self.0.entry(id.clone()).or_default();
        let live = entry.upgrade().unwrap_or_default();
        *entry = Arc::downgrade(&live);
        LiveClaim(live)
    }

    /// Forgets the claims that no connection holds any more.
    pub fn prune(&self) {
        self.0.retain(|_, live| live.strong_count() > 0);
    }

    pub fn contains(&self, id: &ApprovalId) -> bool {
        self.0.contains_key(id)
    }
}
