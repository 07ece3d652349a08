//! Runs an undo from BEGIN to COMMIT: records the attempt, then reverses each step, last first.

use super::attempts::{self, AttemptFile};
use super::error::UndoError;
use super::options::UndoOptions;
use super::put_rows_back::{self, Relaxed};
use super::report::{Restored, UndoReport, Undoing};
use super::safety_snapshot::SafetySnapshot;
use super::transaction::{BEGIN, UndoTransaction};
use super::{advance_sequences, drop_created, recreate_objects, save_overwritten};
use crate::recovery::contents;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::{Manifest, SnapshotStep, State};
use crate::recovery::format::tables::Sequence;
use crate::recovery::handle::Recovery;
use crate::recovery::progress::{Activity, Progress};
use crate::recovery::session::wal_position::WalPosition;
use crate::recovery::storage::folder::Folder;
use crate::recovery::transaction_status::TransactionStatus;
use crate::store::SnapshotId;
use crate::upstream::OwnSession;

/// An undo that has done its work, in a transaction that is still open.
#[must_use = "it must be committed or rolled back"]
pub struct PreparedUndo {
    pub report: UndoReport,
    /// The transaction's ID; `None` in a dry run.
    pub xid: Option<u64>,
    attempts: Vec<(Folder, AttemptFile)>,
    positions: Vec<Sequence>,
}

impl Recovery {
    /// Undoes these snapshots in this order, but does not commit. What the undo overwrites is
    /// saved as the snapshot `safety`, which the caller must remove if the undo does not
    /// commit. A snapshot is undone at most once.
    pub async fn prepare_undo(
        &self,
        session: &mut OwnSession,
        ids: &[SnapshotId],
        options: UndoOptions,
        safety: Option<&SnapshotId>,
        progress: &Progress,
    ) -> Result<PreparedUndo, UndoError> {
        let mut snapshots = Vec::new();
        for id in ids {
            let folder = self.folder(id);
            let manifest = folder.manifest().await?;
            snapshots.push((folder, manifest));
        }
        let Some((first, _)) = snapshots.first() else {
            return Err(nothing_to_undo("no snapshot was named"));
        };
        contents::verify(&snapshots, progress).await?;
        let files = snapshots.iter().flat_map(|(_, manifest)| manifest.files());
        progress.begin(Activity::Restoring, files.map(|file| file.rows).sum());

        session.client.batch_execute(BEGIN).await?;
        let mut prepared = PreparedUndo {
            report: UndoReport::default(),
            xid: None,
            attempts: Vec::new(),
            positions: Vec::new(),
        };
        let worked = async {
            let mut undo = UndoTransaction::begin(session, first, options, progress).await?;
            prepared.record_attempts(&mut undo, &snapshots).await?;
            if let Some(id) = safety {
                undo.safety = Some(SafetySnapshot::new(self, id).await?);
            }
            prepared.apply(&mut undo, &snapshots).await
        };
        if let Err(error) = worked.await {
            // The first error is the one to report.
            let _ = prepared.roll_back(session).await;
            return Err(error);
        }
        progress.finish();
        Ok(prepared)
    }

    /// Whether an undo of this snapshot has committed, even one that a crash left unrecorded.
    pub async fn is_undone(
        &self,
        session: &mut OwnSession,
        id: &SnapshotId,
    ) -> Result<bool, RecoveryError> {
        session.client.batch_execute(BEGIN).await?;
        let last = attempts::last(session, &self.folder(id)).await;
        session.client.batch_execute("ROLLBACK").await?;
        Ok(last?.0 == TransactionStatus::Committed)
    }
}

impl PreparedUndo {
    async fn record_attempts(
        &mut self,
        undo: &mut UndoTransaction<'_>,
        snapshots: &[(Folder, Manifest)],
    ) -> Result<(), RecoveryError> {
        if !undo.options.dry_run {
            self.xid = Some(attempts::transaction(undo.session).await?);
        }
        for (folder, _) in snapshots {
            let next = AttemptFile::next(undo.session, folder).await?;
            if let Some(xid) = self.xid {
                self.attempts.push((folder.clone(), next.take(xid, folder).await?));
            }
        }
        Ok(())
    }

    async fn apply<'a>(
        &mut self,
        undo: &mut UndoTransaction<'a>,
        snapshots: &'a [(Folder, Manifest)],
    ) -> Result<(), UndoError> {
        let (mut relaxed, mut idle) = (Relaxed::default(), true);
        for (folder, manifest) in snapshots {
            undo.folder = folder;
            let mut changes = Vec::new();
            let ran = manifest.state == State::Recorded;
            self.report.notes.extend((!ran).then(|| "the statement has not run".into()));
            for step in manifest.steps.iter().rev().filter(|_| ran) {
                if !took_effect(undo, step).await? {
                    self.report.notes.push(format!("{} was rolled back", step.operation));
                    continue;
                }
                self.report.notes.extend(step.notes.iter().chain(&step.cautions).cloned());
                if !step.is_empty() {
                    let restored = self.undo_step(undo, step, &mut relaxed).await?;
                    changes.extend(restored.iter().map(|one| Undoing::of(one, step)));
                    self.report.tables.extend(restored);
                    self.report.notes.append(&mut undo.notes);
                    self.report.notes.retain(|note| !undo.stale_notes.contains(note));
                    idle = false;
                }
            }
            self.report.changes.push(changes);
        }
        if idle {
            let notes = self.report.notes.join("; ");
            return Err(nothing_to_undo(if notes.is_empty() { "no row changed" } else { &notes }));
        }
        relaxed.enforce_again(undo).await?;
        undo.validate(true).await?;
        self.report.notes.extend(undo.warnings.iter().cloned());
        self.report.warnings.append(&mut undo.warnings);
        undo.refuse_deferred_triggers().await?;
        if let Some(safety) = undo.safety.take() {
            safety.publish(self.xid).await?;
        }
        Ok(())
    }

    async fn undo_step(
        &mut self,
        undo: &mut UndoTransaction<'_>,
        step: &SnapshotStep,
        relaxed: &mut Relaxed,
    ) -> Result<Vec<Restored>, UndoError> {
        let (restored, dropped);
        undo.start_step(step);
        if step.dropped.is_empty() {
            restored = put_rows_back::revert_and_stay_relaxed(undo, step, relaxed).await?;
            dropped = Vec::new();
            save_overwritten::after(undo, step, None, &[]).await?;
        } else {
            relaxed.enforce_again(undo).await?;
            undo.validate(true).await?;
            let before = save_overwritten::before(undo, step).await?;
            dropped = drop_created::remove(undo, step).await?;
            restored = recreate_objects::recreate(undo, step).await?;
            save_overwritten::after(undo, step, before, &dropped).await?;
        }
        self.positions.extend(step.sequences.iter().cloned().chain(dropped));
        Ok(restored)
    }

    /// Commits, unless this is a dry run.
    pub async fn finish(mut self, session: &mut OwnSession) -> Result<UndoReport, UndoError> {
        if self.xid.is_none() {
            return self.roll_back(session).await;
        }
        if let Err(error) = self.ready(session).await {
            let _ = self.roll_back(session).await;
            return Err(error.into());
        }
        self.end(session, "COMMIT", TransactionStatus::Committed).await
    }

    async fn ready(&mut self, session: &mut OwnSession) -> Result<(), RecoveryError> {
        let wal = WalPosition::take(session).await?;
        for (folder, attempt) in &mut self.attempts {
            attempt.ready(folder, wal).await?;
        }
        // Last, because a rollback does not undo setval.
        advance_sequences::advance(session, &self.positions).await
    }

    pub async fn roll_back(self, session: &mut OwnSession) -> Result<UndoReport, UndoError> {
        self.end(session, "ROLLBACK", TransactionStatus::Aborted).await
    }

    async fn end(
        self,
        session: &mut OwnSession,
        command: &str,
        outcome: TransactionStatus,
    ) -> Result<UndoReport, UndoError> {
        // If this fails the outcome is unknown. The attempts stay open, and the next reader
        // asks Postgres.
        session.client.batch_execute(command).await?;
        for (folder, attempt) in self.attempts {
            attempt.record_outcome(&folder, outcome).await;
        }
        Ok(self.report)
    }
}

fn nothing_to_undo(why: &str) -> UndoError {
    UndoError::Nothing(why.to_owned())
}

async fn took_effect(
    undo: &mut UndoTransaction<'_>,
    step: &SnapshotStep,
) -> Result<bool, RecoveryError> {
    let refuse = |why: String| Err(RecoveryError::Unsupported(why));
    if undo.database != step.database {
        return refuse(format!(
            "the snapshot is of database {}, not {}",
            step.database, undo.database
        ));
    }
    let Some(transaction) = &step.transaction else { return Ok(true) };
    match attempts::outcome(undo.session, transaction, step.wal).await? {
        TransactionStatus::Open => {
            refuse(format!("the transaction of this {} is still open", step.operation))
        }
        outcome => Ok(outcome == TransactionStatus::Committed),
    }
}
