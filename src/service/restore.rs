//! Loading an approval's snapshot into the database where it was taken, beside the originals.

use jiff::Timestamp;

use super::undo::UndoFailure;
use crate::gate::Gate;
use crate::recovery::{Copied, CopyOptions, Progress};
use crate::store::{Approval, SnapshotId};

impl Gate {
    /// Makes copies for the token named `by`. Do not drop the future.
    pub async fn restore(
        &self,
        approval: &Approval,
        snapshot: &SnapshotId,
        wanted: &CopyOptions,
        by: &str,
        progress: &Progress,
    ) -> Result<Vec<Copied>, UndoFailure> {
        let mut session = self.connect_for(&approval.request).await?;
        self.approvals.restore_started(&approval.id, by, Timestamp::now()).await?;
        let copies = self.recovery.restore(&mut session, snapshot, wanted, progress).await;
        let outcome = copies.as_ref().map_err(ToString::to_string).map(|copies| {
            copies.iter().filter_map(|copied| copied.copy.as_deref()).collect::<Vec<_>>().join(", ")
        });
        let outcome = outcome.as_deref().map_err(String::as_str);
        if let Err(error) =
            self.approvals.restore_ended(&approval.id, by, outcome, Timestamp::now()).await
        {
            tracing::error!(
                "the end of a restore of {snapshot} is missing from the audit: {error}"
            );
        }
        Ok(copies?)
    }

    /// Proves a snapshot by a restore that is rolled back.
    pub async fn trial(
        &self,
        approval: &Approval,
        snapshot: &SnapshotId,
        progress: &Progress,
    ) -> Result<Vec<Copied>, UndoFailure> {
        let mut session = self.connect_for(&approval.request).await?;
        Ok(self.recovery.trial(&mut session, snapshot, progress).await?)
    }
}
