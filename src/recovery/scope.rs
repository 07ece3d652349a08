//! What a statement's assessment asks a snapshot to hold. Pure.

use super::RecoveryError;
use crate::risk::{Assessment, Effect, ObjectKind, Reached, RiskLevel, Via};

#[derive(Default)]
pub struct Scope<'a> {
    pub dropped: Vec<&'a Reached>,
    /// Tables whose rows change.
    pub changed: Vec<&'a Reached>,
    /// Triggers or rules may write to other tables too.
    pub open_ended: bool,
    /// What an undo will leave as it is.
    pub notes: Vec<String>,
}

impl<'a> Scope<'a> {
    pub fn of(statement: &'a Assessment) -> Result<Self, RecoveryError> {
        let operation = statement.operation;
        let refuse = |why: String| Err(RecoveryError::Unsupported(why));
        let known = !statement.unknown_reach && !statement.unknown_command;
        let Some(facts) = statement.facts.as_ref().filter(|_| known) else {
            return refuse(format!(
                "pghold cannot tell which tables this {operation} changes, so it cannot save them"
            ));
        };
        let mut scope = Self { open_ended: !facts.unknown.is_empty(), ..Self::default() };
        let mut unsaved = statement.targets.is_empty();
        for target in statement.targets.iter().filter(|t| t.kind != ObjectKind::Relation) {
            let loses_data = target.cascade || statement.level == RiskLevel::Critical;
            if target.effect == Effect::Drop && loses_data {
                let name = &target.name.name;
                return refuse(format!(
                    "pghold cannot undo {operation} {name}: it cannot recreate this kind of object"
                ));
            }
            unsaved = true;
        }
        let through_view = facts.tables.iter().any(|table| table.via == Via::View);
        for table in facts.tables.iter().filter(|table| !table.temporary) {
            let obstacle = match (table.effect, table.relkind) {
                (Effect::Create | Effect::Alter, _) => {
                    unsaved |= table.via == Via::Named;
                    continue;
                }
                (Effect::Drop, _) => {
                    scope.dropped.push(table);
                    continue;
                }
                (Effect::DropColumn, _) => "it cannot bring back a dropped column",
                (Effect::RetypeColumn, _) => "it cannot reverse a change of a column's type",
                (_, 'r' | 'p') => {
                    scope.changed.push(table);
                    continue;
                }
                (_, 'v') if through_view => continue,
                (_, 'v') => "it cannot tell where a write to this view goes",
                (_, 'f') => "the rows of a foreign table are on another server",
                _ => "it can put rows back only into a table",
            };
            return refuse(format!(
                "pghold cannot undo {operation} on {}: {obstacle}",
                table.display_name()
            ));
        }
        if scope.dropped.is_empty() && scope.changed.is_empty() {
            let accounted_for =
                !facts.missing.is_empty() || facts.tables.iter().any(|t| t.temporary);
            if statement.level == RiskLevel::Critical && !accounted_for {
                return refuse(format!("pghold cannot save what {operation} destroys"));
            }
            let why = if unsaved {
                "destroys no rows, and undo does not reverse it"
            } else {
                "changed no lasting table"
            };
            scope.notes.push(format!("{operation} {why}"));
        } else if scope.open_ended {
            scope.notes.push(format!(
                "rows that triggers or rules of this {operation} added to other tables stay"
            ));
        }
        Ok(scope)
    }

    /// The changed tables on which the statement has one of these effects.
    pub fn changed_by(&self, effects: &[Effect]) -> Vec<u32> {
        let chosen = self.changed.iter().filter(|table| effects.contains(&table.effect));
        chosen.map(|table| table.oid).collect()
    }
}

pub fn oids(tables: &[&Reached]) -> Vec<u32> {
    tables.iter().map(|table| table.oid).collect()
}
