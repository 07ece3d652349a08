//! Housekeeping: expiry, claims in doubt, the snapshots that nothing needs, and retention.
//!
//! Nothing depends on its timing, since expiry is also applied on every read. Every
//! node does all of it; each task is harmless when done twice.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::broadcast::error::RecvError;

use crate::gate::Gate;
use crate::store::Execution;

type Chore = Result<(), Box<dyn std::error::Error + Send + Sync>>;

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const STRAYS_EVERY: Duration = Duration::from_secs(60);
/// The wait after a failure. It doubles from the first value up to the second.
const RETRY_AFTER: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));
const FORGET_EVERY: Duration = Duration::from_secs(3600);

impl Gate {
    /// Runs until dropped.
    pub async fn maintain(self: Arc<Self>, bypass: super::bypass::Settings) {
        let approvals = &self.approvals;
        tokio::join!(
            approvals.follow_suspensions(),
            self.follow_other_nodes(),
            repeat("settle a claim", SWEEP_EVERY, || self.settle_in_doubt()),
            self.watch_for_bypass(&bypass),
            repeat("expire requests", SWEEP_EVERY, || approvals.expire_due(Timestamp::now())),
            repeat("remove a snapshot", SWEEP_EVERY, || self.remove_unneeded_snapshots()),
            repeat("remove an old snapshot", SWEEP_EVERY, || self.remove_old_snapshots()),
            repeat("remove a row file", SWEEP_EVERY, || self.recovery.collect_garbage()),
            repeat("remove a stray snapshot", STRAYS_EVERY, || self.remove_strays()),
            repeat("remove a half-written file", STRAYS_EVERY, || self.recovery.remove_drafts()),
            repeat("apply retention", FORGET_EVERY, || approvals.forget_old(Timestamp::now())),
        );
    }

    /// What ran on another node may have been DDL.
    async fn follow_other_nodes(&self) {
        let mut changes = self.approvals.changes();
        loop {
            let change = match changes.recv().await {
                Ok(change) => change,
                Err(RecvError::Lagged(_)) => continue,
                Err(RecvError::Closed) => return,
            };
            let ran = matches!(&*change.entry.event, "execution.committed" | "undo.completed");
            if let Some(approval) = change.approval.as_ref().filter(|_| ran && !change.local) {
                let request = &approval.request;
                self.catalog_caches.invalidate(&request.server, &request.database);
            }
        }
    }

    /// Goes on to the other snapshots if one cannot be removed.
    async fn remove_unneeded_snapshots(&self) -> Chore {
        let mut result = Ok(());
        for id in self.approvals.unneeded_snapshots().await? {
            match self.recovery.remove(&id).await {
                Ok(()) => self.approvals.snapshot_removed(&id, Timestamp::now()).await?,
                Err(error) => result = Err(format!("{id}: {error}").into()),
            }
        }
        result
    }

    async fn remove_old_snapshots(&self) -> Chore {
        let mut result = Ok(());
        let old = self.approvals.past_retention(self.recovery.retention, Timestamp::now()).await?;
        for (approval, id) in old {
            // An undo that has begun may finish, and none begins meanwhile.
            let turn = self.approvals.lock_undo(&approval);
            if turn.is_none() || self.recovery.is_busy(&id) {
                continue;
            }
            match self.recovery.remove(&id).await {
                Ok(()) => self.approvals.retention_ended(&approval, Timestamp::now()).await?,
                Err(error) => result = Err(format!("{id}: {error}").into()),
            }
        }
        result
    }

    /// A crash or a disconnect can come between a snapshot and its request.
    async fn remove_strays(&self) -> Chore {
        let mut result = Ok(());
        for id in self.recovery.possible_strays(Timestamp::now()).await? {
            let approval = self.approvals.by_token(id.as_str(), Timestamp::now()).await?;
            let removed = match approval.filter(|approval| approval.snapshot() == Some(&id)) {
                _ if self.recovery.is_busy(&id) => continue,
                None => self.recovery.remove(&id).await,
                Some(ran) if matches!(ran.execution, Execution::Committed | Execution::Undone) => {
                    self.recovery.disown_if_replaced(&id).await
                }
                Some(_) => continue,
            };
            if let Err(error) = removed {
                result = Err(format!("{id}: {error}").into());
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
    let mut retry_after = RETRY_AFTER.0;
    loop {
        let pause = match chore().await.map_err(|error| tracing::error!("cannot {what}: {error}")) {
            Ok(()) => {
                retry_after = RETRY_AFTER.0;
                every
            }
            Err(()) => {
                let doubled = RETRY_AFTER.1.min(2 * retry_after);
                std::mem::replace(&mut retry_after, doubled)
            }
        };
        tokio::time::sleep(pause).await;
    }
}
