//! The statements that make dropped objects again.
//!
//! `closure.sql` follows `pg_depend` as DROP does. Each file in `KINDS` turns one
//! kind of object in that closure into rows of `(phase, rank, relation, role,
//! sql)`. Whatever none of them brings back exactly must be in `refusals.sql`.

use serde::Deserialize;

use super::RecoveryError;
use super::manifest::Objects;
use super::pinned::{ask_one, oid_array};
use crate::catalog::Session;

const CLOSURE: &str = include_str!("closure.sql");
const REFUSALS: &str = include_str!("refusals.sql");
const SCHEMA_RIGHTS: &str = include_str!("schema_rights.sql");
const KINDS: [&str; 17] = [
    include_str!("sequences.sql"),
    include_str!("tables.sql"),
    include_str!("columns.sql"),
    include_str!("defaults.sql"),
    include_str!("checks.sql"),
    include_str!("partitions.sql"),
    include_str!("indexes.sql"),
    include_str!("foreign_keys.sql"),
    include_str!("views.sql"),
    include_str!("triggers.sql"),
    include_str!("rules.sql"),
    include_str!("policies.sql"),
    include_str!("table_settings.sql"),
    include_str!("statistics.sql"),
    include_str!("publications.sql"),
    include_str!("grants.sql"),
    include_str!("comments.sql"),
];

/// All that a drop takes.
#[derive(Default, Deserialize)]
pub struct Closure {
    pub relations: Vec<u32>,
    pub constraints: Vec<u32>,
    #[serde(flatten)]
    pub objects: Objects,
    refusals: Vec<String>,
}

/// Describes what dropping these relations and constraints takes, or names what
/// could not be made again. The session must be pinned.
pub async fn describe(
    session: &mut dyn Session,
    relations: &[u32],
    constraints: &[u32],
) -> Result<Closure, RecoveryError> {
    if relations.is_empty() && constraints.is_empty() {
        return Ok(Closure::default());
    }
    let kinds = KINDS.map(|kind| format!("({kind})")).join(" UNION ALL ");
    let sql = format!(
        "{CLOSURE},
         definition (phase, rank, relid, role, sql) AS ({kinds}),
         refusal (reason) AS ({REFUSALS}),
         schema_right AS ({SCHEMA_RIGHTS})
         {}",
        include_str!("summary.sql")
    );
    let mut closure: Closure =
        ask_one(session, &sql, &[&oid_array(relations), &oid_array(constraints)]).await?;
    RecoveryError::unless_empty(&closure.refusals)?;
    closure.objects.definitions.sort_by_key(|definition| definition.phase);
    Ok(closure)
}
