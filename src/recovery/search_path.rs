//! The search paths under which an undo parses definitions and runs users' functions.
//!
//! `pg_catalog` always comes first. A schema is left out if an unqualified name could
//! lead there to the code of a role with fewer rights than the one that is acting.

use serde::Deserialize;

use super::RecoveryError;
use super::pinned::ask_one;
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
    /// Even a definition that runs no function could be bound to the wrong one.
    overloads: bool,
    cause: String,
}

#[derive(Clone, Default, PartialEq)]
pub struct Path {
    pub schemas: Vec<String>,
    /// Why the first of the schemas that it lacks was left out.
    pub omission: Option<String>,
}

impl Schemas {
    /// The session must be pinned.
    pub async fn read(session: &mut dyn Session, role: &str) -> Result<Self, RecoveryError> {
        ask_one(session, include_str!("search_path.sql"), &[role]).await
    }

    /// For a definition whose operators are in these schemas. `USING`, `NULLIF`,
    /// `IS DISTINCT FROM` and a simple `CASE` cannot name an operator's schema.
    pub fn for_definition(&self, operators: &[String], runs_functions: bool) -> Path {
        self.path(operators.iter(), runs_functions)
    }

    /// For functions that run on a table in schema `home`: where the application is likely
    /// to have found their names. `agents` is the path of the statement that is undone.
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

/// As SET takes it.
pub fn list(schemas: &[String]) -> String {
    let own = schemas.iter().filter(|schema| !schema.starts_with("pg_"));
    format!("pg_catalog, {}pg_temp", own.map(|s| quote_ident(s) + ", ").collect::<String>())
}

pub fn set(schemas: &[String]) -> String {
    format!("SET LOCAL search_path = {}", list(schemas))
}
