//! Reads the functions, operators, types and collations that objects are bound to.
//!
//! A definition's text does not determine them. For example, `a JOIN b USING (mail)` compares
//! citext case-sensitively if the operator's schema is not on the search path.

use serde::Deserialize;

use super::inventory::{CLOSURE, Roots, USED};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::objects::Uses;
use crate::recovery::session::query::query_rows;
use crate::upstream::Session;

/// The session must be pinned.
pub async fn uses(session: &mut dyn Session, roots: Roots<'_>) -> Result<Uses, RecoveryError> {
    #[derive(Deserialize)]
    struct Row {
        identity: String,
        uses: Option<Vec<String>>,
    }
    let Some([all, keys, identities]) = roots.parameters() else { return Ok(Uses::new()) };
    let sql = format!(
        "{CLOSURE} SELECT type || ' ' || identity AS identity, uses FROM doomed
         LEFT JOIN (SELECT key, array_agg(identity) AS uses FROM ({USED}) used GROUP BY key) found USING (key)
         WHERE whole"
    );
    let rows: Vec<Row> = query_rows(session, &sql, &[&all, &keys, &identities]).await?;
    Ok(rows.into_iter().map(|row| (row.identity, row.uses.unwrap_or_default())).collect())
}

/// How an object's bindings differ, as words that follow "it would"; `None` if they do not.
pub fn rebinding(before: &[String], now: &[String]) -> Option<String> {
    let only_in = |one: &[String], other: &[String]| {
        let own = one.iter().filter(|item| !other.contains(item));
        own.map(String::as_str).collect::<Vec<_>>().join(", ")
    };
    match (&*only_in(now, before), &*only_in(before, now)) {
        ("", "") => None,
        ("", lost) => Some(format!("do without {lost}")),
        (gained, "") => Some(format!("use {gained}, which it did not")),
        (gained, lost) => Some(format!("use {gained} in place of {lost}")),
    }
}
