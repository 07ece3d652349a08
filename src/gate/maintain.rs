//! Housekeeping: expiry, the snapshots that nothing needs, and retention.
//!
//! No promise waits on it, since expiry is also applied on every read.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::Gate;

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(30);
const FORGET_EVERY: Duration = Duration::from_secs(3600);

impl Gate {
    /// Runs until dropped.
    pub async fn maintain(self: Arc<Self>) {
        let approvals = &self.approvals;
        tokio::join!(
            repeat("expire requests", SWEEP_EVERY, || approvals.expire_due(Timestamp::now())),
            repeat("remove a snapshot", SWEEP_EVERY, || self.remove_unneeded_snapshots()),
            repeat("apply retention", FORGET_EVERY, || approvals.forget_old(Timestamp::now())),
        );
    }

    /// One snapshot that cannot be removed does not keep the others.
    async fn remove_unneeded_snapshots(
        &self,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let mut result = Ok(());
        for id in self.approvals.unneeded_snapshots().await? {
            match self.recovery.remove(&id).await {
                Ok(()) => self.approvals.snapshot_removed(&id, Timestamp::now()).await?,
                Err(error) => result = Err(format!("{id}: {error}").into()),
            }
        }
        result
    }
}

async fn repeat<E: std::fmt::Display, F: Future<Output = Result<(), E>>>(
    what: &str,
    every: Duration,
    chore: impl Fn() -> F,
) {
    loop {
        let done = chore().await.map_err(|error| tracing::error!("cannot {what}: {error}"));
        tokio::time::sleep(if done.is_ok() { every } else { RETRY_AFTER }).await;
    }
}
