//! Measures what a write did, from Postgres's own counters, before it can commit.

use std::collections::{BTreeMap, HashSet};

use crate::catalog::{Activity, ConnectionState};
use crate::gate::connection::Stop;
use crate::gate::refusal::Refusal;
use crate::risk::{Assessment, Effect, Facts, Operation, Reached, RiskLevel, Via};
use crate::upstream::Session;

pub struct Measurement {
    activity: Activity,
    /// Only if code can run.
    state: Option<ConnectionState>,
}

impl Measurement {
    pub async fn begin(session: &mut dyn Session, statement: &Assessment) -> Result<Self, Stop> {
        let activity =
            Activity::read(session, statement.runs_code() || statement.changes_catalog()).await?;
        let state =
            if statement.runs_code() { Some(ConnectionState::read(session).await?) } else { None };
        if !activity.counting {
            return Err(Refusal::track_counts_off().into());
        }
        Ok(Self { activity, state })
    }

    /// Gives the changes to tables that were there before the transaction, with a partition's
    /// or a child's rows under its parent. Adds to the tables that the transaction `created`.
    pub async fn end(
        self,
        session: &mut dyn Session,
        statement: &Assessment,
        created: &mut HashSet<u32>,
    ) -> Result<Vec<Reached>, Stop> {
        let after = self.activity.again(session).await?;
        if !after.counting {
            return Err(Refusal::track_counts_off().into());
        }
        created.extend(after.created_since(&self.activity));
        let mut changes = after.changes_since(&self.activity);
        changes.retain(|change| !created.contains(&change.oid));
        match self.state {
            Some(before) => {
                check_state(statement, &before, &ConnectionState::read(session).await?)?
            }
            // An ON CONFLICT that loses a race takes its own new row back, which counts as a delete.
            None if statement
                .permanent_tables()
                .all(|table| matches!(table.effect, Effect::Insert | Effect::Update)) =>
            {
                let inserted_into = |oid| {
                    statement.permanent_tables().any(|t| t.oid == oid && t.effect == Effect::Insert)
                };
                changes
                    .retain(|change| change.effect != Effect::Delete || !inserted_into(change.oid));
            }
            None => {}
        }
        Ok(match &statement.facts {
            Some(facts) => by_tree(changes, facts),
            None => changes,
        })
    }
}

/// Postgres counts rows by partition, and counts a row that an UPDATE moves
/// to another partition as one delete and one insert.
fn by_tree(mut changes: Vec<Reached>, facts: &Facts) -> Vec<Reached> {
    use Effect::{Delete, Insert, Update};
    let top: Vec<&Reached> = facts.tables.iter().filter(|table| table.has_own_count()).collect();
    let top = || top.iter().copied();
    let is_listed = |oid, effect| top().any(|t| (t.oid, t.effect) == (oid, effect));
    let moves_rows = |oid| top().any(|t| (t.oid, t.effect, t.relkind) == (oid, Update, 'p'));
    let mut trees = BTreeMap::<(u32, Effect), u64>::new();
    changes.retain(|change| {
        let root = [facts.root(change.oid, change.effect)]
            .into_iter()
            .chain(Some(facts.root(change.oid, Update)).filter(|root| moves_rows(*root)))
            .find(|root| *root != change.oid || is_listed(*root, change.effect));
        let Some(root) = root.filter(|_| change.effect.is_by_row()) else { return true };
        *trees.entry((root, change.effect)).or_default() += change.rows.unwrap_or(0);
        false
    });
    for table in top().filter(|table| (table.effect, table.relkind) == (Update, 'p')) {
        let rows = |effect| trees.get(&(table.oid, effect)).copied().unwrap_or(0);
        let (inserted, updated, deleted) = (rows(Insert), rows(Update), rows(Delete));
        // If the statement both inserts and deletes, its moves cannot be told from those.
        if !(is_listed(table.oid, Insert) && is_listed(table.oid, Delete)) {
            let moved = inserted.min(deleted);
            let counts =
                [(Insert, inserted - moved), (Update, updated + moved), (Delete, deleted - moved)];
            trees.extend(counts.map(|(effect, rows)| ((table.oid, effect), rows)));
        }
    }
    for ((oid, effect), rows) in trees.into_iter().filter(|(_, rows)| *rows > 0) {
        changes.extend(top().find(|table| table.oid == oid).map(|table| Reached {
            effect,
            via: Via::Dependency,
            every_row: false,
            columns: Vec::new(),
            rows: Some(rows),
            exact: true,
            ..table.clone()
        }));
    }
    changes
}

fn check_state(
    statement: &Assessment,
    before: &ConnectionState,
    after: &ConnectionState,
) -> Result<(), Stop> {
    let declared = statement
        .operations
        .iter()
        .any(|(operation, _)| matches!(*operation, Operation::SetRole | Operation::UnsafeSet));
    let (message, hint) = if after.settings != before.settings && !declared {
        (
            "its code changed the role, or a setting that pghold relies on",
            "Ask for that with a SET of its own.",
        )
    } else if after.held_cursors > before.held_cursors && statement.level >= RiskLevel::High {
        (
            "a WITH HOLD cursor would run its code within COMMIT, where it cannot be checked",
            "Send the query as a plain SELECT.",
        )
    } else {
        return Ok(());
    };
    Err(Refusal::unable(format!("{} was rolled back: {message}", statement.operation), hint).into())
}
