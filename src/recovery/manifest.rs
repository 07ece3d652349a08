//! What a snapshot holds: the stored format, described in docs/snapshots.md.
//!
//! A field may be added with a default. Any change that an older pghold would
//! misread needs a new `FORMAT`.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use jiff::Timestamp;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::definitions::Uses;
use crate::sql::{Script, Syntax, quote_ident, quote_literal};
use crate::store::SnapshotId;

/// Format 1 kept each row file in its snapshot's folder.
const FORMAT: u32 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub id: SnapshotId,
    pub state: State,
    pub taken_at: Timestamp,
    /// The pghold server that wrote it.
    #[serde(default)]
    pub server: Option<String>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// Taken before approval, without locks. It cannot be undone.
    Preview,
    /// Taken under lock, around the statements as they ran.
    Recorded,
}

/// What one statement destroyed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub operation: String,
    pub database: String,
    pub server_version: u32,
    /// The database's encoding, and so that of the row files.
    pub encoding: String,
    /// The innermost transaction or subtransaction that holds the statement's writes.
    pub transaction: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wal: Option<super::ending::Mark>,
    pub dropped: Objects,
    pub tables: Vec<Table>,
    pub sequences: Vec<Sequence>,
    /// What an undo leaves as it is.
    pub notes: Vec<String>,
    /// What an undo may not bring back exactly.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cautions: Vec<String>,
    /// The schemas on the agent's search path.
    #[serde(default)]
    pub search_path: Vec<String>,
    /// `None` if nothing is known of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub constraints: Option<Constraints>,
}

/// How the saved rows stood with validated constraints, each named by `pg_describe_object`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Constraints {
    /// The checks that they may have broken.
    pub checks: Vec<String>,
    /// Whether they kept to each of the foreign keys for which that is known.
    pub foreign_keys: BTreeMap<String, bool>,
}

impl Constraints {
    pub fn note(&mut self, keys: &[String], intact: bool) {
        for key in keys {
            *self.foreign_keys.entry(key.clone()).or_insert(true) &= intact;
        }
    }
}

/// The way back to the objects as they were: what to drop, and what to make.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Objects {
    pub created: Vec<Relation>,
    /// In running order.
    pub definitions: Vec<Definition>,
    pub schema_rights: Vec<SchemaRight>,
    /// The tables at either end of a foreign key in `definitions`, as SQL names.
    pub linked: Vec<String>,
    /// What the statement created or altered, and all that depends on it.
    #[serde(default)]
    pub left: Vec<Left>,
    /// The objects whose grants are reset before `definitions` make them.
    #[serde(default)]
    pub regranted: Vec<Securable>,
    /// For the report: what comes back besides `created`, and what goes for good.
    #[serde(default)]
    pub restored: Vec<String>,
    #[serde(default)]
    pub removed: Vec<String>,
    /// The objects that `definitions` alter in place, by their identities in `left`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub amended: Vec<String>,
    /// The columns that `definitions` drop from tables that stay.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub added: Vec<AddedColumn>,
    /// What the objects that come back must be bound to. `None` in the first release's snapshots.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uses: Option<Uses>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddedColumn {
    #[serde(flatten)]
    pub table: Name,
    pub owner: String,
    pub column: String,
    /// It has values of its own: it is not generated, nor a partitioned table's.
    pub stored: bool,
    /// The value that it gave all rows, as text.
    pub fill: Option<String>,
    /// What `digest_query` gave after the statement.
    pub digest: Option<String>,
}

impl AddedColumn {
    /// Sums up the values other than `fill`; NULL if there are none.
    pub fn digest_query(&self) -> String {
        let (column, table) = (quote_ident(&self.column), self.table.quoted());
        let fill = self.fill.as_deref().map_or("NULL".into(), quote_literal);
        format!(
            "SELECT count(*) || ' ' || sum(hashtextextended(quote_nullable(value), 0))
             FROM (SELECT CASE num_nulls({column}) WHEN 0 THEN concat({column}) END COLLATE \"C\"
                   FROM ONLY {table}) written (value)
             WHERE value IS DISTINCT FROM {fill}"
        )
    }
}

/// An object as the statement left it. Undo goes ahead only if it still is so.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Left {
    pub identity: String,
    /// The digest of its definitions.
    pub sha256: String,
    /// It is put right in place, and not dropped.
    pub stays: bool,
    /// The statement that drops it, unless it goes with another.
    pub removal: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Securable {
    /// As GRANT spells it: `TABLE`, `SEQUENCE`, `TYPE`, `ROUTINE` or `SCHEMA`.
    pub kind: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Relation {
    #[serde(flatten)]
    pub name: Name,
    /// `pg_class.relkind`.
    pub kind: char,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Name {
    pub schema: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Definition {
    pub phase: Phase,
    /// The object that it makes or belongs to, for messages.
    pub relation: String,
    /// Who runs it; `None` for the role that undoes.
    pub role: Option<String>,
    pub sql: String,
    /// The table that the object is or belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<Name>,
    /// The schemas of the object's operators, which must be on the search path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub operator_schemas: Vec<String>,
    /// The functions that the object calls, apart from those written in C.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub functions: Vec<String>,
    /// The types of its literals that hold a domain, whose checks run when it is parsed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub literal_types: Vec<String>,
    /// For a check that rows may break: it is added NOT VALID, and this is tried later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub validate: Option<String>,
}

impl Definition {
    /// The REFRESH of this phase, without the settings around it.
    pub fn bare_refresh(&self) -> String {
        let statements =
            Script::parse(self.sql.as_bytes(), Syntax::default()).map(|s| s.statements);
        let refresh = statements.into_iter().flatten().find(|s| s.tokens().is(0, "refresh"));
        refresh.map(|statement| statement.text).unwrap_or_default()
    }

    /// The table to which this attaches a partition, as an SQL name.
    pub fn parent(&self) -> Option<String> {
        let script = Script::parse(self.sql.as_bytes(), Syntax::default()).ok()?;
        let mut tokens = script.statements.first()?.tokens();
        let parent = tokens.eat("alter table only").then(|| tokens.eat_name())??;
        Some(format!("{}.{}", quote_ident(parent.schema.as_deref()?), quote_ident(&parent.name)))
    }

    /// Whether running it may run, or parse, the bodies of its functions.
    pub fn runs_functions(&self) -> bool {
        let plans =
            matches!(self.phase, Phase::Table | Phase::Column | Phase::Index | Phase::Refresh);
        (plans && !self.functions.is_empty()) || !self.literal_types.is_empty()
    }

    pub fn refresh_note(&self) -> String {
        format!("{} is computed afresh", self.relation)
    }
}

/// The order in which definitions run. Rows are loaded after `Column`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Schema,
    /// Before owners are lent what they lack.
    SchemaGrant,
    Extension,
    Type,
    Routine,
    Sequence,
    Table,
    Column,
    Check,
    Partition,
    Index,
    /// After indexes: a view's GROUP BY can rest on a primary key.
    View,
    Default,
    /// Before foreign keys, which can rest on a REFERENCES grant.
    Grant,
    PartitionForeignKey,
    /// A partition joins a parent that was not dropped.
    Rejoin,
    ForeignKey,
    Trigger,
    Setting,
    Comment,
    /// Materialized views are filled.
    Refresh,
    /// After all that they could apply to.
    DefaultPrivilege,
    /// A table's owner gives up what it needed for the phases above.
    Handover,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SchemaRight {
    pub role: String,
    pub schema: String,
    /// `USAGE` or `CREATE`.
    pub privilege: String,
}

/// The rows of one table, without those of its partitions or children.
///
/// Undo removes the rows that only `after` has and adds those that only `before`
/// has, counting duplicates. So both may leave out any rows that did not change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    #[serde(flatten)]
    pub shape: Shape,
    pub fate: Fate,
    /// `None` for no rows.
    pub before: Option<RowFile>,
    pub after: Option<RowFile>,
    /// The files leave out the rows that do not change.
    #[serde(default)]
    pub partial: bool,
}

impl Table {
    pub fn made(shape: Shape, after: Option<RowFile>) -> Self {
        Self { shape, fate: Fate::Made, before: None, after, partial: false }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    pub oid: u32,
    #[serde(flatten)]
    pub name: Name,
    pub owner: String,
    /// Without generated columns.
    pub columns: Vec<Column>,
    /// The primary key's columns, if all are in `columns`.
    pub key: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// Undo makes it, with the rows `before`.
    Dropped,
    Changed,
    /// Saved with the others of its recovery group. Undo leaves it alone.
    Kept,
    /// Undo drops it, if it still has the rows `after`. An altered table is both this and `Dropped`.
    Made,
}

/// Text COPY data, compressed with zstd.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowFile {
    /// Relative to the snapshot's folder.
    pub file: String,
    pub rows: u64,
    /// The size and digest of the file as stored.
    pub bytes: u64,
    pub sha256: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sequence {
    #[serde(flatten)]
    pub name: Name,
    pub last_value: i64,
    pub is_called: bool,
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    format: u32,
    #[serde(default)]
    sha256: String,
    #[serde(default)]
    snapshot: serde_json::Value,
}

impl Manifest {
    pub fn new(id: &SnapshotId, state: State, steps: Vec<Step>) -> Self {
        Self { id: id.clone(), state, taken_at: Timestamp::now(), server: None, steps }
    }

    pub fn encode(&self) -> serde_json::Result<Vec<u8>> {
        let snapshot = serde_json::to_value(self)?;
        serde_json::to_vec_pretty(&Envelope { format: FORMAT, sha256: sha256(&snapshot), snapshot })
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let damaged = |error: serde_json::Error| format!("its manifest is damaged: {error}");
        let envelope: Envelope = serde_json::from_slice(bytes).map_err(damaged)?;
        if !(1..=FORMAT).contains(&envelope.format) {
            return Err(format!(
                "it has format {} and this pghold reads up to format {FORMAT}; upgrade pghold",
                envelope.format
            ));
        }
        if envelope.sha256 != sha256(&envelope.snapshot) {
            return Err("its manifest is damaged: the checksum does not match".into());
        }
        serde_json::from_value(envelope.snapshot).map_err(damaged)
    }

    pub fn files(&self) -> impl Iterator<Item = &RowFile> {
        self.steps.iter().flat_map(|step| &step.tables).flat_map(Table::files)
    }
}

fn sha256(value: &serde_json::Value) -> String {
    hex::encode(digest(&SHA256, value.to_string().as_bytes()))
}

impl Step {
    pub fn is_empty(&self) -> bool {
        self.dropped.is_empty() && self.tables.is_empty() && self.sequences.is_empty()
    }

    pub fn tables(&self, fate: Fate) -> impl Iterator<Item = &Table> {
        self.tables.iter().filter(move |table| table.fate == fate)
    }
}

impl Objects {
    pub fn is_empty(&self) -> bool {
        self.definitions.is_empty() && self.left.is_empty()
    }

    /// The definitions of these phases.
    pub fn phases(&self, phases: impl RangeBounds<Phase>) -> impl Iterator<Item = &Definition> {
        self.definitions.iter().filter(move |definition| phases.contains(&definition.phase))
    }

    pub fn removals(&self) -> impl Iterator<Item = (&str, &str)> {
        self.left.iter().filter_map(|left| Some((&*left.identity, left.removal.as_deref()?)))
    }
}

impl Table {
    pub fn files(&self) -> impl Iterator<Item = &RowFile> {
        self.before.iter().chain(&self.after)
    }
}

impl Shape {
    /// `"public"."users" ("id", "name")`, as COPY and INSERT take it.
    pub fn target(&self) -> String {
        let columns: Vec<_> = self.columns.iter().map(|c| quote_ident(&c.name)).collect();
        if columns.is_empty() {
            return self.name.quoted();
        }
        format!("{} ({})", self.name.quoted(), columns.join(", "))
    }
}

impl Name {
    pub fn quoted(&self) -> String {
        format!("{}.{}", quote_ident(&self.schema), quote_ident(&self.name))
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}
