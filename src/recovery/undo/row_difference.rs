//! Has Postgres compute what a statement did to one table's rows, and apply the reverse.
//!
//! The saved rows are loaded into temporary tables and compared as text, which needs no
//! equality operator and runs none of the owner's code. The staged difference has, for each
//! distinct row, its text (`line`), its `key`, and its `surplus`: the number of copies before
//! the statement minus the number after.

use super::error::{Conflict, UndoError};
use super::report::Restored;
use super::transaction::{Owner, UndoTransaction};
use crate::recovery::format::name::Name;
use crate::recovery::format::tables::{Table, TableLayout};
use crate::recovery::session::query::unexpected;
use crate::sql::quote_ident;

/// The most conflicts of one kind that are listed for one table.
const LISTED: usize = 20;
const SHOWN_CHARACTERS: usize = 200;
/// Types whose values are equal only if their texts are. That is not true of citext or numeric.
const EQUAL_AS_TEXT: [&str; 8] =
    ["smallint", "integer", "bigint", "text", "character varying", "uuid", "date", "timestamp"];

pub struct RowDifference<'a> {
    layout: &'a TableLayout,
    owner: Owner,
    label: String,
    /// The name of the staged difference, and the prefix of the other temporary objects' names.
    staged: String,
    /// The rows that the statement added and removed. An update is one of each.
    pub added: u64,
    pub removed: u64,
    /// Live rows are found through the primary key's index.
    by_key: bool,
    /// The deleted and inserted rows are also copied into temporary tables.
    records_changes: bool,
}

impl<'a> RowDifference<'a> {
    pub async fn stage(
        undo: &mut UndoTransaction<'_>,
        number: usize,
        table: &'a Table,
        owner: &str,
        encoding: &str,
    ) -> Result<Self, UndoError> {
        let (layout, label) = (&table.layout, table.layout.name.to_string());
        let staged = format!("pg_temp.pghold_{number}");
        let fields = |types: &dyn Fn(usize) -> &'a str| {
            list((0..layout.columns.len()).map(|i| format!("c{i} {}", types(i))))
        };
        let create = format!(
            "CREATE TABLE {staged}_before ({0}); CREATE TABLE {staged}_after ({0}); CREATE TYPE {staged}_row AS ({1})",
            fields(&|_| "text"),
            fields(&|i| &layout.columns[i].type_name)
        );
        let key = key_columns(layout).map(|i| format!("c{i} {}", layout.columns[i].type_name));
        let create = format!("{create}; CREATE TYPE {staged}_key AS ({})", list(key));
        undo.execute(&undo.role, &label, &create).await?;
        for (side, file) in [("before", &table.before), ("after", &table.after)] {
            if let Some(file) = file {
                undo.copy_in(&label, &format!("{staged}_{side}"), encoding, file).await?;
            }
        }

        let (line, key) = line_and_key(layout, |i| format!("c{i}"));
        let side = |name, surplus| {
            format!(
                "SELECT {line} AS line, {key} AS key, {surplus} AS surplus, ctid AS place FROM {staged}_{name}"
            )
        };
        let difference = if table.after.is_none() {
            format!("CREATE VIEW {staged} AS {}; ANALYZE {staged}_before", side("before", 1))
        } else {
            format!(
                "CREATE TABLE {staged}_net AS
                     SELECT line, key, sum(surplus) AS surplus FROM ({} UNION ALL {}) sides
                     GROUP BY line, key HAVING sum(surplus) <> 0 ORDER BY min(place);
                 CREATE VIEW {staged} AS TABLE {staged}_net;
                 TRUNCATE {staged}_before, {staged}_after; ANALYZE {staged}_net",
                side("before", 1),
                side("after", -1)
            )
        };
        let counts = format!(
            "{difference}; GRANT SELECT ON {staged} TO {};
             SELECT json_build_array(coalesce(sum(-surplus) FILTER (WHERE surplus < 0), 0),
                                     coalesce(sum(surplus) FILTER (WHERE surplus > 0), 0)) FROM {staged}",
            quote_ident(owner)
        );
        let counts = undo.value(&label, &counts).await?.unwrap_or_default();
        let (added, removed) = serde_json::from_str(&counts).map_err(unexpected)?;
        let owner = undo.owner(owner, &layout.name.schema).await?;
        Ok(Self {
            layout,
            owner,
            label,
            staged,
            added,
            removed,
            by_key: false,
            records_changes: false,
        })
    }

    /// From now on, reads only the live rows that have a staged key. Keys with equal text must
    /// be equal under an operator in `pg_catalog`.
    pub fn look_up_by_key(&mut self) {
        self.by_key = true;
    }

    /// Casts a column of key texts so that it compares as the primary key does.
    fn comparable(&self, key: &str) -> String {
        let is_plain = |i: usize| {
            let name = &self.layout.columns[i].type_name;
            EQUAL_AS_TEXT.iter().any(|plain| {
                name.strip_prefix(plain)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with([' ', '(']))
            })
        };
        match key_columns(self.layout).all(is_plain) {
            true => key.to_owned(),
            false => format!("{key}::{}_key", self.staged),
        }
    }

    /// From now on, copies the deleted and the inserted rows into two temporary tables. Returns
    /// their names.
    pub async fn record_changes(
        &mut self,
        undo: &UndoTransaction<'_>,
    ) -> Result<[Name; 2], UndoError> {
        let sql = format!(
            "CREATE TABLE {0}_lost (LIKE {0}_row); CREATE TABLE {0}_gained (LIKE {0}_row);
             GRANT INSERT ON {0}_lost, {0}_gained TO {1}",
            self.staged,
            quote_ident(&self.owner.role)
        );
        undo.execute(&undo.role, &self.label, &sql).await?;
        self.records_changes = true;
        let stem = self.staged.trim_start_matches("pg_temp.");
        Ok(["lost", "gained"]
            .map(|side| Name { schema: "pg_temp".into(), name: format!("{stem}_{side}") }))
    }

    async fn change(
        &self,
        undo: &UndoTransaction<'_>,
        sql: String,
        side: &str,
    ) -> Result<(), UndoError> {
        if !self.records_changes {
            return undo.write(&self.owner, &self.label, &sql).await;
        }
        let columns = self.layout.columns.iter().enumerate();
        let returned: String =
            columns.map(|(i, column)| format!(", {} AS c{i}", quote_ident(&column.name))).collect();
        // A table may have no columns, and RETURNING needs one.
        let sql = format!(
            "WITH changed AS ({sql} RETURNING true{returned}) INSERT INTO {}_{side} SELECT {} FROM changed",
            self.staged,
            list((0..self.layout.columns.len()).map(|i| format!("c{i}")))
        );
        undo.write(&self.owner, &self.label, &sql).await
    }

    /// A subquery of the live table, with the same `line` and `key` columns as the staged
    /// difference.
    fn live(&self) -> String {
        let (line, key) = line_and_key(self.layout, |i| quote_ident(&self.layout.columns[i].name));
        let filter = if self.by_key {
            // OFFSET 0 keeps Postgres from making text of the other rows first.
            format!(
                "WHERE ({}) IN (SELECT (key::{1}_key).* FROM {1}) OFFSET 0",
                list(self.layout.key.iter().map(|name| quote_ident(name))),
                self.staged
            )
        } else {
            String::new()
        };
        format!(
            "(SELECT ctid AS place, {line} AS line, {key} AS key FROM ONLY {} {filter}) live",
            self.layout.name.quoted()
        )
    }

    /// The later writes that an undo would overwrite.
    pub async fn conflicts(&self, undo: &UndoTransaction<'_>) -> Result<Vec<Conflict>, UndoError> {
        let (staged, live) = (&self.staged, self.live());
        let mut conflicts = Vec::new();
        if self.added > 0 {
            let missing = format!(
                "SELECT coalesce(d.key, d.line) FROM {staged} d LEFT JOIN {live} USING (line) WHERE surplus < 0
                 GROUP BY d.line, d.key, surplus HAVING count(live.place) < -surplus"
            );
            conflicts.extend(self.list(undo, &missing, "has been changed or deleted since").await?);
        }
        if self.removed > 0 && !self.layout.key.is_empty() {
            let [saved, now, ours] = ["d.key", "live.key", "ours.key"].map(|k| self.comparable(k));
            let taken = format!(
                "SELECT key FROM {staged} d WHERE surplus > 0 AND {saved} IN (SELECT {now} FROM {live})
                 AND NOT EXISTS (SELECT FROM {staged} ours WHERE {ours} = {saved} AND ours.surplus < 0)"
            );
            conflicts.extend(
                self.list(undo, &taken, "cannot come back: a newer row has its key").await?,
            );
        }
        Ok(conflicts)
    }

    /// For a table that is about to be dropped: the rows in which it differs from the staged ones.
    pub async fn later_writes(
        &self,
        undo: &UndoTransaction<'_>,
    ) -> Result<Vec<Conflict>, UndoError> {
        let rows = format!(
            "SELECT DISTINCT coalesce(key, line)
             FROM (SELECT line, key, surplus FROM {} UNION ALL SELECT line, key, -1 FROM {}) sides
             GROUP BY line, key HAVING sum(surplus) <> 0",
            self.staged,
            self.live()
        );
        self.list(undo, &rows, "has been written since, and the undo would lose that").await
    }

    async fn list(
        &self,
        undo: &UndoTransaction<'_>,
        rows: &str,
        what: &str,
    ) -> Result<Vec<Conflict>, UndoError> {
        let sql = format!(
            "SELECT json_build_array(max(total), json_agg(left(name, {SHOWN_CHARACTERS})))::text
             FROM (SELECT name, count(*) OVER () AS total FROM ({rows}) found (name) ORDER BY 1 LIMIT {LISTED}) first
             HAVING count(*) > 0"
        );
        let Some(found) = undo.read(&self.owner, &self.label, &sql).await? else {
            return Ok(Vec::new());
        };
        let (total, names): (usize, Vec<String>) =
            serde_json::from_str(&found).map_err(unexpected)?;
        let key = if self.layout.key.is_empty() {
            String::new()
        } else {
            format!("({})=", self.layout.key.join(", "))
        };
        let more = (total > LISTED).then(|| format!("and {} more rows like these", total - LISTED));
        let messages = names.iter().map(|name| format!("row {key}{name} {what}")).chain(more);
        Ok(messages.map(|message| Conflict::of_write(&self.label, message)).collect())
    }

    /// Deletes the rows that the statement added. A forced undo deletes any row that now has a
    /// staged key.
    pub async fn take_out(&self, undo: &UndoTransaction<'_>) -> Result<(), UndoError> {
        let (staged, live) = (&self.staged, self.live());
        let ctids = if undo.options.force && !self.layout.key.is_empty() {
            let [now, saved] = ["live.key", "d.key"].map(|key| self.comparable(key));
            format!("SELECT place FROM {live} WHERE {now} IN (SELECT {saved} FROM {staged} d)")
        } else if self.added > 0 {
            format!(
                "SELECT place FROM (
                     SELECT live.place, surplus, row_number() OVER (PARTITION BY line ORDER BY live.place DESC) AS copy
                     FROM {live} JOIN {staged} d USING (line) WHERE surplus < 0
                 ) copies WHERE copy <= -surplus"
            )
        } else {
            return Ok(());
        };
        // Only an array guarantees a TID scan, but it suits only a few rows.
        let chosen =
            if self.by_key { format!("= ANY (ARRAY({ctids}))") } else { format!("IN ({ctids})") };
        let sql = format!("DELETE FROM ONLY {} WHERE ctid {chosen}", self.layout.name.quoted());
        self.change(undo, sql, "lost").await
    }

    /// Inserts the rows that the statement removed.
    pub async fn put_back(&self, undo: &UndoTransaction<'_>) -> Result<(), UndoError> {
        self.insert(undo, "true").await
    }

    /// Whether each row that the statement added replaced one with the same key.
    pub async fn only_replaces(&self, undo: &UndoTransaction<'_>) -> Result<bool, UndoError> {
        let sql =
            format!("SELECT '' FROM {} GROUP BY key HAVING sum(surplus) < 0 LIMIT 1", self.staged);
        Ok(self.by_key && undo.value(&self.label, &sql).await?.is_none())
    }

    /// Has the effect of `take_out` and `put_back`, but uses UPDATE and deletes nothing.
    /// Requires `only_replaces`.
    pub async fn overwrite(&self, undo: &UndoTransaction<'_>) -> Result<(), UndoError> {
        let (staged, layout) = (&self.staged, self.layout);
        let replaced = format!(
            "EXISTS (SELECT FROM {staged} ours WHERE ours.key = d.key AND ours.surplus < 0)"
        );
        let name = |i: usize| quote_ident(&layout.columns[i].name);
        let others =
            (0..layout.columns.len()).filter(|&i| !layout.key.contains(&layout.columns[i].name));
        let sql = format!(
            "UPDATE ONLY {} AS live SET {} FROM (
                 SELECT line::{staged}_row AS typed FROM {staged} d WHERE surplus > 0 AND {replaced} OFFSET 0
             ) saved WHERE ({}) = ({})",
            layout.name.quoted(),
            list(others.map(|i| format!("{} = (saved.typed).c{i}", name(i)))),
            list(key_columns(layout).map(|i| format!("live.{}", name(i)))),
            list(key_columns(layout).map(|i| format!("(saved.typed).c{i}")))
        );
        undo.write(&self.owner, &self.label, &sql).await?;
        self.insert(undo, &format!("NOT {replaced}")).await
    }

    /// `condition` is on the staged difference, as `d`.
    async fn insert(&self, undo: &UndoTransaction<'_>, condition: &str) -> Result<(), UndoError> {
        // The cast to a row type uses each column's input function, as COPY does.
        // OFFSET 0 keeps Postgres from repeating it for every column.
        let sql = format!(
            "INSERT INTO {} OVERRIDING SYSTEM VALUE SELECT (typed).* FROM (
                 SELECT line::{1}_row AS typed, generate_series(1, surplus) FROM {1} d
                 WHERE surplus > 0 AND {condition} OFFSET 0
             ) saved",
            self.layout.target(),
            self.staged
        );
        self.change(undo, sql, "gained").await
    }

    pub fn report(&self) -> Option<Restored> {
        let action = if self.added == 0 { "refilled" } else { "reverted" };
        let rows = self.added.max(self.removed);
        (rows > 0).then(|| Restored { name: self.label.clone(), action, rows })
    }

    pub async fn discard(self, undo: &UndoTransaction<'_>) -> Result<(), UndoError> {
        let sql = format!(
            "DROP VIEW {0}; DROP TYPE IF EXISTS {0}_row, {0}_key;
             DROP TABLE IF EXISTS {0}_before, {0}_after, {0}_net, {0}_lost, {0}_gained",
            self.staged
        );
        undo.execute(&undo.role, &self.label, &sql).await
    }
}

/// Expressions for the text of a row and of its key, given the expression for column `i`. A
/// record prints the same whether its fields are values or those values' texts.
fn line_and_key(layout: &TableLayout, column: impl Fn(usize) -> String) -> (String, String) {
    let text = |fields: String| format!("ROW({fields})::text COLLATE \"C\"");
    let key = key_columns(layout);
    let key =
        if layout.key.is_empty() { "NULL::text".into() } else { text(list(key.map(&column))) };
    (text(list((0..layout.columns.len()).map(&column))), key)
}

fn key_columns(layout: &TableLayout) -> impl Iterator<Item = usize> {
    layout.key.iter().filter_map(|name| layout.columns.iter().position(|c| &c.name == name))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}
