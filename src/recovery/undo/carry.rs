//! Carries later writes over into a table that an undo makes anew.
//!
//! Bringing a column back means rebuilding its table from the saved rows. What was
//! written since is the difference between the live rows and those that the statement
//! left. It is set aside before the table goes, and merged in by primary key, as text.

use super::error::Cause;
use super::work::{Work, unless_conflicts};
use crate::recovery::manifest::{Column, Fate, Phase, RowFile, Shape, Step, Table};
use crate::recovery::{Conflict, UndoError};
use crate::sql::quote_ident;

/// An altered table, as it was and as the statement left it.
pub struct Rebuilt<'a> {
    step: &'a Step,
    old: &'a Table,
    new: &'a Table,
    label: String,
    /// The names of its temporary objects begin with this.
    staged: String,
}

impl<'a> Rebuilt<'a> {
    /// `None` unless the statement kept the table's name and key, added no column, and kept every row.
    pub fn of(step: &'a Step, oid: u32) -> Option<Self> {
        let find = |fate| step.tables(fate).find(|table| table.shape.oid == oid);
        let (old, new) = (find(Fate::Dropped)?, find(Fate::Made)?);
        let (was, is) = (&old.shape, &new.shape);
        let keeps_key = !was.key.is_empty()
            && was.key == is.key
            && is.columns.iter().all(|c| was.columns.iter().any(|old| old.name == c.name));
        let alters_columns =
            step.operation == "ALTER COLUMN TYPE" || step.operation.starts_with("DROP ");
        let rows = |file: &Option<RowFile>| file.as_ref().map(|file| file.rows);
        let keeps_rows = rows(&old.before) == rows(&new.after);
        (keeps_key && keeps_rows && alters_columns && was.name == is.name).then(|| Self {
            step,
            old,
            new,
            label: was.name.to_string(),
            staged: format!("pg_temp.pghold_later_{oid}"),
        })
    }

    /// Each later write gets a row: whether the table `has` it now and `had` it
    /// then, its values `v`, and which of them are `d`ifferent.
    pub async fn set_aside(&self, work: &mut Work<'_>) -> Result<(), UndoError> {
        let (staged, shape) = (&self.staged, &self.new.shape);
        let each = |spell: &dyn Fn(usize, &Column) -> String| list(shape, spell);
        let columns = each(&|i, _| format!("v{i} text COLLATE \"C\", d{i} bool"));
        let create = format!(
            "CREATE TABLE {staged} (has bool, had bool, {columns}); GRANT ALL ON {staged} TO {}",
            quote_ident(&shape.owner)
        );
        work.execute(&work.role, &self.label, &create).await?;
        self.stage(work, "left", shape, self.new.after.as_ref()).await?;
        let live = each(&|i, column| {
            let name = quote_ident(&column.name);
            format!("CASE num_nulls({name}) WHEN 0 THEN concat({name}) COLLATE \"C\" END AS v{i}")
        });
        let sql = format!(
            "INSERT INTO {staged} SELECT live.here IS TRUE, was.here IS TRUE, {}
             FROM (SELECT true AS here, {live} FROM ONLY {}) live
             FULL JOIN (SELECT true AS here, * FROM {staged}_left) was ON {}
             WHERE ROW({}) IS DISTINCT FROM ROW({})",
            each(&|i, _| format!(
                "CASE WHEN live.here THEN live.v{i} ELSE was.v{i} END, live.v{i} IS DISTINCT FROM was.v{i}"
            )),
            shape.name.quoted(),
            self.same_key("live", shape, "was"),
            each(&|i, _| format!("live.v{i}")),
            each(&|i, _| format!("was.v{i}")),
        );
        let owner = work.owner(&shape.owner, &shape.name.schema).await?;
        work.write(&owner, &self.label, &sql).await
    }

    /// Fills the new table, unless nothing was set aside for it. Gives its rows if it did.
    pub async fn fill(&self, work: &mut Work<'_>) -> Result<Option<u64>, UndoError> {
        let (staged, label, was, is) =
            (&self.staged, &self.label, &self.old.shape, &self.new.shape);
        if work.options.force {
            work.notes.push(format!("any writes to {label} since the statement are discarded"));
            return Ok(None);
        }
        let growth = format!("SELECT sum(has::int - had::int)::text FROM {staged}");
        let growth = work.value(label, &growth).await?.and_then(|n| n.parse().ok());
        if growth.is_some() {
            work.notes.push(format!(
                "later writes to {label} are merged by primary key, so a row that reuses a key gets that key's old values"
            ));
            self.check_keys(work).await?;
            self.stage(work, "saved", was, self.old.before.as_ref()).await?;
            self.check_types(work).await?;
            let matched = self.same_key("saved", was, "later");
            let updates = list(is, &|i, column| {
                let at = self.position(column);
                format!("v{at} = CASE WHEN later.d{i} THEN later.v{i} ELSE saved.v{at} END")
            });
            let merge = format!(
                "DELETE FROM {staged}_saved saved USING {staged} later WHERE NOT has AND {matched};
                 UPDATE {staged}_saved saved SET {updates} FROM {staged} later WHERE had AND {matched}"
            );
            work.execute(&work.role, label, &merge).await?;
            self.insert(work, was, &format!("{staged}_saved")).await?;
            // Newer rows take the defaults of the columns that come back.
            work.define(&self.step.dropped, Phase::Default..=Phase::Default).await?;
            let columns =
                is.columns.iter().map(|c| was.columns[self.position(c)].clone()).collect();
            let newer = Shape { columns, ..was.clone() };
            self.insert(work, &newer, &format!("{staged} WHERE NOT had")).await?;
        }
        let drop = format!("DROP TABLE IF EXISTS {staged}, {staged}_left, {staged}_saved");
        work.execute(&work.role, label, &drop).await?;
        let saved = self.old.before.as_ref().map_or(0, |file| file.rows);
        Ok(growth.map(|growth| saved.saturating_add_signed(growth)))
    }

    /// A row whose key has changed looks like one row deleted and another written, with its values.
    async fn check_keys(&self, work: &Work<'_>) -> Result<(), UndoError> {
        let (staged, is) = (&self.staged, &self.new.shape);
        let values = |side: &str| {
            let value = |i, column: &Column| match is.key.contains(&column.name) {
                true => "''".to_owned(),
                false => format!("{side}.v{i}"),
            };
            format!("ROW({})::text", list(is, &value))
        };
        let sql = format!(
            "SELECT '' FROM {staged} later JOIN {staged}_left was ON {} = {} JOIN {staged} moved ON {}
             WHERE later.has AND EXISTS (SELECT FROM {staged} WHERE NOT has)
               AND EXISTS (SELECT FROM {staged} WHERE NOT had) LIMIT 1",
            values("later"),
            values("was"),
            self.same_key("moved", is, "was")
        );
        let message = "a row seems to have changed its primary key since, so its old values cannot be matched to it";
        let found = work.value(&self.label, &sql).await?;
        unless_conflicts(Vec::from_iter(found.map(|_| Conflict::of_write(&self.label, message))))
    }

    /// A later value of a retyped column goes back only if both types spell all of its values alike.
    async fn check_types(&self, work: &mut Work<'_>) -> Result<(), UndoError> {
        let (staged, was, is) = (&self.staged, &self.old.shape, &self.new.shape);
        let owner = work.owner(&was.owner, &was.name.schema).await?;
        let mut conflicts = Vec::new();
        for (i, column) in is.columns.iter().enumerate().filter(|(_, c)| !was.columns.contains(c)) {
            let at = self.position(column);
            let written = match is.key.contains(&column.name) {
                true => "true".to_owned(),
                false => format!("has AND d{i} AND v{i} IS NOT NULL"),
            };
            let sql = format!(
                "SELECT '' FROM {staged} WHERE {written} AND CASE
                   WHEN EXISTS (SELECT FROM {staged}_saved saved LEFT JOIN {staged}_left later ON {}
                                WHERE saved.v{at} IS DISTINCT FROM later.v{i}) THEN true
                   ELSE concat(v{i}::{}) <> v{i} END LIMIT 1",
                self.same_key("saved", was, "later"),
                was.columns[at].type_name
            );
            if work.read(&owner, &self.label, &sql).await.map_err(forceable)?.is_some() {
                let message = format!(
                    "column {} has been written since, and its old type may not hold the value exactly",
                    column.name
                );
                conflicts.push(Conflict::of_write(&self.label, message));
            }
        }
        unless_conflicts(conflicts)
    }

    async fn stage(
        &self,
        work: &Work<'_>,
        suffix: &str,
        shape: &Shape,
        rows: Option<&RowFile>,
    ) -> Result<(), UndoError> {
        let name = format!("{}_{suffix}", self.staged);
        let columns = list(shape, &|i, _| format!("v{i} text COLLATE \"C\""));
        let owner = quote_ident(&shape.owner);
        let create = format!("CREATE TABLE {name} ({columns}); GRANT SELECT ON {name} TO {owner}");
        work.execute(&work.role, &self.label, &create).await?;
        if let Some(rows) = rows {
            work.copy_in(&self.label, &name, &self.step.encoding, rows).await?;
        }
        work.execute(&work.role, &self.label, &format!("ANALYZE {name}")).await
    }

    /// The cast to a row type uses each column's input function, as COPY does.
    async fn insert(
        &self,
        work: &mut Work<'_>,
        shape: &Shape,
        source: &str,
    ) -> Result<(), UndoError> {
        let row = format!("{}_row", self.staged);
        let fields = list(shape, &|i, column| format!("v{i} {}", column.type_name));
        work.execute(&work.role, &self.label, &format!("CREATE TYPE {row} AS ({fields})")).await?;
        let sql = format!(
            "INSERT INTO {} OVERRIDING SYSTEM VALUE
             SELECT (typed).* FROM (SELECT ROW({})::text::{row} AS typed FROM {source} OFFSET 0) texts",
            shape.target(),
            list(shape, &|i, _| format!("v{i}"))
        );
        let owner = work.owner(&shape.owner, &shape.name.schema).await?;
        work.write(&owner, &self.label, &sql).await.map_err(forceable)?;
        work.execute(&work.role, &self.label, &format!("DROP TYPE {row}")).await
    }

    /// Joins rows of `shape` with rows of the new shape.
    fn same_key(&self, left: &str, shape: &Shape, right: &str) -> String {
        let at = |shape: &Shape, name: &str| {
            shape.columns.iter().position(|c| c.name == name).unwrap_or(0)
        };
        let same = |name: &String| {
            format!("{left}.v{} = {right}.v{}", at(shape, name), at(&self.new.shape, name))
        };
        shape.key.iter().map(same).collect::<Vec<_>>().join(" AND ")
    }

    /// Where a column of the new shape stands in the old.
    fn position(&self, column: &Column) -> usize {
        self.old.shape.columns.iter().position(|old| old.name == column.name).unwrap_or(0)
    }
}

fn list(shape: &Shape, spell: &dyn Fn(usize, &Column) -> String) -> String {
    let items: Vec<_> = shape.columns.iter().enumerate().map(|(i, c)| spell(i, c)).collect();
    items.join(", ")
}

/// A forced undo discards the later writes that do not fit.
fn forceable(error: UndoError) -> UndoError {
    if error.is_due_to(Cause::Rows) { error.forceable() } else { error }
}
