//! Undo: the steps of one or more snapshots, last first, in one transaction.
//!
//! It needs the rights of the tables' owners and no more. Whatever it switches
//! off to do its work is back on before the commit.

mod carry;
mod claim;
mod copy;
mod define;
mod difference;
mod error;
mod failure;
mod keys;
mod lift;
mod recreate;
mod remove;
mod report;
mod revert;
mod safety;
mod sequences;
mod suspend;
mod work;

use self::claim::Claim;
pub use self::copy::{Copied, Wanted};
pub use self::error::{Conflict, Rejection, UndoError};
pub use self::report::Undoing;
use self::revert::Loosened;
use self::safety::Safety;
use self::work::Work;
use super::ending::{Ending, Mark};
use super::manifest::{Manifest, Sequence, State, Step};
use super::progress::{Activity, Progress};
use super::storage::Folder;
use super::{Recovery, RecoveryError, Restored, UndoOptions, UndoReport, contents};
use crate::store::SnapshotId;
use crate::upstream::OwnSession;

const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE";

/// An undo that has done its work, in a transaction that is still open.
#[must_use = "it must be committed or rolled back"]
pub struct Prepared {
    pub report: UndoReport,
    /// The transaction's ID; `None` in a dry run.
    pub xid: Option<u64>,
    claims: Vec<(Folder, Claim)>,
    positions: Vec<Sequence>,
}

impl Recovery {
    /// Undoes these snapshots in this order, short of the commit. What that
    /// overwrites is saved as the snapshot `safety`, which the caller removes
    /// unless the undo commits. A snapshot is undone at most once.
    pub async fn prepare_undo(
        &self,
        session: &mut OwnSession,
        ids: &[SnapshotId],
        options: UndoOptions,
        safety: Option<&SnapshotId>,
        progress: &Progress,
    ) -> Result<Prepared, UndoError> {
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
        let mut prepared = Prepared {
            report: UndoReport::default(),
            xid: None,
            claims: Vec::new(),
            positions: Vec::new(),
        };
        let worked = async {
            let mut work = Work::begin(session, first, options, progress).await?;
            prepared.claim(&mut work, &snapshots).await?;
            if let Some(id) = safety {
                work.safety = Some(Safety::new(self, id).await?);
            }
            prepared.apply(&mut work, &snapshots).await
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
        let last = claim::last(session, &self.folder(id)).await;
        session.client.batch_execute("ROLLBACK").await?;
        Ok(last?.0 == Ending::Committed)
    }
}

impl Prepared {
    async fn claim(
        &mut self,
        work: &mut Work<'_>,
        snapshots: &[(Folder, Manifest)],
    ) -> Result<(), RecoveryError> {
        if !work.options.dry_run {
            self.xid = Some(claim::transaction(work.session).await?);
        }
        for (folder, _) in snapshots {
            let next = Claim::next(work.session, folder).await?;
            if let Some(xid) = self.xid {
                self.claims.push((folder.clone(), next.take(xid, folder).await?));
            }
        }
        Ok(())
    }

    async fn apply<'a>(
        &mut self,
        work: &mut Work<'a>,
        snapshots: &'a [(Folder, Manifest)],
    ) -> Result<(), UndoError> {
        let (mut loosened, mut idle) = (Loosened::default(), true);
        for (folder, manifest) in snapshots {
            work.folder = folder;
            let mut changes = Vec::new();
            let ran = manifest.state == State::Recorded;
            self.report.notes.extend((!ran).then(|| "the statement has not run".into()));
            for step in manifest.steps.iter().rev().filter(|_| ran) {
                if !took_effect(work, step).await? {
                    self.report.notes.push(format!("{} was rolled back", step.operation));
                    continue;
                }
                self.report.notes.extend(step.notes.iter().chain(&step.cautions).cloned());
                if !step.is_empty() {
                    let restored = self.take_back(work, step, &mut loosened).await?;
                    changes.extend(restored.iter().map(|one| Undoing::of(one, step)));
                    self.report.tables.extend(restored);
                    self.report.notes.append(&mut work.notes);
                    self.report.notes.retain(|note| !work.stale_notes.contains(note));
                    idle = false;
                }
            }
            self.report.changes.push(changes);
        }
        if idle {
            let notes = self.report.notes.join("; ");
            return Err(nothing_to_undo(if notes.is_empty() { "no row changed" } else { &notes }));
        }
        loosened.tighten(work).await?;
        work.validate(true).await?;
        self.report.notes.extend(work.warnings.iter().cloned());
        self.report.warnings.append(&mut work.warnings);
        work.refuse_deferred_triggers().await?;
        if let Some(safety) = work.safety.take() {
            safety.publish(self.xid).await?;
        }
        Ok(())
    }

    async fn take_back(
        &mut self,
        work: &mut Work<'_>,
        step: &Step,
        loosened: &mut Loosened,
    ) -> Result<Vec<Restored>, UndoError> {
        let (restored, dropped);
        work.turn_to(step);
        if step.dropped.is_empty() {
            restored = revert::revert_loosely(work, step, loosened).await?;
            dropped = Vec::new();
            safety::after(work, step, None, &[]).await?;
        } else {
            loosened.tighten(work).await?;
            work.validate(true).await?;
            let before = safety::before(work, step).await?;
            dropped = remove::remove(work, step).await?;
            restored = recreate::recreate(work, step).await?;
            safety::after(work, step, before, &dropped).await?;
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
        self.end(session, "COMMIT", Ending::Committed).await
    }

    async fn ready(&mut self, session: &mut OwnSession) -> Result<(), RecoveryError> {
        let wal = Mark::take(session).await?;
        for (folder, claim) in &mut self.claims {
            claim.ready(folder, wal).await?;
        }
        // Last, because a rollback does not undo setval.
        sequences::advance(session, &self.positions).await
    }

    pub async fn roll_back(self, session: &mut OwnSession) -> Result<UndoReport, UndoError> {
        self.end(session, "ROLLBACK", Ending::Aborted).await
    }

    async fn end(
        self,
        session: &mut OwnSession,
        command: &str,
        outcome: Ending,
    ) -> Result<UndoReport, UndoError> {
        // If this fails the outcome is unknown, and the claims stay open for Postgres to settle.
        session.client.batch_execute(command).await?;
        for (folder, claim) in self.claims {
            claim.settle(&folder, outcome).await;
        }
        Ok(self.report)
    }
}

fn nothing_to_undo(why: &str) -> UndoError {
    UndoError::Nothing(why.to_owned())
}

async fn took_effect(work: &mut Work<'_>, step: &Step) -> Result<bool, RecoveryError> {
    let refuse = |why: String| Err(RecoveryError::Unsupported(why));
    if work.database != step.database {
        return refuse(format!(
            "the snapshot is of database {}, not {}",
            step.database, work.database
        ));
    }
    let Some(transaction) = &step.transaction else { return Ok(true) };
    match claim::outcome(work.session, transaction, step.wal).await? {
        Ending::Open => refuse(format!("the transaction of this {} is still open", step.operation)),
        outcome => Ok(outcome == Ending::Committed),
    }
}
