//! Records DDL that creates or alters objects and loses no data, such as ADD COLUMN.
//!
//! Only definitions are read, and no existing table is copied. Such a statement is never
//! refused because of its undo: what an undo could not reverse becomes a note. The session must
//! be pinned.

use super::save_table::TableSaver;
use super::scope::Scope;
use super::targets;
use crate::recovery::definitions::change::Change;
use crate::recovery::definitions::inventory::{Inventory, Key, Object, Roots, relation_key};
use crate::recovery::definitions::other_sessions::{leave_out_others, own_versions};
use crate::recovery::definitions::properties::Properties;
use crate::recovery::error::RecoveryError;
use crate::recovery::format::manifest::SnapshotStep;
use crate::recovery::format::name::Name;
use crate::recovery::format::objects::{Definition, Phase};
use crate::recovery::format::tables::Table;
use crate::recovery::handle::Recovery;
use crate::recovery::session::pinned;
use crate::recovery::session::query::query_texts;
use crate::recovery::tables::locks::lock_statement;
use crate::recovery::tables::{describe, rights};
use crate::risk::{Effect, FIRST_USER_OID, Via};
use crate::upstream::{Session, SessionError};

/// The objects that a statement names and all that depends on them, read before it runs.
pub struct LosslessDdl {
    /// The parameters of `lossless_ddl.sql`.
    names: [String; 3],
    roots: Vec<Key>,
    inventory: Inventory,
    properties: Properties,
}

/// Blocks other sessions' DDL on the tables that ALTER TABLE names. The statement itself takes
/// at least this lock, so the session's own lock timeout applies.
pub async fn lock(session: &mut dyn Session, scope: &Scope<'_>) -> Result<(), RecoveryError> {
    let named = scope.altered.iter().filter(|t| t.via == Via::Named && "rp".contains(t.relkind));
    let names: Vec<_> =
        named.map(|t| Name { schema: t.schema.clone(), name: t.name.clone() }).collect();
    if names.is_empty() {
        return Ok(());
    }
    let lock = lock_statement(&names, "SHARE UPDATE EXCLUSIVE");
    match pinned::run_in_savepoint(session, &[&lock]).await {
        // No privilege to lock. If the statement lacks one too, Postgres will report that itself.
        Err(SessionError::Server { code, .. }) if code == "42501" => {
            pinned::roll_back(session, Ok(())).await
        }
        Err(error @ SessionError::Server { .. }) => {
            pinned::roll_back(session, Err(error.into())).await
        }
        other => Ok(other?),
    }
}

impl LosslessDdl {
    /// The inner `Err` says why an undo would fail, if that is already clear.
    pub async fn read(
        recovery: &Recovery,
        session: &mut dyn Session,
        scope: &Scope<'_>,
        path: &str,
    ) -> Result<Result<Self, String>, RecoveryError> {
        let in_code = scope.lossless.iter().any(|target| target.in_code);
        let names = [targets::names(&scope.lossless), path.to_owned(), in_code.to_string()];
        let roots = find(session, &names).await?;
        let mut inventory = Inventory::read(session, Roots::Keys(&roots)).await?;
        let alters = scope.lossless.iter().all(|target| target.effect == Effect::Alter);
        let extends = inventory.0.keys().any(|key| key.starts_with("pg_extension/"));
        let mut parts = roots.iter().filter(|key| !inventory.0.contains_key(*key));
        if alters && parts.any(|key| extends || is_built_in(key)) {
            return Ok(Err("it changes a part of Postgres or of an extension".into()));
        }
        rights::mark_escalations(session, &mut inventory).await?;
        let named = roots.iter().filter_map(|key| inventory.0.get(key));
        let owners = Change {
            roles: named.filter_map(|object| object.owner.clone()).collect(),
            ..Change::default()
        };
        if let Err(why) = check_rights(recovery, session, &owners).await? {
            return Ok(Err(why));
        }
        let properties = Properties::read(session, Roots::Keys(&roots)).await?;
        Ok(Ok(Self { names, roots, inventory, properties }))
    }

    /// The objects that the statement names (`true`), and their parts (`false`).
    pub fn named_and_parts(&self) -> impl Iterator<Item = (&Key, &Object, bool)> {
        self.inventory.0.iter().filter_map(|(key, object)| {
            let is_named = self.roots.contains(key);
            let is_part = object.home.is_some_and(|home| self.roots.contains(&relation_key(home)));
            (is_named || is_part).then_some((key, object, is_named))
        })
    }

    /// Adds to `step` the DDL that reverses the statement, or a note that says why there is none.
    pub async fn finish_step(
        self,
        recovery: &Recovery,
        session: &mut dyn Session,
        saver: &TableSaver<'_>,
        step: &mut SnapshotStep,
    ) -> Result<(), RecoveryError> {
        let change = match self.change(session).await {
            Ok(change) => check_rights(recovery, session, &change).await?.map(|()| change),
            Err(RecoveryError::Unsupported(why)) => Err(why),
            Err(error) => return Err(error),
        };
        let change = match change {
            Ok(change) => change,
            Err(why) => {
                step.notes.push(gap(&step.operation, &why));
                return Ok(());
            }
        };
        let made: Vec<_> = change.removed.iter().map(|relation| relation.oid).collect();
        for found in describe::describe(session, &made).await? {
            // If a new table's rows are not saved, all of them count as later writes, and the
            // undo must be forced.
            let fits = found.size.is_some_and(|size| size <= recovery.limits.max_snapshot_bytes);
            let after = match fits && found.obstacle.is_none() {
                true => saver.save(session, &found.layout).await?,
                false => None,
            };
            step.tables.push(Table::made(found.layout, after));
        }
        let refreshed = change.objects.phases(Phase::Refresh..=Phase::Refresh);
        step.notes.extend(refreshed.map(Definition::refresh_note));
        step.dropped = change.objects;
        Ok(())
    }

    async fn change(self, session: &mut dyn Session) -> Result<Change, RecoveryError> {
        let Self { names, roots, inventory: mut before, properties } = self;
        let keys = [find(session, &names).await?, roots, before.keys()].concat();
        let after = Inventory::read(session, Roots::Keys(&keys)).await?;
        let now = Properties::read(session, Roots::Keys(&keys)).await?;
        let own = own_versions(session, after.versions().chain(now.versions())).await?;
        before.add_created_by_others(&after, &own);
        leave_out_others(session, &mut before, &after).await?;
        let still_exists = |key: &Key| before.0.contains_key(key) && after.0.contains_key(key);
        let mut reversals = properties.reversals(&now, &own, still_exists);
        for (_, column, _) in
            reversals.columns.iter_mut().filter(|(_, c, filled)| c.stored && *filled)
        {
            column.digest = query_texts(session, &column.digest_query(), &[]).await?.pop();
        }
        Ok(Change::after_lossless_ddl(&before, &after, reversals))
    }
}

/// The note for a statement that an undo does not reverse.
pub fn gap(operation: &str, why: &str) -> String {
    format!("undo does not reverse {operation}: {why}")
}

async fn find(session: &mut dyn Session, names: &[String; 3]) -> Result<Vec<Key>, RecoveryError> {
    query_texts(session, include_str!("lossless_ddl.sql"), &names.each_ref().map(String::as_str))
        .await
}

fn is_built_in(key: &str) -> bool {
    let oid = key.split_once('/').and_then(|(_, oid)| oid.parse::<u32>().ok());
    oid.is_some_and(|oid| oid < FIRST_USER_OID)
}

async fn check_rights(
    recovery: &Recovery,
    session: &mut dyn Session,
    change: &Change,
) -> Result<Result<(), String>, RecoveryError> {
    match recovery.check_rights(session, &[], &[change]).await {
        Err(RecoveryError::Unsupported(why)) => Ok(Err(why)),
        other => other.map(Ok),
    }
}
