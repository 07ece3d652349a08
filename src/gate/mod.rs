//! The one decision path.

mod maintain;
mod undo;

use std::sync::Arc;

pub use undo::UndoFailure;

use crate::approval::Approvals;
use crate::catalog::Upstream;
use crate::policy::{SharedPolicy, SharedTokens};
use crate::recovery::Recovery;

pub struct Gate {
    pub upstream: Upstream,
    pub policy: SharedPolicy,
    pub tokens: SharedTokens,
    pub approvals: Arc<Approvals>,
    pub recovery: Recovery,
}

impl Gate {
    pub fn new(
        upstream: Upstream,
        policy: SharedPolicy,
        tokens: SharedTokens,
        approvals: Arc<Approvals>,
        recovery: Recovery,
    ) -> Self {
        Self { upstream, policy, tokens, approvals, recovery }
    }
}
