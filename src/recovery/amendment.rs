//! Recording a statement that creates or alters objects and loses no data.
//!
//! Only definitions are read, and no table that was there is copied. Such a
//! statement is never stopped for the sake of its undo: what an undo could not
//! reverse becomes a note. The session must be pinned.

use super::definitions::{
    Change, Inventory, Key, Object, Roots, Traits, leave_out_others, own_versions, relation_key,
};
use super::manifest::{Definition, Phase, Step, Table};
use super::pinned::{self, RELEASE, SAVEPOINT, texts};
use super::rows::Saver;
use super::scope::Scope;
use super::{Recovery, RecoveryError, reach, tables};
use crate::risk::{Effect, FIRST_USER_OID, Via};
use crate::upstream::{Session, SessionError};

/// The objects that a statement names, and all that depends on them, before it runs.
pub struct Amendment {
    /// The parameters of `amended.sql`.
    names: [String; 3],
    roots: Vec<Key>,
    inventory: Inventory,
    traits: Traits,
}

/// Keeps other changes of definition away from the tables that ALTER TABLE names.
/// The statement itself takes at least this lock, so the session's own timeout applies.
pub async fn lock(session: &mut dyn Session, scope: &Scope<'_>) -> Result<(), RecoveryError> {
    let named = scope.altered.iter().filter(|t| t.via == Via::Named && "rp".contains(t.relkind));
    let names: Vec<_> = named
        .map(|t| super::manifest::Name { schema: t.schema.clone(), name: t.name.clone() })
        .collect();
    if names.is_empty() {
        return Ok(());
    }
    let lock = super::lock::statement(&names, "SHARE UPDATE EXCLUSIVE");
    match session.batch(&[SAVEPOINT, &lock, RELEASE]).await {
        // Postgres will tell the client in its own words, if the statement too lacks a right.
        Err(SessionError::Server { code, .. }) if code == "42501" => {
            pinned::roll_back(session, Ok(())).await
        }
        Err(error @ SessionError::Server { .. }) => {
            pinned::roll_back(session, Err(error.into())).await
        }
        other => Ok(other?),
    }
}

impl Amendment {
    /// Gives the reason instead, if it is plain already that an undo would fail.
    pub async fn read(
        recovery: &Recovery,
        session: &mut dyn Session,
        scope: &Scope<'_>,
        path: &str,
    ) -> Result<Result<Self, String>, RecoveryError> {
        let in_code = scope.amended.iter().any(|target| target.in_code);
        let names = [reach::names(&scope.amended), path.to_owned(), in_code.to_string()];
        let roots = find(session, &names).await?;
        let mut inventory = Inventory::read(session, Roots::Keys(&roots)).await?;
        let alters = scope.amended.iter().all(|target| target.effect == Effect::Alter);
        let extends = inventory.0.keys().any(|key| key.starts_with("pg_extension/"));
        let mut parts = roots.iter().filter(|key| !inventory.0.contains_key(*key));
        if alters && parts.any(|key| extends || is_built_in(key)) {
            return Ok(Err("it changes a part of Postgres or of an extension".into()));
        }
        tables::mark_borrowed_rights(session, &mut inventory).await?;
        let named = roots.iter().filter_map(|key| inventory.0.get(key));
        let owners = Change {
            roles: named.filter_map(|object| object.owner.clone()).collect(),
            ..Change::default()
        };
        if let Err(why) = check_rights(recovery, session, &owners).await? {
            return Ok(Err(why));
        }
        let traits = Traits::read(session, Roots::Keys(&roots)).await?;
        Ok(Ok(Self { names, roots, inventory, traits }))
    }

    /// The objects that the statement names, marked `true`, and those that belong to them.
    pub fn named_and_parts(&self) -> impl Iterator<Item = (&Key, &Object, bool)> {
        self.inventory.0.iter().filter_map(|(key, object)| {
            let is_named = self.roots.contains(key);
            let is_part = object.home.is_some_and(|home| self.roots.contains(&relation_key(home)));
            (is_named || is_part).then_some((key, object, is_named))
        })
    }

    /// Adds the way back to `step`, or else a note.
    pub async fn settle(
        self,
        recovery: &Recovery,
        session: &mut dyn Session,
        saver: &Saver<'_>,
        step: &mut Step,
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
        for found in tables::describe(session, &made).await? {
            // Without its rows on record, all of them count as later writes, and undo needs force.
            let fits = found.size.is_some_and(|size| size <= recovery.limits.max_snapshot_bytes);
            let after = match fits && found.obstacle.is_none() {
                true => saver.save(session, &found.shape).await?,
                false => None,
            };
            step.tables.push(Table::made(found.shape, after));
        }
        let refreshed = change.objects.phases(Phase::Refresh..=Phase::Refresh);
        step.notes.extend(refreshed.map(Definition::refresh_note));
        step.dropped = change.objects;
        Ok(())
    }

    async fn change(self, session: &mut dyn Session) -> Result<Change, RecoveryError> {
        let Self { names, roots, inventory: mut before, traits } = self;
        let keys = [find(session, &names).await?, roots, before.keys()].concat();
        let after = Inventory::read(session, Roots::Keys(&keys)).await?;
        let now = Traits::read(session, Roots::Keys(&keys)).await?;
        let own = own_versions(session, after.versions().chain(now.versions())).await?;
        before.adopt(&after, &own);
        leave_out_others(session, &mut before, &after).await?;
        let stands = |key: &Key| before.0.contains_key(key) && after.0.contains_key(key);
        let mut reversals = traits.reversals(&now, &own, stands);
        for (_, column, _) in
            reversals.columns.iter_mut().filter(|(_, c, filled)| c.stored && *filled)
        {
            column.digest = texts(session, &column.digest_query(), &[]).await?.pop();
        }
        Ok(Change::amending(&before, &after, reversals))
    }
}

/// The note for a statement that an undo leaves as it is.
pub fn gap(operation: &str, why: &str) -> String {
    format!("undo does not reverse {operation}: {why}")
}

async fn find(session: &mut dyn Session, names: &[String; 3]) -> Result<Vec<Key>, RecoveryError> {
    texts(session, include_str!("amended.sql"), &names.each_ref().map(String::as_str)).await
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
