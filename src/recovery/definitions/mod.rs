//! A database's objects, as the statements that make them again. No rows, no storage.
//!
//! `closure.sql` follows `pg_depend` as DROP does. Each file in `KINDS` turns one
//! kind of object in that closure into rows of `(phase, rank, key, role, sql)`.
//! Whatever none of them brings back exactly must be in `refusals.sql`, and a
//! change that none of them shows, in `stamps.sql`.

mod change;
mod order;
mod others;
mod traits;
mod uses;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ring::digest::{Context, SHA256};
use serde::Deserialize;

pub use self::change::Change;
pub use self::others::{leave_out_others, own_versions};
pub use self::traits::Traits;
pub use self::uses::{Uses, rebinding, uses};
use super::RecoveryError;
use super::constraints::FALLIBLE;
use super::manifest::{Definition, Name, Phase, Relation, SchemaRight, Securable};
use super::pinned::{ask, text_array};
use super::printed::unqualify_row_comparisons;
use crate::upstream::Session;

pub const CLOSURE: &str = include_str!("closure.sql");
pub const USED: &str = include_str!("used.sql");
const COMMENTS: &str = include_str!("comments.sql");
const FOREIGN_KEYS: &str = include_str!("foreign_keys.sql");
const KINDS: [&str; 13] = [
    include_str!("schemas.sql"),
    include_str!("types.sql"),
    include_str!("routines.sql"),
    include_str!("sequences.sql"),
    include_str!("tables.sql"),
    include_str!("columns.sql"),
    include_str!("defaults.sql"),
    FOREIGN_KEYS,
    include_str!("views.sql"),
    include_str!("policies.sql"),
    include_str!("statistics.sql"),
    include_str!("publications.sql"),
    include_str!("grants.sql"),
];
/// These add a column of JSON, with the optional fields of a `Statement`.
const KINDS_WITH_TERMS: [&str; 7] = [
    include_str!("checks.sql"),
    include_str!("partitions.sql"),
    include_str!("indexes.sql"),
    include_str!("triggers.sql"),
    include_str!("rules.sql"),
    include_str!("table_settings.sql"),
    COMMENTS,
];

/// A catalog and an OID: `pg_class/16402`.
pub type Key = String;

pub fn relation_key(oid: u32) -> Key {
    format!("pg_class/{oid}")
}

pub enum Roots<'a> {
    Everything,
    Keys(&'a [Key]),
    Identities(&'a [&'a str]),
    ForeignKeys(&'a [Key]),
}

impl<'a> Roots<'a> {
    pub fn new(everything: bool, keys: &'a [Key]) -> Self {
        if everything { Self::Everything } else { Self::Keys(keys) }
    }

    /// Those of `closure.sql`; `None` if there are no roots.
    fn parameters(&self) -> Option<[String; 3]> {
        let (all, keys, identities): (_, &[Key], &[&str]) = match *self {
            Self::Keys([]) | Self::ForeignKeys([]) | Self::Identities([]) => return None,
            Self::Everything => (true, &[], &[]),
            Self::Keys(keys) | Self::ForeignKeys(keys) => (false, keys, &[]),
            Self::Identities(identities) => (false, &[], identities),
        };
        Some([all.to_string(), text_array(keys), text_array(identities)])
    }

    /// The relations that their inventory would hold. This locks none of them.
    pub async fn relations(&self, session: &mut dyn Session) -> Result<Vec<Stored>, RecoveryError> {
        let Some([all, keys, identities]) = self.parameters() else { return Ok(Vec::new()) };
        let sql = format!(
            "{CLOSURE} SELECT c.oid::int8, nspname AS schema, relname AS name, relkind AS kind
             FROM part JOIN pg_class c ON catalog = 'pg_class' AND c.oid = objid
             JOIN pg_namespace n ON n.oid = relnamespace"
        );
        ask(session, &sql, &[&all, &keys, &identities]).await
    }
}

/// Some objects and all that depends on them, at one moment.
#[derive(Default)]
pub struct Inventory(pub BTreeMap<Key, Object>);

/// Something that is made and dropped as one, with its parts.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Object {
    pub oid: u32,
    /// Its kind and name, which outlast its OID.
    pub identity: String,
    /// The same, for people.
    pub description: String,
    /// The relation that it is or belongs to; for an index, its table.
    pub home: Option<u32>,
    pub relations: Vec<Stored>,
    /// Why it could not be made again.
    pub obstacle: Option<String>,
    pub owner: Option<String>,
    /// The transaction that wrote its row in the catalog.
    version: Option<String>,
    stamp: String,
    statements: Vec<Statement>,
    removal: Option<String>,
    needs: Vec<Key>,
    goes_with: Vec<Key>,
    /// For a domain's constraint: the domain, if it can come back only with that.
    nested_domain: Option<Key>,
    securables: Vec<Securable>,
    schema_rights: Vec<SchemaRight>,
    linked: Vec<String>,
    /// The name of `home`.
    table: Option<Name>,
    /// See `used.sql`.
    pub uses: Vec<String>,
    operator_schemas: Vec<String>,
    functions: Vec<String>,
    literal_types: Vec<String>,
    /// For a check in `fallible.sql`, the statement that validates it.
    validate: Option<String>,
}

#[derive(Clone, Deserialize)]
pub struct Stored {
    pub oid: u32,
    #[serde(flatten)]
    pub relation: Relation,
}

#[derive(Clone, Deserialize)]
struct Statement {
    phase: Phase,
    rank: i64,
    role: Option<String>,
    sql: String,
    /// Takes it back, and leaves the object standing.
    reverse: Option<String>,
    /// It runs only if these objects are made too, and that one is not.
    #[serde(default)]
    beside: Vec<Key>,
    apart: Option<Key>,
}

impl Inventory {
    /// The session must be pinned.
    pub async fn read(session: &mut dyn Session, roots: Roots<'_>) -> Result<Self, RecoveryError> {
        #[derive(Deserialize)]
        struct Row {
            key: Key,
            facts: Object,
        }
        let Some([all, keys, identities]) = roots.parameters() else { return Ok(Self::default()) };
        let sql = match roots {
            // This is asked for most changes of rows, and planning is most of its cost.
            Roots::ForeignKeys(_) => query(&[FOREIGN_KEYS], &[COMMENTS], ""),
            _ => {
                let bindings = format!(
                    "UNION ALL (WITH used AS ({USED}), fallible AS NOT MATERIALIZED ({FALLIBLE}) {})",
                    include_str!("bindings.sql")
                );
                query(&KINDS, &KINDS_WITH_TERMS, &bindings)
            }
        };
        let rows: Vec<Row> = ask(session, &sql, &[&all, &keys, &identities]).await?;
        Ok(Self(rows.into_iter().map(|row| (row.key, row.facts)).collect()))
    }

    pub fn keys(&self) -> Vec<Key> {
        self.0.keys().cloned().collect()
    }

    pub fn constraints(&self) -> Vec<u32> {
        let constraints = self.0.iter().filter(|(key, _)| key.starts_with("pg_constraint/"));
        constraints.map(|(_, object)| object.oid).collect()
    }

    /// The transactions that wrote the objects.
    pub fn versions(&self) -> impl Iterator<Item = &String> {
        self.0.values().filter_map(|object| object.version.as_ref())
    }

    pub fn relations(&self) -> impl Iterator<Item = &Stored> {
        self.0.values().flat_map(|object| &object.relations)
    }

    /// These objects, and all that dropping them takes.
    pub fn with_dependents(&self, keys: impl IntoIterator<Item = Key>) -> BTreeSet<Key> {
        let mut dependents: HashMap<&str, Vec<&Key>> = HashMap::new();
        for (key, object) in &self.0 {
            for support in object.supports() {
                dependents.entry(support).or_default().push(key);
            }
        }
        let (mut found, mut open) = (BTreeSet::new(), Vec::from_iter(keys));
        while let Some(key) = open.pop() {
            open.extend(dependents.remove(key.as_str()).into_iter().flatten().cloned());
            found.insert(key);
        }
        found
    }

    fn among<'a>(&'a self, keys: &'a BTreeSet<Key>) -> impl Iterator<Item = &'a Object> {
        keys.iter().filter_map(|key| self.0.get(key))
    }
}

impl Object {
    /// The same for an object that was made again from the same statements.
    pub fn digest(&self) -> String {
        let mut digest = Context::new(&SHA256);
        for Statement { role, sql, .. } in &self.statements {
            digest.update(format!("{}\0{sql}\0", role.as_deref().unwrap_or_default()).as_bytes());
        }
        hex::encode(digest.finish())
    }

    /// What it cannot outlive.
    fn supports(&self) -> impl Iterator<Item = &Key> {
        self.needs.iter().chain(&self.goes_with)
    }

    /// The statement that brings it into being, if it has one of its own.
    pub fn making(&self) -> Option<Definition> {
        let first = self.statements.iter().min_by_key(|s| (s.phase, s.rank));
        // A partition's share of its parent's trigger has only a switch or a comment.
        let first = first.filter(|statement| statement.reverse.is_none())?;
        Some(self.definition(first, first.phase))
    }

    fn definition(&self, statement: &Statement, phase: Phase) -> Definition {
        let Statement { role, sql, .. } = statement.clone();
        let plain = self.plain(phase, role, sql);
        match statement.phase {
            Phase::Grant | Phase::Comment | Phase::Handover => plain,
            _ => Definition { validate: self.validate.clone(), ..self.bind(plain) },
        }
    }

    fn plain(&self, phase: Phase, role: Option<String>, sql: String) -> Definition {
        let (table, operator_schemas, functions, literal_types, validate) = Default::default();
        let relation = self.description.clone();
        Definition {
            phase,
            relation,
            role,
            sql,
            table,
            operator_schemas,
            functions,
            literal_types,
            validate,
        }
    }

    /// Adds what a statement needs if it holds this object's expressions.
    fn bind(&self, definition: Definition) -> Definition {
        let has_literal = |name: &&String| definition.sql.contains(&format!("'::{name}"));
        Definition {
            literal_types: self.literal_types.iter().filter(has_literal).cloned().collect(),
            sql: unqualify_row_comparisons(&definition.sql, &self.operator_schemas),
            table: self.table.clone(),
            operator_schemas: self.operator_schemas.clone(),
            functions: self.functions.clone(),
            ..definition
        }
    }
}

fn query(plain: &[&str], with_terms: &[&str], more_facts: &str) -> String {
    let plain = plain.iter().map(|kind| format!("SELECT *, NULL::jsonb FROM ({kind}) kind"));
    let with_terms = with_terms.iter().map(|kind| format!("({kind})"));
    format!(
        "{},
         definition (phase, rank, key, role, sql, terms) AS ({}),
         removal (key, sql) AS ({}),
         link (key, target, needs) AS ({}),
         stamp (key, mark) AS ({}),
         refusal AS ({}),
         nested_domain (key, domain) AS ({}),
         schema_right AS ({}),
         fact (key, name, value) AS ({} {more_facts})
         SELECT key, jsonb_object_agg(name, value) AS facts FROM fact
         GROUP BY key HAVING bool_or(name = 'identity')",
        CLOSURE,
        plain.chain(with_terms).collect::<Vec<_>>().join(" UNION ALL "),
        include_str!("removals.sql"),
        include_str!("links.sql"),
        include_str!("stamps.sql"),
        include_str!("refusals.sql"),
        include_str!("nested_domains.sql"),
        include_str!("schema_rights.sql"),
        include_str!("summary.sql")
    )
}
