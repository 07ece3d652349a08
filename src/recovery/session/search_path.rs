//! The search paths on which an undo parses definitions and runs users' functions.
//!
//! `pg_catalog` always comes first. A schema is left out if an unqualified name could resolve
//! there to the code of a role with fewer privileges than the acting role.

use serde::Deserialize;

use super::query::query_one;
use crate::recovery::error::RecoveryError;
use crate::sql::quote_ident;
use crate::upstream::Session;

/// What `search_path.sql` says for one role.
#[derive(Deserialize)]
pub struct Schemas {
    usual: Vec<String>,
    extensions: Vec<String>,
    barred: Vec<Barred>,
}

#[derive(Deserialize)]
struct Barred {
    schema: String,
    /// The schema has overloads, so even a definition that runs no function could bind to the
    /// wrong one.
    overloads: bool,
    cause: String,
}

#[derive(Clone, Default, PartialEq)]
pub struct Path {
    pub schemas: Vec<String>,
    /// If any schema was left out, the reason for the first.
    pub omission: Option<String>,
}

impl Schemas {
    /// The session must be pinned.
    pub async fn read(session: &mut dyn Session, role: &str) -> Result<Self, RecoveryError> {
        query_one(session, include_str!("search_path.sql"), &[role]).await
    }

    /// The path for a definition whose operators are in these schemas. They must be on it,
    /// since `USING`, `NULLIF`, `IS DISTINCT FROM` and a simple `CASE` cannot name an
    /// operator's schema.
    pub fn for_definition(&self, operators: &[String], runs_functions: bool) -> Path {
        self.path(operators.iter(), runs_functions)
    }

    /// The path for functions that run on a table in schema `home`: the schemas where the
    /// application probably resolved their names. `agents` is the search path of the statement
    /// being undone.
    pub fn for_functions(
        &self,
        operators: &[String],
        home: Option<&String>,
        agents: &[String],
    ) -> Path {
        let home = home.filter(|home| !self.usual.contains(home));
        let usual = home.into_iter().chain(&self.usual).chain(agents);
        self.path(usual.chain(operators).chain(&self.extensions), true)
    }

    fn path<'a>(&self, wanted: impl Iterator<Item = &'a String>, runs_functions: bool) -> Path {
        let mut path = Path::default();
        for schema in wanted.filter(|schema| !schema.is_empty() && !schema.starts_with("pg_")) {
            let bars = |b: &&Barred| b.schema == *schema && (b.overloads || runs_functions);
            if let Some(Barred { cause, .. }) = self.barred.iter().find(bars) {
                path.omission.get_or_insert_with(|| {
                    format!("undo leaves schema {schema} out of the search path, since {cause}")
                });
            } else if !path.schemas.contains(schema) {
                path.schemas.push(schema.clone());
            }
        }
        path
    }
}

/// The value for `SET search_path`.
pub fn list(schemas: &[String]) -> String {
    let own = schemas.iter().filter(|schema| !schema.starts_with("pg_"));
    format!("pg_catalog, {}pg_temp", own.map(|s| quote_ident(s) + ", ").collect::<String>())
}

pub fn set(schemas: &[String]) -> String {
    format!("SET LOCAL search_path = {}", list(schemas))
}
