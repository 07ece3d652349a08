//! Undo: a snapshot's steps, last first, in one transaction.
//!
//! It needs the rights of the tables' owners and no more. Whatever it switches
//! off to do its work is back on before the commit.

mod carry;
mod claim;
mod difference;
mod recreate;
mod remove;
mod revert;
mod suspend;
mod work;

use self::claim::{Claim, Outcome};
use self::work::Work;
use super::manifest::{Manifest, Relation, Sequence, State, Step};
use super::pinned::texts;
use super::storage::Folder;
use super::{RecoveryError, UndoError, UndoOptions, UndoReport, row_file};
use crate::catalog::OwnSession;
use crate::sql::quote_literal;

pub async fn undo(
    session: &mut OwnSession,
    folder: &Folder,
    options: UndoOptions,
) -> Result<UndoReport, UndoError> {
    let manifest = folder.manifest().await?;
    if manifest.state == State::Preview {
        return Err(nothing_to_undo("the statement has not run"));
    }
    for file in manifest.files() {
        row_file::verify(folder, file).await?;
    }

    session.client.batch_execute("BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE").await?;
    let mut claim = None;
    let report = async {
        let mut work = Work::begin(session, folder, options).await?;
        let next = Claim::next(work.session, folder).await?;
        if !options.dry_run {
            claim = Some(next.take(work.session, folder).await?);
        }
        apply(&mut work, &manifest).await
    }
    .await;

    let commit = report.is_ok() && !options.dry_run;
    // If this fails the outcome is unknown, and the claim stays open for Postgres to settle.
    let ended = session.client.batch_execute(if commit { "COMMIT" } else { "ROLLBACK" }).await;
    if let (Some(claim), Ok(())) = (claim, &ended) {
        claim.settle(folder, if commit { Outcome::Committed } else { Outcome::Aborted }).await;
    }
    let report = report?;
    ended?;
    Ok(report)
}

async fn apply(work: &mut Work<'_>, manifest: &Manifest) -> Result<UndoReport, UndoError> {
    let mut report = UndoReport::default();
    let mut undone = Vec::new();
    for step in manifest.steps.iter().rev() {
        if !took_effect(work, step).await? {
            report.notes.push(format!("{} was rolled back", step.operation));
            continue;
        }
        report.notes.extend(step.notes.iter().cloned());
        if !step.is_empty() {
            let positions = remove::remove(work, step).await?;
            report.tables.extend(recreate::recreate(work, step).await?);
            undone.push((step, positions));
        }
    }
    if undone.is_empty() {
        let why =
            if report.notes.is_empty() { "no row changed".into() } else { report.notes.join("; ") };
        return Err(nothing_to_undo(&why));
    }
    work.refuse_deferred_triggers().await?;
    // Last, and never in a dry run, because a rollback does not undo setval.
    if !work.options.dry_run {
        for (step, positions) in undone {
            advance_sequences(work, &step.sequences, &step.dropped.created).await?;
            advance_sequences(work, &positions, &[]).await?;
        }
    }
    Ok(report)
}

fn nothing_to_undo(why: &str) -> UndoError {
    RecoveryError::Unsupported(format!("there is nothing to undo: {why}")).into()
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
    match claim::outcome(work.session, transaction).await? {
        Outcome::Open => {
            refuse(format!("the transaction of this {} is still open", step.operation))
        }
        outcome => Ok(outcome == Outcome::Committed),
    }
}

/// Puts each sequence where it was, unless it has since gone further.
async fn advance_sequences(
    work: &mut Work<'_>,
    sequences: &[Sequence],
    made: &[Relation],
) -> Result<(), RecoveryError> {
    for sequence in sequences {
        let (name, value, called) =
            (sequence.name.quoted(), sequence.last_value, sequence.is_called);
        let literal = quote_literal(&name);
        let direction = "SELECT sign(seqincrement)::text FROM pg_sequence
            WHERE seqrelid = to_regclass($1) AND $2::int8 BETWEEN seqmin AND seqmax";
        let found = texts(work.session, direction, &[&name, &value.to_string()]).await?.pop();
        let Some(sign) = found else { continue };
        let recreated = made.iter().any(|relation| relation.name == sequence.name);
        let sql = format!(
            "SELECT setval({literal}, {value}, {called}) FROM {name}
             WHERE {recreated} OR (({value})::numeric * {sign}, {called}) > (last_value::numeric * {sign}, is_called)"
        );
        work.session.client.batch_execute(&sql).await?;
    }
    Ok(())
}
