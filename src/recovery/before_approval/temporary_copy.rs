//! Recreates one object as a temporary copy, compares it with the original, and rolls back.

use serde::Deserialize;

use crate::recovery::definitions::rewrite::{rename, unqualify_row_comparisons, without_literals};
use crate::recovery::definitions::uses::rebinding;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::objects::Definition;
use crate::recovery::session::pinned::{self, SAVEPOINT};
use crate::recovery::session::query::query_texts;
use crate::recovery::session::search_path::{self, Path};
use crate::sql::quote_ident;
use crate::upstream::{Savepoint, Session, SessionError};

/// SQLSTATEs that mean Postgres would not let this session try, or gave up. They say nothing
/// about the definition.
const INCONCLUSIVE: [&str; 8] = ["25", "40", "53", "55", "58", "XX", "42P07", "42723"];
/// A cancel or a shutdown, which ends the request.
const INTERRUPTED: &str = "57";
const NO_RIGHT: &str = "42501";

/// A row of `copy_recipes.sql`.
#[derive(Deserialize)]
pub struct CopyRecipe {
    pub key: String,
    setup: Vec<String>,
    names: Vec<(String, String)>,
    functions: Vec<(String, String)>,
    instead: Option<String>,
    validates: bool,
    inherits: bool,
    role: Option<String>,
}

pub struct Candidate {
    pub recipe: CopyRecipe,
    pub definition: Definition,
    pub uses: Vec<String>,
    pub path: Path,
    /// The statement is sure to drop or replace it.
    pub certain: bool,
}

pub enum Outcome {
    Same,
    Fails(String),
    Unchecked(String),
}

impl Candidate {
    /// The session must be pinned and writable. It is left as it was.
    pub async fn try_out(&self, session: &mut dyn Session) -> Result<Outcome, RecoveryError> {
        let Some(sql) = self.statement() else {
            return Ok(Outcome::Unchecked("making a copy might run one of its functions".into()));
        };
        SAVEPOINT.begin(session, &[]).await?;
        let outcome = match self.make(session, &sql).await {
            Err(RecoveryError::Session(SessionError::Server { code, message }))
                if !code.starts_with(INTERRUPTED) =>
            {
                Ok(Outcome::Unchecked(message))
            }
            outcome => outcome,
        };
        pinned::roll_back(session, outcome).await
    }

    /// The object's DDL, rewritten to act on the temporary objects.
    fn statement(&self) -> Option<String> {
        let CopyRecipe { names, functions, instead, validates, .. } = &self.recipe;
        let sql = instead.as_ref().unwrap_or(&self.definition.sql);
        let sql = unqualify_row_comparisons(sql, &self.definition.operator_schemas);
        let sql = without_literals(&sql, &self.definition.literal_types);
        let mut sql = match sql.strip_prefix("CREATE UNLOGGED ") {
            Some(rest) => format!("CREATE {rest}"),
            None => sql,
        };
        // With no name to replace, the DDL would run on the live object.
        names.first()?;
        for (from, to) in names {
            sql = rename(&sql, from, to, 1)?;
        }
        // If the DDL does not name the function, an operator or a cast calls it. It cannot be
        // replaced by a stub, so give up.
        for (from, to) in functions {
            sql = rename(&sql, from, to, usize::MAX)?;
        }
        Some(if *validates { sql + " NOT VALID" } else { sql })
    }

    async fn make(&self, session: &mut dyn Session, sql: &str) -> Result<Outcome, RecoveryError> {
        let CopyRecipe { setup, role, inherits, .. } = &self.recipe;
        let set_role = role.as_ref().map(|role| format!("SET LOCAL ROLE {}", quote_ident(role)));
        let setup: Vec<_> = set_role.iter().chain(setup).map(String::as_str).collect();
        if !setup.is_empty() {
            session.batch(&setup).await?;
        }
        // A separate savepoint gives the new objects their own XID, by which `copy_uses.sql`
        // finds them.
        let paths = [search_path::set(&self.path.schemas), search_path::set(&[])];
        let made = Savepoint("pghold_copy").begin(session, &[&paths[0], sql, &paths[1]]).await;
        let why = match made {
            Ok(()) => {
                let mut uses = query_texts(session, include_str!("copy_uses.sql"), &[]).await?;
                // A child table also gets its parents' defaults and checks. Ignore what those use.
                uses.retain(|used| !inherits || self.uses.contains(used));
                match rebinding(&self.uses, &uses) {
                    Some(change) => format!("it would {change}"),
                    None => return Ok(Outcome::Same),
                }
            }
            Err(SessionError::Server { code, message }) if !code.starts_with(INTERRUPTED) => {
                // A whole-row reference to the temporary table does not have the real table's type.
                let passes_row = sql.contains(".*") && !self.recipe.setup.is_empty();
                if INCONCLUSIVE.iter().any(|class| code.starts_with(class))
                    || (code == NO_RIGHT && role.is_none())
                    || passes_row
                {
                    return Ok(Outcome::Unchecked(message));
                }
                message
            }
            Err(error) => return Err(error.into()),
        };
        let omission = self.path.omission.iter().map(|why| format!("; {why}"));
        Ok(Outcome::Fails(omission.fold(why, |why, more| why + &more)))
    }
}
