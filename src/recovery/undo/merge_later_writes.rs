//! Keeps later writes to a table that an undo must recreate.
//!
//! Restoring a column means rebuilding its table from the saved rows. The later writes are the
//! difference between the live rows and those that the statement left. They are copied to a
//! temporary table before the table is dropped, and then merged in by primary key, as text.

use super::error::{Cause, Conflict, UndoError, unless_conflicts};
use super::transaction::UndoTransaction;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::objects::Phase;
use crate::recovery::format::tables::{Column, Fate, RowFile, Table, TableLayout};
use crate::risk::Operation;
use crate::sql::quote_ident;

/// An altered table, as it was and as the statement left it.
pub struct RebuiltTable<'a> {
    step: &'a SnapshotStep,
    old: &'a Table,
    new: &'a Table,
    label: String,
    /// The prefix of its temporary objects' names.
    staged: String,
}

impl<'a> RebuiltTable<'a> {
    /// `None` unless the statement kept the table's name and key, added no column, and kept every row.
    pub fn of(step: &'a SnapshotStep, oid: u32) -> Option<Self> {
        let find = |fate| step.tables(fate).find(|table| table.layout.oid == oid);
        let (old, new) = (find(Fate::Dropped)?, find(Fate::Made)?);
        let (was, is) = (&old.layout, &new.layout);
        let keeps_key = !was.key.is_empty()
            && was.key == is.key
            && is.columns.iter().all(|c| was.columns.iter().any(|old| old.name == c.name));
        let alters_columns = matches!(
            Operation::named(&step.operation),
            Some(
                Operation::AlterColumnType
                    | Operation::DropColumn
                    | Operation::Drop(_)
                    | Operation::DropOwned
            )
        );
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

    /// Copies the later writes to a temporary table. Each row has: `has`, whether the table has
    /// it now; `had`, whether it had it after the statement; and for each column, the value
    /// `vN` and whether it differs, `dN`.
    pub async fn set_aside(&self, undo: &mut UndoTransaction<'_>) -> Result<(), UndoError> {
        let (staged, layout) = (&self.staged, &self.new.layout);
        let each = |render: &dyn Fn(usize, &Column) -> String| list(layout, render);
        let columns = each(&|i, _| format!("v{i} text COLLATE \"C\", d{i} bool"));
        let create = format!(
            "CREATE TABLE {staged} (has bool, had bool, {columns}); GRANT ALL ON {staged} TO {}",
            quote_ident(&layout.owner)
        );
        undo.execute(&undo.role, &self.label, &create).await?;
        self.stage(undo, "left", layout, self.new.after.as_ref()).await?;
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
            layout.name.quoted(),
            self.same_key("live", layout, "was"),
            each(&|i, _| format!("live.v{i}")),
            each(&|i, _| format!("was.v{i}")),
        );
        let owner = undo.owner(&layout.owner, &layout.name.schema).await?;
        undo.write(&owner, &self.label, &sql).await
    }

    /// Fills the new table and returns its row count. If there are no later writes to merge,
    /// does nothing and returns `None`.
    pub async fn fill(&self, undo: &mut UndoTransaction<'_>) -> Result<Option<u64>, UndoError> {
        let (staged, label, was, is) =
            (&self.staged, &self.label, &self.old.layout, &self.new.layout);
        if undo.options.force {
            undo.notes.push(format!("any writes to {label} since the statement are discarded"));
            return Ok(None);
        }
        let growth = format!("SELECT sum(has::int - had::int)::text FROM {staged}");
        let growth = undo.value(label, &growth).await?.and_then(|n| n.parse().ok());
        if growth.is_some() {
            undo.notes.push(format!(
                "later writes to {label} are merged by primary key, so a row that reuses a key gets that key's old values"
            ));
            self.check_keys(undo).await?;
            self.stage(undo, "saved", was, self.old.before.as_ref()).await?;
            self.check_types(undo).await?;
            let matched = self.same_key("saved", was, "later");
            let updates = list(is, &|i, column| {
                let at = self.position(column);
                format!("v{at} = CASE WHEN later.d{i} THEN later.v{i} ELSE saved.v{at} END")
            });
            let merge = format!(
                "DELETE FROM {staged}_saved saved USING {staged} later WHERE NOT has AND {matched};
                 UPDATE {staged}_saved saved SET {updates} FROM {staged} later WHERE had AND {matched}"
            );
            undo.execute(&undo.role, label, &merge).await?;
            self.insert(undo, was, &format!("{staged}_saved")).await?;
            // Rows inserted since get the defaults of the restored columns.
            undo.define(&self.step.dropped, Phase::Default..=Phase::Default).await?;
            let columns =
                is.columns.iter().map(|c| was.columns[self.position(c)].clone()).collect();
            let newer = TableLayout { columns, ..was.clone() };
            self.insert(undo, &newer, &format!("{staged} WHERE NOT had")).await?;
        }
        let drop = format!("DROP TABLE IF EXISTS {staged}, {staged}_left, {staged}_saved");
        undo.execute(&undo.role, label, &drop).await?;
        let saved = self.old.before.as_ref().map_or(0, |file| file.rows);
        Ok(growth.map(|growth| saved.saturating_add_signed(growth)))
    }

    /// Reports a conflict if a row seems to have changed its key: one row is gone, and another
    /// has been written with its values.
    async fn check_keys(&self, undo: &UndoTransaction<'_>) -> Result<(), UndoError> {
        let (staged, is) = (&self.staged, &self.new.layout);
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
        let found = undo.value(&self.label, &sql).await?;
        unless_conflicts(Vec::from_iter(found.map(|_| Conflict::of_write(&self.label, message))))
    }

    /// A later value in a retyped column is kept only if the old and new types print all of the
    /// column's values alike.
    async fn check_types(&self, undo: &mut UndoTransaction<'_>) -> Result<(), UndoError> {
        let (staged, was, is) = (&self.staged, &self.old.layout, &self.new.layout);
        let owner = undo.owner(&was.owner, &was.name.schema).await?;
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
            if undo.read(&owner, &self.label, &sql).await.map_err(forceable)?.is_some() {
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
        undo: &UndoTransaction<'_>,
        suffix: &str,
        layout: &TableLayout,
        rows: Option<&RowFile>,
    ) -> Result<(), UndoError> {
        let name = format!("{}_{suffix}", self.staged);
        let columns = list(layout, &|i, _| format!("v{i} text COLLATE \"C\""));
        let owner = quote_ident(&layout.owner);
        let create = format!("CREATE TABLE {name} ({columns}); GRANT SELECT ON {name} TO {owner}");
        undo.execute(&undo.role, &self.label, &create).await?;
        if let Some(rows) = rows {
            undo.copy_in(&self.label, &name, &self.step.encoding, rows).await?;
        }
        undo.execute(&undo.role, &self.label, &format!("ANALYZE {name}")).await
    }

    /// The cast to a row type uses each column's input function, as COPY does.
    async fn insert(
        &self,
        undo: &mut UndoTransaction<'_>,
        layout: &TableLayout,
        source: &str,
    ) -> Result<(), UndoError> {
        let row = format!("{}_row", self.staged);
        let fields = list(layout, &|i, column| format!("v{i} {}", column.type_name));
        undo.execute(&undo.role, &self.label, &format!("CREATE TYPE {row} AS ({fields})")).await?;
        let sql = format!(
            "INSERT INTO {} OVERRIDING SYSTEM VALUE
             SELECT (typed).* FROM (SELECT ROW({})::text::{row} AS typed FROM {source} OFFSET 0) texts",
            layout.target(),
            list(layout, &|i, _| format!("v{i}"))
        );
        let owner = undo.owner(&layout.owner, &layout.name.schema).await?;
        undo.write(&owner, &self.label, &sql).await.map_err(forceable)?;
        undo.execute(&undo.role, &self.label, &format!("DROP TYPE {row}")).await
    }

    /// A join condition on the primary key, between rows with `layout` and rows with the new
    /// layout.
    fn same_key(&self, left: &str, layout: &TableLayout, right: &str) -> String {
        let at = |layout: &TableLayout, name: &str| {
            layout.columns.iter().position(|c| c.name == name).unwrap_or(0)
        };
        let same = |name: &String| {
            format!("{left}.v{} = {right}.v{}", at(layout, name), at(&self.new.layout, name))
        };
        layout.key.iter().map(same).collect::<Vec<_>>().join(" AND ")
    }

    /// The position in the old layout of a column of the new one.
    fn position(&self, column: &Column) -> usize {
        self.old.layout.columns.iter().position(|old| old.name == column.name).unwrap_or(0)
    }
}

fn list(layout: &TableLayout, render: &dyn Fn(usize, &Column) -> String) -> String {
    let items: Vec<_> = layout.columns.iter().enumerate().map(|(i, c)| render(i, c)).collect();
    items.join(", ")
}

/// A forced undo discards the later writes that do not fit.
fn forceable(error: UndoError) -> UndoError {
    if error.is_due_to(Cause::Rows) { error.forceable() } else { error }
}
