//! Works out, from a statement's assessment, what its snapshot must hold. No I/O.

use crate::recovery::error::RecoveryError;
use crate::risk::{
    Alteration, Assessment, Atomicity, Effect, Facts, ObjectKind, ObjectType, Operation, Reached,
    RiskLevel, Target, Via,
};

/// These change things outside the database's tables and definitions.
const BEYOND_THE_DATABASE: [Operation; 4] = [
    Operation::CopyProgram,
    Operation::ServerFileAccess,
    Operation::CatalogWrite,
    Operation::AlterSystem,
];

/// The kinds of object whose CREATE, and some of whose ALTERs, an undo reverses.
const REVERSIBLE_TYPES: [ObjectType; 14] = [
    ObjectType::Table,
    ObjectType::View,
    ObjectType::MaterializedView,
    ObjectType::Index,
    ObjectType::Sequence,
    ObjectType::Schema,
    ObjectType::Type,
    ObjectType::Domain,
    ObjectType::Function,
    ObjectType::Procedure,
    ObjectType::Routine,
    ObjectType::Trigger,
    ObjectType::Rule,
    ObjectType::Policy,
];
/// What a statement may do besides that DDL, and still be reversed.
const ALONGSIDE: [Operation; 7] = [
    Operation::Do,
    Operation::Call,
    Operation::FunctionCall,
    Operation::Insert,
    Operation::Update,
    Operation::Delete,
    Operation::Merge,
];
const NOTHING_TO_REVERSE: [Operation; 3] =
    [Operation::Lock, Operation::Reindex, Operation::Checkpoint];

#[derive(Default)]
pub struct Scope<'a> {
    /// What the statement changes cannot be listed beforehand, so everything is saved.
    pub unbounded: bool,
    /// Relations that are dropped, or lose or retype a column.
    pub dropped: Vec<&'a Reached>,
    /// What it drops by name. Needed because the catalog facts list no index, type, function or
    /// schema.
    pub named: Vec<&'a Target>,
    /// What it creates or alters without losing data. Empty if it also drops something.
    pub lossless: Vec<&'a Target>,
    /// For an ALTER TABLE, the relations that it alters.
    pub altered: Vec<&'a Reached>,
    /// It runs a function or a DO block, which may resolve names on another search path.
    pub runs_code: bool,
    /// Tables whose rows change.
    pub changed: Vec<&'a Reached>,
    /// The changed tables that are not saved whole, and those that are not locked either.
    pub partial: Vec<u32>,
    pub unlocked: Vec<u32>,
    /// What an undo will not reverse.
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
            |names: &[Operation]| statement.operations.iter().any(|(name, _)| names.contains(name));
        let runs_code = !facts.routines.is_empty() || does(&[Operation::Do]);
        // Code can rename a table before writing to it, or create a table with the name of one
        // that it dropped.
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
        let is_dropped = |t: &&Target| t.effect == Effect::Drop && t.kind != ObjectKind::Other;
        scope.named = statement.targets.iter().filter(is_dropped).collect();
        for table in facts.tables.iter().filter(|table| !table.temporary) {
            let obstacle = match (table.effect, table.relkind) {
                (Effect::Create | Effect::Alter, _) => continue,
                (Effect::Drop | Effect::DropColumn | Effect::RetypeColumn, _) => {
                    scope.dropped.push(table);
                    continue;
                }
                (_, 'r' | 'p') => {
                    scope.changed.push(table);
                    continue;
                }
                // A view's base tables are listed too, or else the statement is unbounded.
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
        if unbounded || scope.drops() {
            return Ok(scope);
        }
        let accounted_for = !facts.missing.is_empty()
            || facts.tables.iter().any(|t| t.temporary || t.relkind == 'v');
        if scope.changed.is_empty() && statement.level == RiskLevel::Critical && !accounted_for {
            return refuse(format!("pghold cannot save what {operation} destroys"));
        }
        let defined: Vec<_> = statement.targets.iter().filter(|t| is_defined(t)).collect();
        let mut held = statement.operations.iter().filter(|(_, level)| *level >= RiskLevel::High);
        if held.all(|(name, _)| NOTHING_TO_REVERSE.contains(name)) {
            return Ok(scope);
        }
        if is_reversible_ddl(statement, facts, &defined, !scope.changed.is_empty()) {
            scope.lossless = defined;
            if operation == Operation::Alter(ObjectType::Table) {
                let altered = |table: &&Reached| table.effect == Effect::Alter && !table.temporary;
                scope.altered = facts.tables.iter().filter(altered).collect();
            }
        } else if scope.changed.is_empty() && (statement.targets.is_empty() || !defined.is_empty())
        {
            scope.notes.push(format!("{operation} destroys no rows, and undo does not reverse it"));
        } else if !defined.is_empty() {
            scope.notes.push(format!("undo leaves what this {operation} creates or alters"));
        }
        Ok(scope)
    }

    pub fn saves_anything(&self) -> bool {
        self.unbounded || self.drops() || !self.changed.is_empty() || !self.lossless.is_empty()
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

/// Whether the target is not temporary and is created or altered, or is a dropped object of a
/// kind that `Scope` does not track.
fn is_defined(target: &Target) -> bool {
    (target.effect <= Effect::Alter || target.kind == ObjectKind::Other)
        && target.name.schema.as_deref() != Some("pg_temp")
}

/// Whether an undo can reverse what is done to `defined` without recreating a table.
fn is_reversible_ddl(
    statement: &Assessment,
    facts: &Facts,
    defined: &[&Target],
    writes: bool,
) -> bool {
    let held = statement.operations.iter().filter(|(_, level)| *level >= RiskLevel::High);
    let operations: Vec<_> = held.filter(|(name, _)| !ALONGSIDE.contains(name)).collect();
    let [(operation, _)] = operations[..] else { return false };
    let known = match operation {
        Operation::Create(object) | Operation::Alter(object) => REVERSIBLE_TYPES.contains(object),
        Operation::Drop(object) => object.belongs_to_table(),
        other => matches!(other, Operation::Grant | Operation::Revoke | Operation::Comment),
    };
    let has_children =
        facts.tables.iter().any(|t| t.effect == Effect::Alter && t.via == Via::Child);
    let fits = |target: &&Target| {
        target.kind != ObjectKind::Other
            // DDL statements in code can depend on each other, so only one is allowed. Rows are
            // saved with their old columns, so writes can accompany only CREATE.
            && (!target.in_code || defined.len() == 1)
            && (!writes || target.effect == Effect::Create)
            && match target.alteration {
                Alteration::Plain | Alteration::Rename => true,
                Alteration::Inheritable => !has_children,
                Alteration::Other => false,
            }
    };
    known
        && !defined.is_empty()
        && defined.iter().all(fits)
        && statement.atomicity != Atomicity::OutsideTransaction
        && facts.tables.iter().all(|table| table.relkind != 'f')
}
