//! The part of a manifest that describes objects: what an undo drops, and the DDL that it runs.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use serde::{Deserialize, Serialize};

use super::name::Name;
use crate::sql::{Script, Syntax, quote_ident, quote_literal};

/// For each object, the functions, operators, types and collations that it uses. All are named
/// by identity.
pub type Uses = BTreeMap<String, Vec<String>>;

/// How to restore the objects: what to drop, and what to create.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Objects {
    pub created: Vec<Relation>,
    /// In the order in which they run.
    pub definitions: Vec<Definition>,
    pub schema_rights: Vec<SchemaRight>,
    /// The tables at either end of a foreign key in `definitions`, as SQL names.
    pub linked: Vec<String>,
    /// What the statement created or altered, and all that depends on it.
    #[serde(default)]
    pub left: Vec<ObjectAfter>,
    /// The objects whose grants are reset before `definitions` grant them again.
    #[serde(default)]
    pub regranted: Vec<Securable>,
    /// For the report: what is restored besides `created`, and what is dropped and not recreated.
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
    /// What the restored objects must be bound to. `None` in the first release's snapshots.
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
    /// The value that existing rows got when it was added, as text.
    pub fill: Option<String>,
    /// The result of `digest_query` just after the statement.
    pub digest: Option<String>,
}

impl AddedColumn {
    /// A query for a digest of the column's values other than `fill`. NULL if there are none.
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

/// An object as the statement left it. An undo goes ahead only if it is unchanged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ObjectAfter {
    pub identity: String,
    /// The digest of its definitions.
    pub sha256: String,
    /// The undo alters it in place, and does not drop it.
    pub stays: bool,
    /// The statement that drops it. `None` if it is dropped along with another object.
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

/// One DDL statement that an undo runs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Definition {
    pub phase: Phase,
    /// The object that it makes or belongs to, for messages.
    pub relation: String,
    /// The role that runs it, or `None` for the undo's own role.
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
    /// For a check that rows may violate: the check is added NOT VALID, and this statement is
    /// tried later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub validate: Option<String>,
}

impl Definition {
    /// For a definition in `Phase::Refresh`: the REFRESH command without the settings around it.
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
    /// Runs before owners are temporarily granted the schema privileges that they lack.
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
    /// After indexes, since a view's GROUP BY can depend on a primary key.
    View,
    Default,
    /// Before foreign keys, which can need a REFERENCES grant.
    Grant,
    PartitionForeignKey,
    /// A partition is attached to a parent that was not dropped.
    Rejoin,
    ForeignKey,
    Trigger,
    Setting,
    Comment,
    /// Materialized views are filled.
    Refresh,
    /// After every object that they could apply to.
    DefaultPrivilege,
    /// Revokes from a table's owner the privileges that it needed only for the phases above.
    Handover,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SchemaRight {
    pub role: String,
    pub schema: String,
    /// `USAGE` or `CREATE`.
    pub privilege: String,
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
