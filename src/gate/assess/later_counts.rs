//! Finds the row counts that an earlier statement of the same message can change.
//!
//! Every count is taken before any of the message runs. One that an earlier statement
//! can raise is called unknown, and one that it can only lower is an upper limit.
//! A dependency that is missed here lets nothing through: the count stays a limit,
//! and the statement is measured against it.

use std::collections::{HashMap, HashSet};

use super::statement::{AssessedStatement, Count};
use crate::catalog;
use crate::risk::{Alteration, Effect, Operation, Reached, Via};
use crate::sql::{Control, Write};
use crate::upstream::{Session, SessionError};

/// What the statements so far will have done.
#[derive(Default)]
pub struct EarlierStatements {
    /// By bare name, since a table that they make can hide one in another schema.
    tables: HashMap<String, Changes>,
    changed_anything: bool,
    changed_setting: bool,
    unbounded: bool,
}

#[derive(Default)]
struct Changes {
    /// It may have new rows, or any value may differ.
    any: bool,
    deleted: bool,
    updated_columns: HashSet<String>,
}

impl EarlierStatements {
    /// Marks those counts of the next statement that cannot be relied on.
    pub async fn qualify(
        &self,
        session: &mut dyn Session,
        statement: &mut AssessedStatement<'_>,
    ) -> Result<(), SessionError> {
        let assessment = &statement.assessment;
        let stated = assessment.targets.iter().all(|target| target.rows.is_some());
        let Some(facts) = assessment.facts.as_ref().filter(|_| !stated) else { return Ok(()) };
        if !self.changed_anything && !self.changed_setting {
            return Ok(());
        }
        let words = filter_words(statement);
        let is_filtered_by = |changes: &Changes| {
            changes.any || changes.updated_columns.iter().any(|column| mentions(&words, column))
        };
        // pghold cannot list what these read.
        let reads_more = !facts.countable
            || !assessment.unknown_calls.is_empty()
            || (facts.tables.iter())
                .chain(&catalog::tables(session, assessment.reads.clone()).await?)
                .any(|table| table.relkind == 'v');
        let read = assessment.reads.iter().filter_map(|name| self.tables.get(&name.name));
        let filter_changed = reads_more
            || (self.changed_setting && words.contains("current_setting"))
            || { read }.any(|changes| changes.deleted || is_filtered_by(changes));

        let of_own_table = |table: &Reached| {
            let changes = self.tables.get(&table.name)?;
            let changed = match table.effect {
                Effect::Insert if assessment.operation != Operation::Merge => return None,
                Effect::Insert => changes.deleted || is_filtered_by(changes),
                _ if !table.effect.is_by_row() => changes.any || changes.deleted,
                // The updated columns may be those of the foreign key.
                _ if table.via == Via::ForeignKey => {
                    changes.any || !changes.updated_columns.is_empty()
                }
                _ => is_filtered_by(changes),
            };
            if changed { Some(Count::Unknown) } else { changes.deleted.then_some(Count::AtMost) }
        };
        // A cascade follows the rows of the tables before it.
        let mut before = None;
        let mut counts = HashMap::new();
        for table in facts.tables.iter().filter(|table| table.via != Via::Child) {
            let count = match table.via {
                _ if self.unbounded => Some(Count::Unknown),
                _ if filter_changed && table.effect.is_by_row() => Some(Count::Unknown),
                Via::ForeignKey if table.effect.is_by_row() => of_own_table(table).max(before),
                _ => of_own_table(table),
            };
            before = before.max(count);
            // An estimate is no limit, and stays an estimate.
            let count = count.filter(|count| table.exact || *count == Count::Unknown);
            counts.extend(count.map(|count| ((table.oid, table.effect), count)));
        }
        for table in statement.assessment.facts.iter_mut().flat_map(|facts| &mut facts.tables) {
            table.exact &= !counts.contains_key(&(table.oid, table.effect));
        }
        statement.counts = counts;
        Ok(())
    }

    /// Takes note of one statement.
    pub fn follow(&mut self, statement: &AssessedStatement<'_>) {
        let assessment = &statement.assessment;
        self.unbounded |= statement.is_unbounded();
        self.changed_anything |= statement.is_unbounded() || assessment.changes_catalog();
        self.changed_setting |= match &statement.parsed.control {
            Control::Set { name, .. } => !is_followed_or_inert(name),
            _ => assessment.mentions.iter().any(|mention| mention.name == "set_config"),
        };
        let facts = assessment.facts.iter();
        for table in facts.flat_map(|facts| facts.tables.iter().chain(&facts.parents)) {
            self.changed_anything |= table.effect > Effect::Alter;
            let changes = self.tables.entry(table.name.clone()).or_default();
            match table.effect {
                Effect::Alter => {}
                Effect::Delete => changes.deleted = true,
                // A trigger can set any column of the row.
                Effect::Update | Effect::DropColumn | Effect::RetypeColumn
                    if !table.columns.is_empty() && !assessment.runs_code() =>
                {
                    changes.updated_columns.extend(table.columns.iter().cloned());
                }
                _ => changes.any = true,
            }
        }
        for target in &assessment.targets {
            if target.effect == Effect::Create || target.alteration == Alteration::Rename {
                self.tables.entry(target.name.name.clone()).or_default().any = true;
            }
        }
    }
}

/// The inspection follows `search_path`, and the others change no statement's rows.
fn is_followed_or_inert(setting: &str) -> bool {
    matches!(setting, "search_path" | "application_name" | "client_min_messages")
        || setting.starts_with("pghold.")
        || setting.ends_with("_timeout")
}

/// In lower case. An UPDATE's SET list is left out, as it chooses no rows.
fn filter_words(statement: &AssessedStatement<'_>) -> HashSet<String> {
    let mut texts: Vec<String> =
        Write::all(statement.parsed).iter().map(|write| write.select("", "")).collect();
    if texts.is_empty() {
        texts.extend(statement.source.iter().chain([&statement.parsed.text]).cloned());
    }
    texts.iter().flat_map(|text| words(text)).collect()
}

fn mentions(filter: &HashSet<String>, column: &str) -> bool {
    words(column).all(|word| filter.contains(&word))
}

fn words(text: &str) -> impl Iterator<Item = String> {
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.filter(|word| !word.is_empty()).map(str::to_lowercase)
}
