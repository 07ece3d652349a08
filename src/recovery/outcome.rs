//! From a plan to what the statement really did. The session must be pinned.

use std::collections::{BTreeMap, HashSet};

use serde::Deserialize;

use super::definitions::{Change, Inventory, Roots, Stored, leave_out_others};
use super::manifest::{Definition, Fate, Name, Phase, Step, Table};
use super::pinned::ask;
use super::plan::{self, Plan};
use super::rows::Saver;
use super::{Recovery, RecoveryError, lock};
use crate::upstream::Session;

/// What no snapshot holds, each with a mark that moves when the transaction changes it.
pub type Marks = BTreeMap<String, String>;

pub async fn marks(session: &mut dyn Session) -> Result<Marks, RecoveryError> {
    #[derive(Deserialize)]
    struct Mark {
        what: String,
        mark: String,
    }
    let marks: Vec<Mark> = ask(session, include_str!("beyond.sql"), &[]).await?;
    Ok(marks.into_iter().map(|Mark { what, mark }| (what, mark)).collect())
}

/// Keeps what differs, or names what an undo could not reverse.
pub async fn settle(
    recovery: &Recovery,
    session: &mut dyn Session,
    saver: &Saver<'_>,
    plan: Plan,
    earlier: &Marks,
) -> Result<Step, RecoveryError> {
    let Plan { mut step, inventory: mut before, unbounded, amendment } = plan;
    let mut change = Change::default();
    if unbounded || !before.0.is_empty() {
        let keys = before.keys();
        let roots = Roots::new(unbounded, &keys);
        let after = Inventory::read(session, roots).await?;
        leave_out_others(session, &mut before, &after).await?;
        change = Change::between(&before, &after);
        RecoveryError::unless_empty(&change.obstacles)?;
    }
    if unbounded {
        let now = marks(session).await?;
        let moved = now.iter().filter(|(what, mark)| earlier.get(*what) != Some(mark));
        let why = |(what, _)| format!("{what}: the statement made a change that no snapshot holds");
        RecoveryError::unless_empty(&moved.map(why).collect::<Vec<_>>())?;
    }

    settle_rows(recovery, session, saver, &mut step, &change).await?;
    if unbounded {
        let standing: Vec<_> = before.relations().map(|relation| relation.oid).collect();
        let now = plan::sequences(session, &standing, &[]).await?;
        let is_made = |name: &Name| change.recreated.iter().any(|made| made.relation.name == *name);
        step.sequences.retain(|old| is_made(&old.name) || !now.contains(old));
    }
    if unbounded || !change.objects.left.is_empty() {
        let written = step.tables(Fate::Changed).filter(|table| table.after.is_some());
        let shrinking: Vec<_> = written.map(|table| table.shape.oid).collect();
        plan::check_undo(recovery, session, &step, &change, &shrinking).await?;
    }
    let refreshed = change.objects.phases(Phase::Refresh..=Phase::Refresh);
    step.notes.extend(refreshed.map(Definition::refresh_note));
    step.dropped = change.objects;
    if let Some(amendment) = amendment {
        amendment.settle(recovery, session, saver, &mut step).await?;
    }
    Ok(step)
}

async fn settle_rows(
    recovery: &Recovery,
    session: &mut dyn Session,
    saver: &Saver<'_>,
    step: &mut Step,
    change: &Change,
) -> Result<(), RecoveryError> {
    let oids = |relations: &[Stored]| relations.iter().map(|r| r.oid).collect::<Vec<_>>();
    let recreated: HashSet<_> = oids(&change.recreated).into_iter().collect();
    // No row changes without one of these locks.
    let written = lock::held(session, &["RowExclusiveLock", "AccessExclusiveLock"]).await?;
    for mut table in std::mem::take(&mut step.tables) {
        if recreated.contains(&table.shape.oid) {
            step.tables.push(Table { fate: Fate::Dropped, ..table });
        } else if written.contains(&table.shape.oid) {
            table.after = saver.save(session, &table.shape).await?;
            let [before, after] =
                [&table.before, &table.after].map(|file| file.as_ref().map(|f| &f.sha256));
            if before != after {
                step.tables.push(Table { fate: Fate::Changed, ..table });
            }
        }
    }
    if !change.removed.is_empty() {
        for shape in plan::savable(recovery, session, &oids(&change.removed), &[], &[]).await? {
            let after = saver.save(session, &shape).await?;
            step.tables.push(Table::made(shape, after));
        }
    }
    Ok(())
}
