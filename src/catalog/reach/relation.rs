//! What the catalog holds about one relation.

use serde::{Deserialize, Serialize};

use crate::risk::Effect;
use crate::sql::quote_ident;
use crate::upstream::{Session, SessionError, from_json};

#[derive(Serialize)]
#[serde(untagged)]
pub enum Lookup<'a> {
    Oid {
        oid: u32,
    },
    /// A name that is being created means the first schema of the search path, not the first match.
    Name {
        schema: Option<&'a str>,
        name: &'a str,
        creating: bool,
    },
}

/// Under REPEATABLE READ a relation can exist and yet be missing from the catalog as queries see it.
#[derive(Deserialize)]
pub struct Answer {
    pub exists: bool,
    pub relation: Option<Relation>,
}

/// Gives one answer per lookup, in order.
pub async fn describe(
    session: &mut dyn Session,
    lookups: &[Lookup<'_>],
    with_size: bool,
) -> Result<Vec<Answer>, SessionError> {
    if lookups.is_empty() {
        return Ok(Vec::new());
    }
    let asked = serde_json::to_string(lookups).map_err(std::io::Error::other)?;
    let parameters = [asked.as_str(), if with_size { "true" } else { "false" }];
    from_json(&session.query(include_str!("relation.sql"), &parameters).await?)
}

#[derive(Deserialize)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `pg_class.relkind`.
    pub kind: char,
    pub temporary: bool,
    pub row_security: bool,
    pub size: Option<Size>,
    pub columns: Vec<Column>,
    /// Column numbers, with 0 for an expression.
    pub partition_key: Option<Vec<i16>>,
    pub children: Vec<u32>,
    /// Every table above it, at any height.
    pub parents: Vec<Parent>,
    pub referenced_by: Vec<ForeignKey>,
    /// Only those that are enabled, as with `rules`.
    pub triggers: Vec<Trigger>,
    pub rules: Vec<Rule>,
    pub view_tree: Option<String>,
}

impl Relation {
    pub fn is_partitioned(&self) -> bool {
        self.partition_key.is_some()
    }

    /// Whether an UPDATE of `written` (empty if unknown) may change one of these columns.
    pub fn may_change(&self, numbers: &[i16], written: &[String]) -> bool {
        let changes = |column: &Column| column.generated || written.contains(&column.name);
        written.is_empty()
            || numbers.contains(&0)
            || self.columns.iter().any(|column| numbers.contains(&column.number) && changes(column))
    }
}

impl std::fmt::Display for Relation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}.{}", self.schema, self.name)
    }
}

#[derive(Deserialize)]
pub struct Parent {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub kind: char,
}

#[derive(Deserialize)]
pub struct Size {
    /// `None` if the relation has just been dropped.
    pub bytes: Option<u64>,
    pub block_size: u64,
    pub analyzed_pages: i64,
    pub analyzed_rows: i64,
    pub live_rows: i64,
    pub readable: bool,
}

#[derive(Deserialize)]
pub struct Column {
    pub number: i16,
    pub name: String,
    pub generated: bool,
}

/// A foreign key, seen from the table that it references.
#[derive(Deserialize)]
pub struct ForeignKey {
    pub oid: u32,
    /// The referencing table and its columns.
    pub table: u32,
    pub columns: Vec<String>,
    /// The referenced columns.
    pub key: Vec<i16>,
    /// `c` cascades; `n` and `d` set null and the default.
    pub on_delete: char,
    pub on_update: char,
    /// A copy of a key that references this partition's parent.
    pub inherited: bool,
}

#[derive(Deserialize)]
pub struct Trigger {
    pub function: u32,
    pub deferrable: bool,
    /// `pg_trigger.tgtype`.
    flags: u16,
    /// The columns of UPDATE OF.
    pub columns: Vec<i16>,
}

impl Trigger {
    pub fn for_each_row(&self) -> bool {
        self.flags & 1 != 0
    }

    pub fn instead_of(&self) -> bool {
        self.flags & (1 << 6) != 0
    }

    pub fn fires_on(&self, effect: Effect) -> bool {
        let bit = match effect {
            Effect::Insert => 2,
            Effect::Delete => 3,
            Effect::Update => 4,
            Effect::Truncate => 5,
            _ => return false,
        };
        self.flags & (1 << bit) != 0
    }
}

#[derive(Deserialize)]
pub struct Rule {
    pub oid: u32,
    /// It is DO INSTEAD, with no condition.
    pub replaces: bool,
    pub name: String,
    /// `pg_rewrite.ev_type`.
    event: char,
}

impl Rule {
    pub fn fires_on(&self, effect: Effect) -> bool {
        matches!(
            (self.event, effect),
            ('2', Effect::Update) | ('3', Effect::Insert) | ('4', Effect::Delete)
        )
    }
}

/// Its name for use in SQL, with its schema.
pub fn quoted(table: &Relation) -> String {
    format!("{}.{}", quote_ident(&table.schema), quote_ident(&table.name))
}
