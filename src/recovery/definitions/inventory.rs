//! An inventory: some objects and all that depends on them, with the DDL for each.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ring::digest::{Context, SHA256};
use serde::Deserialize;

use super::kinds::{COMMENTS, FOREIGN_KEYS, KINDS, KINDS_WITH_OPTIONS};
use super::rewrite::unqualify_row_comparisons;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::name::Name;
use crate::recovery::format::objects::{Definition, Phase, Relation, SchemaRight, Securable};
use crate::recovery::session::query::{query_rows, text_array};
use crate::upstream::Session;

pub const CLOSURE: &str = include_str!("closure.sql");
pub const MUTABLE_CHECKS: &str = include_str!("mutable_checks.sql");
pub const SCHEMA_RIGHTS: &str = include_str!("schema_rights.sql");
pub const USED: &str = include_str!("used.sql");

/// A catalog and an OID: `pg_class/16402`.
pub type Key = String;

pub fn relation_key(oid: u32) -> Key {
    format!("pg_class/{oid}")
}

/// The objects from which an inventory starts.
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

    /// The parameters of `closure.sql`, or `None` if there are no roots.
    pub(super) fn parameters(&self) -> Option<[String; 3]> {
        let (all, keys, identities): (_, &[Key], &[&str]) = match *self {
            Self::Keys([]) | Self::ForeignKeys([]) | Self::Identities([]) => return None,
            Self::Everything => (true, &[], &[]),
            Self::Keys(keys) | Self::ForeignKeys(keys) => (false, keys, &[]),
            Self::Identities(identities) => (false, &[], identities),
        };
        Some([all.to_string(), text_array(keys), text_array(identities)])
    }

    /// The relations that their inventory would hold. This locks none of them.
    pub async fn relations(
        &self,
        session: &mut dyn Session,
    ) -> Result<Vec<RelationWithOid>, RecoveryError> {
        let Some([all, keys, identities]) = self.parameters() else { return Ok(Vec::new()) };
        let sql = format!(
            "{CLOSURE} SELECT c.oid::int8, nspname AS schema, relname AS name, relkind AS kind
             FROM part JOIN pg_class c ON catalog = 'pg_class' AND c.oid = objid
             JOIN pg_namespace n ON n.oid = relnamespace"
        );
        query_rows(session, &sql, &[&all, &keys, &identities]).await
    }
}

/// Some objects and all that depends on them, at one moment.
#[derive(Default)]
pub struct Inventory(pub BTreeMap<Key, Object>);

/// An object that is created and dropped as a unit, together with its parts.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Object {
    pub oid: u32,
    /// Its kind and name, which stay the same when it is recreated with a new OID.
    pub identity: String,
    /// Its kind and name, for messages.
    pub description: String,
    /// The relation that it is or belongs to; for an index, its table.
    pub home: Option<u32>,
    pub relations: Vec<RelationWithOid>,
    /// Why it cannot be recreated.
    pub obstacle: Option<String>,
    pub owner: Option<String>,
    /// The `xmin` of its catalog row.
    pub(super) version: Option<String>,
    pub(super) stamp: String,
    pub(super) statements: Vec<Statement>,
    pub(super) removal: Option<String>,
    pub(super) needs: Vec<Key>,
    pub(super) goes_with: Vec<Key>,
    /// For a domain's constraint that can be restored only by recreating the domain: that domain.
    pub(super) nested_domain: Option<Key>,
    pub(super) securables: Vec<Securable>,
    pub(super) schema_rights: Vec<SchemaRight>,
    pub(super) linked: Vec<String>,
    /// The name of `home`.
    pub(super) table: Option<Name>,
    /// See `used.sql`.
    pub uses: Vec<String>,
    pub(super) operator_schemas: Vec<String>,
    pub(super) functions: Vec<String>,
    pub(super) literal_types: Vec<String>,
    /// For a check in `mutable_checks.sql`, the statement that validates it.
    pub(super) validate: Option<String>,
}

#[derive(Clone, Deserialize)]
pub struct RelationWithOid {
    pub oid: u32,
    #[serde(flatten)]
    pub relation: Relation,
}

#[derive(Clone, Deserialize)]
pub(super) struct Statement {
    pub(super) phase: Phase,
    pub(super) rank: i64,
    pub(super) role: Option<String>,
    pub(super) sql: String,
    /// A statement that reverses this one without dropping the object.
    pub(super) reverse: Option<String>,
    /// The statement runs only if all of `beside` are recreated too, and `apart` is not.
    #[serde(default)]
    pub(super) beside: Vec<Key>,
    pub(super) apart: Option<Key>,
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
            // This runs for most row changes, and planning is most of its cost, so keep the
            // query small.
            Roots::ForeignKeys(_) => query(&[FOREIGN_KEYS], &[COMMENTS], ""),
            _ => {
                let bindings = format!(
                    "UNION ALL (WITH used AS ({USED}), fallible AS NOT MATERIALIZED ({MUTABLE_CHECKS}) {})",
                    include_str!("bindings.sql")
                );
                query(&KINDS, &KINDS_WITH_OPTIONS, &bindings)
            }
        };
        let rows: Vec<Row> = query_rows(session, &sql, &[&all, &keys, &identities]).await?;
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

    pub fn relations(&self) -> impl Iterator<Item = &RelationWithOid> {
        self.0.values().flat_map(|object| &object.relations)
    }

    /// These objects, and all that dropping them with CASCADE would drop.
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

    pub(super) fn among<'a>(&'a self, keys: &'a BTreeSet<Key>) -> impl Iterator<Item = &'a Object> {
        keys.iter().filter_map(|key| self.0.get(key))
    }
}

impl Object {
    /// A digest of its DDL. An object recreated from the same DDL has the same digest.
    pub fn digest(&self) -> String {
        let mut digest = Context::new(&SHA256);
        for Statement { role, sql, .. } in &self.statements {
            digest.update(format!("{}\0{sql}\0", role.as_deref().unwrap_or_default()).as_bytes());
        }
        hex::encode(digest.finish())
    }

    /// The objects whose DROP CASCADE would drop this one.
    pub(super) fn supports(&self) -> impl Iterator<Item = &Key> {
        self.needs.iter().chain(&self.goes_with)
    }

    /// The statement that creates it, if it has one of its own.
    pub fn making(&self) -> Option<Definition> {
        let first = self.statements.iter().min_by_key(|s| (s.phase, s.rank));
        // A trigger that a partition inherits has no CREATE, only ENABLE, DISABLE or COMMENT.
        let first = first.filter(|statement| statement.reverse.is_none())?;
        Some(self.definition(first, first.phase))
    }

    pub(super) fn definition(&self, statement: &Statement, phase: Phase) -> Definition {
        let Statement { role, sql, .. } = statement.clone();
        let plain = self.plain(phase, role, sql);
        match statement.phase {
            Phase::Grant | Phase::Comment | Phase::Handover => plain,
            _ => Definition { validate: self.validate.clone(), ..self.bind(plain) },
        }
    }

    pub(super) fn plain(&self, phase: Phase, role: Option<String>, sql: String) -> Definition {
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
    pub(super) fn bind(&self, definition: Definition) -> Definition {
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

fn query(plain: &[&str], with_options: &[&str], more_facts: &str) -> String {
    let plain = plain.iter().map(|kind| format!("SELECT *, NULL::jsonb FROM ({kind}) kind"));
    let with_options = with_options.iter().map(|kind| format!("({kind})"));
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
        plain.chain(with_options).collect::<Vec<_>>().join(" UNION ALL "),
        include_str!("removals.sql"),
        include_str!("links.sql"),
        include_str!("change_markers.sql"),
        include_str!("refusals.sql"),
        include_str!("nested_domains.sql"),
        SCHEMA_RIGHTS,
        include_str!("summary.sql")
    )
}
