//! What a request tells the operator about a message's effect.

use std::collections::{HashMap, HashSet};

use super::message::AssessedMessage;
use super::statement::{AssessedStatement, Count};
use crate::catalog::{self, MAX_NAMED_ROWS, Preview, RowsWanted};
use crate::recovery::SavedRowCount;
use crate::risk::{Effect, Reached};
use crate::sql::Control;
use crate::store::{Impact, TableImpact};
use crate::upstream::{Bound, Savepoint, Session, SessionError};

/// Rows are sampled for this many of a message's statements.
const SAMPLED_STATEMENTS: usize = 5;
const LISTED_DEPENDENTS: usize = 100;
/// It bounds the size of a stored request. Further statements are held to their counts.
const NAMED_ROWS_PER_MESSAGE: u64 = 10 * MAX_NAMED_ROWS;

/// What the inspection found. It asks Postgres nothing.
pub fn impact(assessed: &AssessedMessage<'_>) -> Impact {
    Impact {
        tables: (0..assessed.statements.len()).flat_map(|index| tables(assessed, index)).collect(),
        unbounded: assessed.is_unbounded(),
        code_digest: assessed.code_digest(),
        ..Impact::default()
    }
}

/// Each statement's impact with its dependents and rewrites. Given the bound values,
/// it also has sample rows and the keys of the rows that change.
pub async fn in_detail(
    session: &mut dyn Session,
    assessed: &AssessedMessage<'_>,
    bound: Option<&Bound>,
) -> Result<Vec<Impact>, SessionError> {
    const IMPACT: Savepoint = Savepoint("pghold_impact");
    IMPACT.begin_read_only(session, &[]).await?;
    let parts = ask(session, assessed, bound).await;
    IMPACT.end(session, parts).await
}

/// The message's impact, from that of each statement.
pub fn joined(assessed: &AssessedMessage<'_>, parts: Vec<Impact>) -> Impact {
    let mut whole = Impact { tables: Vec::new(), ..impact(assessed) };
    for part in parts {
        whole.tables.extend(part.tables);
        whole.dependents.extend(part.dependents);
        whole.dependent_count += part.dependent_count;
    }
    whole.dependents.truncate(LISTED_DEPENDENTS);
    whole
}

async fn ask(
    session: &mut dyn Session,
    assessed: &AssessedMessage<'_>,
    bound: Option<&Bound>,
) -> Result<Vec<Impact>, SessionError> {
    let mut parts = Vec::new();
    let (mut sampled, mut room) = (0, NAMED_ROWS_PER_MESSAGE);
    for (index, statement) in assessed.statements.iter().enumerate() {
        if matches!(&statement.parsed.control, Control::Set { name, .. } if name == "search_path") {
            session.batch(&[&statement.parsed.text]).await?;
        }
        let has_rows =
            statement.assessment.permanent_tables().any(|table| table.effect > Effect::Insert);
        let samples = has_rows && sampled < SAMPLED_STATEMENTS;
        sampled += usize::from(samples);
        let mut keys = Vec::new();
        for table in
            statement.assessment.permanent_tables().filter(|table| can_be_named(statement, table))
        {
            if let Some(left) = table.rows.and_then(|rows| room.checked_sub(rows)) {
                keys.push((table.oid, table.effect));
                room = left;
            }
        }
        let bound = bound.filter(|_| samples || !keys.is_empty());
        let rows = bound.map(|bound| RowsWanted { bound, samples, keys });
        let defines = statement.assessment.facts.is_some()
            && statement.assessment.targets.iter().any(|target| redefines(target.effect));
        let preview = match rows.is_some() || defines {
            true => {
                catalog::preview(session, &statement.assessment, statement.parsed, rows).await?
            }
            false => Preview::default(),
        };
        parts.push(part(assessed, index, preview));
    }
    subtract_earlier_deletes(&mut parts);
    Ok(parts)
}

/// Whether an approval can be for the very rows that change. A write to every row is for the table.
fn can_be_named(statement: &AssessedStatement<'_>, table: &Reached) -> bool {
    let known = match statement.counts.get(&(table.oid, table.effect)) {
        None => table.exact,
        Some(count) => *count == Count::AtMost,
    };
    known
        && matches!(table.effect, Effect::Update | Effect::Delete)
        && table.has_own_count()
        && !table.every_row
        && table.rows.is_some_and(|rows| rows <= MAX_NAMED_ROWS)
}

/// Turns an upper limit into a count, where the keys say which rows were deleted before.
fn subtract_earlier_deletes(parts: &mut [Impact]) {
    let mut deleted = HashSet::new();
    for part in parts {
        for table in &mut part.tables {
            if let Some(keys) = table.row_keys.as_ref().filter(|_| table.at_most.is_some()) {
                let left = keys.iter().filter(|key| !deleted.contains(*key)).count();
                (table.rows, table.exact, table.at_most) = (Some(left as u64), true, None);
            }
        }
        for table in
            part.tables.iter().filter(|t| t.effect == Effect::Delete && !t.counted_elsewhere)
        {
            let Some(keys) = &table.row_keys else { return };
            deleted.extend(keys.iter().cloned());
        }
    }
}

fn part(assessed: &AssessedMessage<'_>, index: usize, preview: Preview) -> Impact {
    let Preview { mut samples, mut row_keys, dependents, dependent_count, rewrites } = preview;
    let statement = &assessed.statements[index];
    let detailed = |table: TableImpact| {
        let id = (table.oid, table.effect);
        // These would be the rows that match now, and not when the statement runs.
        let misleads =
            table.effect.is_by_row() && statement.counts.get(&id) == Some(&Count::Unknown);
        TableImpact {
            sample: samples.remove(&id).filter(|_| !misleads || table.every_row),
            // They differ if the table changed between the two queries, or the count was measured.
            row_keys: row_keys.remove(&id).filter(|keys| Some(keys.len() as u64) == table.limit()),
            rewrite: rewrites.get(&table.oid).copied().unwrap_or(Some(false)),
            ..table
        }
    };
    Impact {
        tables: tables(assessed, index).map(detailed).collect(),
        unbounded: statement.is_unbounded(),
        dependents,
        dependent_count,
        ..Impact::default()
    }
}

fn tables(assessed: &AssessedMessage<'_>, index: usize) -> impl Iterator<Item = TableImpact> {
    let statement = &assessed.statements[index];
    statement.assessment.permanent_tables().map(move |table: &Reached| TableImpact {
        name: table.display_name(),
        oid: table.oid,
        effect: table.effect,
        rows: table.rows.filter(|_| statement.count_of(table).is_none()),
        exact: table.exact,
        at_most: table.rows.filter(|_| statement.count_of(table) == Some(Count::AtMost)),
        statement: Some(assessed.position(index)),
        row_keys: None,
        every_row: table.every_row,
        counted_elsewhere: !table.has_own_count(),
        via: Some(table.via),
        columns: table.columns.clone(),
        table_rows: table.table_rows,
        lock: catalog::lock(statement.parsed, table),
        rewrite: (!redefines(table.effect)).then_some(false),
        sample: None,
    })
}

/// Puts the snapshot's counts in place of the estimates, for tables whose every row changes.
pub fn count_whole_tables(
    impact: &mut Impact,
    assessed: &AssessedMessage<'_>,
    saved: &[SavedRowCount],
) {
    let saved: HashMap<u32, u64> = saved.iter().map(|table| (table.oid, table.rows)).collect();
    let mut shown = impact.tables.iter_mut();
    for statement in &assessed.statements {
        let Some(facts) = &statement.assessment.facts else { continue };
        // A parent's rows include its children's. `None` if one of them was not counted.
        let mut trees = HashMap::new();
        for table in statement.assessment.permanent_tables().filter(|table| table.relkind != 'p') {
            let root = facts.root(table.oid, table.effect);
            let sum = trees.entry((root, table.effect)).or_insert(Some(0));
            *sum = sum.zip(saved.get(&table.oid)).map(|(sum, rows)| sum + rows);
        }
        for (table, shown) in statement.assessment.permanent_tables().zip(&mut shown) {
            let whole = matches!(table.effect, Effect::Drop | Effect::Truncate)
                || (table.every_row && table.effect > Effect::Insert);
            let id = (table.oid, table.effect);
            let rows = trees.get(&id).copied().unwrap_or(saved.get(&table.oid).copied());
            let Some(rows) = rows.filter(|_| whole) else { continue };
            shown.table_rows = Some(rows);
            if !statement.counts.contains_key(&id) {
                (shown.rows, shown.exact) = (Some(rows), true);
            }
        }
    }
}

fn redefines(effect: Effect) -> bool {
    matches!(effect, Effect::Alter | Effect::DropColumn | Effect::RetypeColumn | Effect::Drop)
}
