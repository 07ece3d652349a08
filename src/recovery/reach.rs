//! From a statement's scope to the objects that it may drop or alter.

use serde_json::json;

use super::RecoveryError;
use super::definitions::{Key, relation_key};
use super::pinned::{self, texts};
use super::scope::Scope;
use crate::risk::Target;
use crate::upstream::Session;

/// Like `pinned::enter`, and gives the search path that the agent's names follow.
pub async fn enter(session: &mut dyn Session) -> Result<String, RecoveryError> {
    let path = "SELECT pg_catalog.current_schemas(true)::pg_catalog.text";
    let path = texts(session, path, &[]).await?.concat();
    pinned::enter(session).await?;
    Ok(path)
}

/// The keys of what a bounded statement drops or alters, before CASCADE.
pub async fn keys(
    session: &mut dyn Session,
    scope: &Scope<'_>,
    path: &str,
) -> Result<Vec<Key>, RecoveryError> {
    let mut keys: Vec<_> = scope.dropped.iter().map(|table| relation_key(table.oid)).collect();
    if !scope.named.is_empty() {
        let names = names(&scope.named);
        let params = [&*names, path, &scope.runs_code.to_string()];
        keys.extend(texts(session, include_str!("roots.sql"), &params).await?);
    }
    Ok(keys)
}

/// As `roots.sql` and `amended.sql` take them.
pub fn names(targets: &[&Target]) -> String {
    let names = targets.iter().map(|target| {
        let kind = format!("{:?}", target.kind);
        json!({"kind": kind, "schema": target.name.schema, "name": target.name.name})
    });
    serde_json::Value::from_iter(names).to_string()
}
