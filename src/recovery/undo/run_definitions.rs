//! Runs saved DDL, so that the rows are restored even if some objects are not.
//!
//! A constraint that the saved rows already violated is restored NOT VALID, and a materialized
//! view that cannot be refreshed is left empty. Each gives a warning.

use std::ops::RangeBounds;

use super::error::{Cause, Rejection, UndoError};
use super::transaction::UndoTransaction;
use crate::recovery::definitions::inventory::Roots;
use crate::recovery::definitions::uses;
use crate::recovery::format::objects::{self, Definition, Objects, Phase};
use crate::recovery::session::query::{query_texts, text_array};
use crate::recovery::session::search_path::{self, Path};

/// From this version on, Postgres empties the search path to build an index or refresh a view.
const RESTRICTS_PATH: u32 = 170_000;
const WITHOUT_PATH: &str = "SELECT oid::regprocedure::text FROM pg_proc
    WHERE oid IN (SELECT to_regprocedure(unnest($1::text[]))) AND pg_has_role(proowner, 'USAGE')
      AND NOT EXISTS (SELECT FROM unnest(proconfig) item WHERE starts_with(item, 'search_path='))";
/// `ALTER TABLE name ` for table $1, and then for each of its leaf partitions.
const PARTITIONS: &str =
    "SELECT format('ALTER TABLE %s ', relid) FROM pg_partition_tree($1::regclass)
    WHERE isleaf <> (level = 0) ORDER BY level";

impl UndoTransaction<'_> {
    pub async fn define(
        &mut self,
        objects: &Objects,
        phases: impl RangeBounds<Phase>,
    ) -> Result<(), UndoError> {
        for definition in objects.phases(phases).collect::<Vec<_>>() {
            // The first release did not save operators' schemas, so its snapshots need the full
            // search path.
            let full_path = objects.uses.is_none();
            let optional = definition.phase > Phase::Column;
            if !(optional && self.options.force) {
                let table = definition.table.as_ref();
                let merged =
                    table.is_some_and(|table| self.definition_state.merged.contains(table));
                self.make(definition, full_path).await.map_err(|error| {
                    let is_later_write = merged && error.is_due_to(Cause::Rows);
                    if is_later_write || (optional && !error.is_conflict()) {
                        error.forceable()
                    } else {
                        error
                    }
                })?;
            } else if !self.definition_state.left_out.contains(&definition.relation) {
                self.make_or_leave_out(definition, full_path).await?;
            }
            // What one role has just created may be untrusted code for another, so drop the
            // others' cached schemas.
            self.schemas.retain(|role, _| definition.role.as_ref() == Some(role));
        }
        self.schemas.clear();
        Ok(())
    }

    async fn make_or_leave_out(
        &mut self,
        definition: &Definition,
        full_path: bool,
    ) -> Result<(), UndoError> {
        self.savepoint().await?;
        let made = self.make(definition, full_path).await;
        match self.keep_if_ok(made).await? {
            Ok(()) => {}
            Err(error)
                if error.is_conflict()
                    && (self.definition_state.left_out.is_empty()
                        || !error.is_due_to(Cause::Missing)) =>
            {
                return Err(error);
            }
            Err(error) => {
                self.warn(format!("{} is left out: {}", definition.relation, error.reason()));
                self.definition_state.left_out.insert(definition.relation.clone());
            }
        }
        Ok(())
    }

    async fn make(&mut self, definition: &Definition, full_path: bool) -> Result<(), UndoError> {
        let Definition { sql, table, .. } = definition;
        let as_saved =
            table.as_ref().is_some_and(|table| self.definition_state.as_saved.contains(table));
        match definition.phase {
            _ if definition.validate.is_some() => {
                self.run_definition(definition, &format!("{sql} NOT VALID"), full_path).await?;
                // Postgres cannot validate a domain once a column holds it inside an array or row.
                if table.is_some() || self.try_validation(definition).await?.is_some() {
                    self.definition_state.unvalidated.push(definition.clone());
                }
                Ok(())
            }
            Phase::Refresh => self.refresh(definition).await,
            Phase::PartitionForeignKey | Phase::ForeignKey => {
                self.add_foreign_key(definition).await
            }
            Phase::Partition | Phase::Rejoin => self.run_definition(definition, sql, true).await,
            Phase::Check if as_saved => self.add_or_not_valid(definition, full_path).await,
            Phase::Index if as_saved => match self.run_definition(definition, sql, full_path).await
            {
                Err(error) if error.is_due_to(Cause::Rows) => {
                    Err(rejected(definition, error.reason()))
                }
                made => made,
            },
            _ => self.run_definition(definition, sql, full_path).await,
        }
    }

    /// Uses the shortest search path that works, since each further schema can change what a
    /// name means.
    async fn run_definition(
        &mut self,
        definition: &Definition,
        sql: &str,
        full_path: bool,
    ) -> Result<(), UndoError> {
        let Definition { relation, phase, functions, operator_schemas, .. } = definition;
        let role = definition.role.clone().unwrap_or_else(|| self.role.clone());
        let runs_functions = definition.runs_functions();
        let path = match full_path {
            true => self.path_of(definition).await?,
            false if operator_schemas.is_empty() => Path::default(),
            false => self.schemas_of(&role).await?.for_definition(operator_schemas, runs_functions),
        };
        if !runs_functions {
            return self.execute_on(&path, &role, relation, sql).await;
        }
        self.savepoint().await?;
        let ran = self.execute_on(&path, &role, relation, sql).await;
        if self.keep_if_ok(ran).await?.is_ok() {
            return Ok(());
        }
        let (path, mut pinned) = (self.path_of(definition).await?, Vec::new());
        // Postgres 17 and later build an index with an empty search path. So the path is set on
        // the index's functions while it is built.
        if self.server_version() >= RESTRICTS_PATH && matches!(phase, Phase::Index | Phase::Refresh)
        {
            pinned = query_texts(self.session, WITHOUT_PATH, &[&text_array(functions)]).await?;
        }
        let list = search_path::list(&path.schemas);
        for function in &pinned {
            let set = format!("ALTER FUNCTION {function} SET search_path = {list}");
            self.execute(&self.role, relation, &set).await?;
        }
        self.execute_on(&path, &role, relation, sql).await?;
        for function in &pinned {
            let reset = format!("ALTER FUNCTION {function} RESET search_path");
            self.execute(&self.role, relation, &reset).await?;
        }
        Ok(())
    }

    async fn path_of(&mut self, definition: &Definition) -> Result<Path, UndoError> {
        let role = definition.role.clone().unwrap_or_else(|| self.role.clone());
        let (home, agents) = (definition.table.as_ref(), self.agents_path.clone());
        let schemas = self.schemas_of(&role).await?;
        Ok(schemas.for_functions(&definition.operator_schemas, home.map(|t| &t.schema), &agents))
    }

    /// Runs a definition in a savepoint. If Postgres refuses it, rolls back and returns the error.
    async fn try_definition(
        &mut self,
        definition: &Definition,
        sql: &str,
        full_path: bool,
    ) -> Result<Option<UndoError>, UndoError> {
        self.savepoint().await?;
        let ran = self.run_definition(definition, sql, full_path).await;
        Ok(self.keep_if_ok(ran).await?.err())
    }

    async fn refresh(&mut self, view: &Definition) -> Result<(), UndoError> {
        let sql = format!("SET LOCAL row_security = on; {}", view.bare_refresh());
        if let Some(error) = self.try_definition(view, &sql, true).await? {
            self.stale_notes.push(view.refresh_note());
            self.warn(format!(
                "{} is empty (WITH NO DATA), since it cannot be refreshed: {}",
                view.relation,
                error.reason()
            ));
        }
        Ok(())
    }

    async fn add_foreign_key(&mut self, key: &Definition) -> Result<(), UndoError> {
        let intact = self.foreign_keys.get(&key.relation).copied();
        if intact == Some(false) || (intact.is_none() && self.options.force) {
            return self.add_or_not_valid(key, true).await;
        }
        let added = self.run_definition(key, &key.sql, true).await;
        added.map_err(|error| match intact.is_none() && error.is_due_to(Cause::Rows) {
            true => error.forceable(),
            false => error,
        })
    }

    async fn add_or_not_valid(
        &mut self,
        constraint: &Definition,
        full_path: bool,
    ) -> Result<(), UndoError> {
        let Some(error) = self.try_definition(constraint, &constraint.sql, full_path).await? else {
            return Ok(());
        };
        let (sql, name) = (format!("{} NOT VALID", constraint.sql), &constraint.relation);
        if self.try_definition(constraint, &sql, full_path).await?.is_none() {
            self.warn(format!("{name} is NOT VALID: {}", error.reason()));
            return Ok(());
        }
        // Before version 18, a partitioned table can have no foreign key that is NOT VALID.
        let Some(table) = constraint.table.as_ref().filter(|_| error.is_due_to(Cause::Rows)) else {
            return Err(error);
        };
        let starts = query_texts(self.session, PARTITIONS, &[&table.quoted()]).await?;
        let Some(action) = starts.first().and_then(|start| sql.strip_prefix(start)) else {
            return Err(error);
        };
        for start in &starts[1..] {
            self.run_definition(constraint, &format!("{start}{action}"), full_path).await?;
        }
        self.warn(format!(
            "{name} is NOT VALID, and on each partition instead: {}",
            error.reason()
        ));
        Ok(())
    }

    /// Validates the checks that the rows satisfy. The others are kept for another try or, if
    /// this is the `last`, reported.
    pub async fn validate(&mut self, last: bool) -> Result<(), UndoError> {
        for check in std::mem::take(&mut self.definition_state.unvalidated) {
            match self.try_validation(&check).await? {
                None => {}
                Some(_) if !last => self.definition_state.unvalidated.push(check),
                Some(error) => {
                    self.warn(format!("{} is NOT VALID: {}", check.relation, error.reason()))
                }
            }
        }
        Ok(())
    }

    async fn try_validation(&mut self, check: &Definition) -> Result<Option<UndoError>, UndoError> {
        let validate = check.validate.as_deref().unwrap_or_default();
        self.try_definition(check, &format!("SET LOCAL row_security = on; {validate}"), true).await
    }

    /// Checks that these objects are bound to the same functions, operators, types and
    /// collations as before.
    pub async fn compare_uses(&mut self, saved: &objects::Uses) -> Result<(), UndoError> {
        let identities: Vec<_> = saved.keys().map(String::as_str).collect();
        let live = uses::uses(self.session, Roots::Identities(&identities)).await?;
        for (identity, before) in saved {
            let Some(change) = live.get(identity).and_then(|now| uses::rebinding(before, now))
            else {
                continue;
            };
            if !self.options.force {
                let (object, message) = (identity.clone(), format!("it would {change}"));
                return Err(UndoError::Rejected(Rejection { object, message, forceable: true }));
            }
            self.warn(format!("{identity} is not as it was: it has come to {change}"));
        }
        Ok(())
    }
}

fn rejected(definition: &Definition, message: String) -> UndoError {
    UndoError::Rejected(Rejection {
        object: definition.relation.clone(),
        message,
        forceable: false,
    })
}
