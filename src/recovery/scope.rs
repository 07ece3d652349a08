//! What a statement's assessment asks a snapshot to hold. Pure.

use super::RecoveryError;
use crate::risk::{Assessment, Atomicity, Effect, ObjectKind, Reached, RiskLevel, Target, Via};

/// What these change is not in the database's tables and definitions.
const BEYOND_THE_DATABASE: [&str; 4] =
    ["COPY PROGRAM", "SERVER FILE ACCESS", "CATALOG WRITE", "ALTER SYSTEM"];

#[derive(Default)]
pub struct Scope<'a> {
    /// What it does cannot be listed beforehand, so everything is saved.
    pub unbounded: bool,
    /// Relations that are dropped, or lose or retype a column.
    pub dropped: Vec<&'a Reached>,
    /// What it drops by name. The facts list no index, type, function or schema.
    pub named: Vec<&'a Target>,
    /// Names in its code may be resolved along another search path.
    pub runs_code: bool,
    /// Tables whose rows change.
    pub changed: Vec<&'a Reached>,
    /// Those of them that are not saved whole, and those that are not even locked.
    pub partial: Vec<u32>,
    pub unlocked: Vec<u32>,
    /// What an undo will leave as it is.
    pub notes: Vec<String>,
}

impl<'a> Scope<'a> {
    pub fn of(statement: &'a Assessment) -> Result<Self, RecoveryError> {
        let operation = statement.operation;
        let refuse = |why: String| Err(RecoveryError::Unsupported(why));
        let Some(facts) = statement.facts.as_ref().filter(|_| !statement.unknown_command) else {
            return refuse(format!(
                "pghold cannot tell which tables this {operation} changes, so it cannot save them"
            ));
        };
        let does =
            |names: &[&str]| statement.operations.iter().any(|(name, _)| names.contains(name));
        let runs_code = !facts.routines.is_empty() || does(&["DO"]);
        // Code can rename a table before it writes to it, or make one in a dropped one's place.
        let defines = statement.targets.iter().any(|target| {
            matches!(target.effect, Effect::Create | Effect::Alter)
                && target.name.schema.as_deref() != Some("pg_temp")
        });
        let destroys = statement.targets.iter().any(|target| target.effect > Effect::Insert);
        let unbounded = statement.unknown_reach
            || !facts.unknown.is_empty()
            || (runs_code && defines && destroys);
        let outside = statement.atomicity == Atomicity::OutsideTransaction;
        if unbounded && (outside || does(&BEYOND_THE_DATABASE)) {
            return refuse(format!("pghold cannot save what {operation} destroys"));
        }
        let mut scope = Self { unbounded, runs_code, ..Self::default() };
        let mut unsaved = statement.targets.is_empty();
        for target in &statement.targets {
            match (target.effect, target.kind) {
                (Effect::Drop, kind) if kind != ObjectKind::Other => scope.named.push(target),
                (_, kind) => unsaved |= kind != ObjectKind::Relation,
            }
        }
        for table in facts.tables.iter().filter(|table| !table.temporary) {
            let obstacle = match (table.effect, table.relkind) {
                (Effect::Create | Effect::Alter, _) => {
                    unsaved |= table.via == Via::Named;
                    continue;
                }
                (Effect::Drop | Effect::DropColumn | Effect::RetypeColumn, _) => {
                    scope.dropped.push(table);
                    continue;
                }
                (_, 'r' | 'p') => {
                    scope.changed.push(table);
                    continue;
                }
                // The tables behind it are listed, or else the statement is unbounded.
                (_, 'v') => continue,
                (_, 'f') => "the rows of a foreign table are on another server",
                _ if unbounded => continue,
                _ => "it can put rows back only into a table",
            };
            return refuse(format!(
                "pghold cannot undo {operation} on {}: {obstacle}",
                table.display_name()
            ));
        }
        if !unbounded && !scope.drops() && scope.changed.is_empty() {
            let accounted_for = !facts.missing.is_empty()
                || facts.tables.iter().any(|t| t.temporary || t.relkind == 'v');
            if statement.level == RiskLevel::Critical && !accounted_for {
                return refuse(format!("pghold cannot save what {operation} destroys"));
            }
            let why = if unsaved {
                "destroys no rows, and undo does not reverse it"
            } else {
                "changed no lasting table"
            };
            scope.notes.push(format!("{operation} {why}"));
        }
        Ok(scope)
    }

    pub fn saves_anything(&self) -> bool {
        self.unbounded || self.drops() || !self.changed.is_empty()
    }

    pub fn drops(&self) -> bool {
        !self.dropped.is_empty() || !self.named.is_empty()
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
