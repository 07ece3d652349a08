//! Resolves the names in a statement to the objects that it may drop or alter.

use serde_json::json;

use super::scope::Scope;
use crate::recovery::definitions::inventory::{Key, relation_key};
use crate::recovery::error::RecoveryError;
use crate::recovery::session::pinned;
use crate::recovery::session::query::query_texts;
use crate::risk::Target;
use crate::upstream::Session;

/// Like `pinned::enter`, but first reads the agent's search path, and returns it.
pub async fn enter(session: &mut dyn Session) -> Result<String, RecoveryError> {
    let path = "SELECT pg_catalog.current_schemas(true)::pg_catalog.text";
    let path = query_texts(session, path, &[]).await?.concat();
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
        keys.extend(query_texts(session, include_str!("targets.sql"), &params).await?);
    }
    Ok(keys)
}

/// The targets as the JSON that `targets.sql` and `lossless_ddl.sql` take.
pub fn names(targets: &[&Target]) -> String {
    let names = targets.iter().map(|target| {
        let kind = format!("{:?}", target.kind);
        json!({"kind": kind, "schema": target.name.schema, "name": target.name.name})
    });
    serde_json::Value::from_iter(names).to_string()
}
