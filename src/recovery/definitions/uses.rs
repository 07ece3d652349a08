//! The functions, operators, types and collations that objects are bound to.
//!
//! A definition's text does not settle that. `a JOIN b USING (mail)` compares
//! citext with regard to case if the operator's schema is off the search path.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{CLOSURE, Roots, USED};
use crate::recovery::RecoveryError;
use crate::recovery::pinned::ask;
use crate::upstream::Session;

/// By identity, as are the things used.
pub type Uses = BTreeMap<String, Vec<String>>;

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
    let rows: Vec<Row> = ask(session, &sql, &[&all, &keys, &identities]).await?;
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
