//! The temporary tables that a message makes, as its later statements will find them.
//!
//! A message is inspected before any of it runs, so the catalog cannot show them.
//! Each statement's names are resolved again just before it runs.

use crate::risk::{
    Assessment, Effect, Facts, ObjectKind, ObjectType, Operation, Reached, Target, Via,
};

const TEMPORARY: &str = "pg_temp";

#[derive(Default)]
pub struct TempTables(Vec<String>);

impl TempTables {
    /// Takes note of one statement.
    pub fn follow(&mut self, statement: &Assessment) {
        let makes_table = statement.does(Operation::Create(ObjectType::Table));
        for target in statement.targets.iter().filter(|target| !target.in_code) {
            let name = &target.name;
            if target.effect == Effect::Drop && self.has(target) {
                self.0.retain(|known| *known != name.name);
            } else if makes_table
                && target.effect == Effect::Create
                && name.schema.as_deref() == Some(TEMPORARY)
            {
                self.0.push(name.name.clone());
            }
        }
    }

    fn has(&self, target: &Target) -> bool {
        target.kind == ObjectKind::Relation
            && target.effect != Effect::Create
            && target.name.schema.as_deref().is_none_or(|schema| schema == TEMPORARY)
            && self.0.contains(&target.name.name)
    }

    /// Keeps their names from being taken for permanent tables.
    pub fn qualify(&self, statement: &Assessment) -> Assessment {
        let mut statement = statement.clone();
        for target in statement.targets.iter_mut().filter(|target| self.has(target)) {
            target.name.schema = Some(TEMPORARY.into());
        }
        statement
    }

    /// Adds those that a qualified statement changes to its facts.
    pub fn supply(&self, statement: &Assessment, facts: &mut Facts) {
        for target in statement.targets.iter().filter(|target| self.has(target)) {
            facts.missing.retain(|name| *name != target.name);
            facts.tables.push(Reached {
                oid: 0,
                schema: TEMPORARY.into(),
                name: target.name.name.clone(),
                relkind: 'r',
                temporary: true,
                effect: target.effect,
                via: Via::Named,
                every_row: target.every_row,
                columns: target.columns.clone(),
                rows: None,
                exact: false,
                table_rows: None,
            });
        }
    }
}
