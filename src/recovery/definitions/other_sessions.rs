//! Separates a statement's catalog changes from those that other sessions committed meanwhile.
//!
//! No lock stops others from creating a table or replacing a function, and an undo must not
//! reverse their work.

use std::collections::{BTreeSet, HashSet};

use serde::Deserialize;

use super::inventory::{Inventory, Key, Object, relation_key};
use crate::recovery::error::RecoveryError;
use crate::recovery::session::query::{query_one, text_array};
use crate::upstream::Session;

#[derive(Deserialize)]
struct Own {
    locked: HashSet<Key>,
    versions: HashSet<String>,
}

/// Returns the XIDs in `versions` that belong to this transaction. The session must be pinned.
pub async fn own_versions(
    session: &mut dyn Session,
    versions: impl Iterator<Item = &String>,
) -> Result<HashSet<String>, RecoveryError> {
    let versions = text_array(versions.collect::<BTreeSet<_>>());
    let own: Own = query_one(session, include_str!("other_sessions.sql"), &[&versions]).await?;
    Ok(own.versions)
}

impl Inventory {
    /// Adds what is new in `after` and was not written by the transactions `own`.
    pub fn add_created_by_others(&mut self, after: &Self, own: &HashSet<String>) {
        for (key, object) in &after.0 {
            if object.version.as_ref().is_some_and(|version| !own.contains(version)) {
                self.0.entry(key.clone()).or_insert_with(|| object.clone());
            }
        }
    }
}

/// Applies other sessions' changes to `before`, so that it differs from `after` only by this
/// transaction's. The session must be pinned.
pub async fn leave_out_others(
    session: &mut dyn Session,
    before: &mut Inventory,
    after: &Inventory,
) -> Result<(), RecoveryError> {
    let is_rewritten = |(key, new): &(&Key, &Object)| {
        before.0.get(*key).is_none_or(|old| old.version != new.version)
    };
    let rewritten: Vec<_> = after.0.iter().filter(is_rewritten).collect();
    let versions: BTreeSet<_> = rewritten.iter().filter_map(|(_, o)| o.version.as_ref()).collect();
    let own: Own =
        query_one(session, include_str!("other_sessions.sql"), &[&text_array(versions)]).await?;
    let holds = |key: &Key, object: &Object| {
        own.locked.contains(key)
            || object.home.is_some_and(|h| own.locked.contains(&relation_key(h)))
    };

    let (mut theirs, mut obstacles) = (Vec::new(), Vec::new());
    for (key, object) in rewritten {
        if object.version.as_ref().is_none_or(|version| own.versions.contains(version)) {
            continue;
        }
        if !holds(key, object) {
            // Its rows were not saved, so an undo must not recreate it.
            let obstacle = Some("another session changed it while the statement ran".into());
            theirs.push((key.clone(), Object { obstacle, ..object.clone() }));
        } else if object.home == Some(object.oid) && !before.0.contains_key(key) {
            let why = "another session created it while the statement ran; send it again";
            obstacles.push(format!("{}: {why}", object.description));
        }
    }
    before.0.retain(|key, object| after.0.contains_key(key) || holds(key, object));
    before.0.extend(theirs);
    RecoveryError::unless_empty(&obstacles)
}
