//! What a statement really did, from Postgres's counters before and after it.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::risk::{Effect, GUARDED_SETTINGS, Reached, Via};
use crate::upstream::{Session, SessionError};

#[derive(Deserialize)]
pub struct Activity {
    /// `track_counts`. Without it every count is zero.
    pub counting: bool,
    locked: HashSet<u32>,
    relations: Vec<Relation>,
    /// Whether `relations` is all of them, or only those with counts.
    #[serde(skip)]
    whole: bool,
}

#[derive(Clone, Default, Deserialize)]
struct Relation {
    oid: u32,
    schema: String,
    name: String,
    kind: char,
    file: u32,
    inserted: u64,
    updated: u64,
    deleted: u64,
    dropped_columns: u32,
}

#[derive(Deserialize)]
pub struct ConnectionState {
    pub read_only: bool,
    pub writing_savepoints: u32,
    /// WITH HOLD cursors, whose queries run to their end inside COMMIT.
    pub held_cursors: u32,
    /// The values of the guarded settings.
    pub settings: Vec<Option<String>>,
}

impl ConnectionState {
    pub async fn read(session: &mut dyn Session) -> Result<Self, SessionError> {
        let names = |with_restricted: bool| {
            let settings = GUARDED_SETTINGS.iter().filter(|s| with_restricted || !s.restricted);
            format!("{{{}}}", settings.map(|setting| setting.name).collect::<Vec<_>>().join(","))
        };
        one(session, include_str!("connection_state.sql"), &[&names(true), &names(false)]).await
    }
}

impl Activity {
    /// With `whole` it also sees relations that are created, truncated or dropped. That reads all of pg_class.
    pub async fn read(session: &mut dyn Session, whole: bool) -> Result<Self, SessionError> {
        let extent = if whole { "whole" } else { "counts" };
        Ok(Self { whole, ..one(session, include_str!("activity.sql"), &[extent]).await? })
    }

    /// Reads the same again.
    pub async fn again(&self, session: &mut dyn Session) -> Result<Self, SessionError> {
        Self::read(session, self.whole).await
    }

    /// The relations that this connection has made since.
    pub fn created_since(&self, before: &Self) -> Vec<u32> {
        let old = before.by_oid();
        let oids = self.relations.iter().map(|relation| relation.oid);
        oids.filter(|oid| self.locked.contains(oid) && !old.contains_key(oid)).collect()
    }

    /// The changes to the rows of tables that were there before. A table with
    /// a new file counts as truncated, since a rewrite looks the same.
    pub fn changes_since(&self, before: &Self) -> Vec<Reached> {
        let (old, new, untouched) = (before.by_oid(), self.by_oid(), Relation::default());
        let holds_rows = |relation: &&Relation| matches!(relation.kind, 'r' | 'p' | 'm');
        let mut changes = Vec::new();
        for relation in self.relations.iter().filter(holds_rows) {
            let Some(old) = old.get(&relation.oid).copied().or((!self.whole).then_some(&untouched))
            else {
                continue;
            };
            for (effect, rows) in [
                (Effect::Insert, relation.inserted.saturating_sub(old.inserted)),
                (Effect::Update, relation.updated.saturating_sub(old.updated)),
                (Effect::Delete, relation.deleted.saturating_sub(old.deleted)),
            ] {
                changes.extend((rows > 0).then(|| relation.reached(effect, Some(rows))));
            }
            if self.locked.contains(&relation.oid) {
                changes.extend(
                    (relation.file != old.file).then(|| relation.reached(Effect::Truncate, None)),
                );
                let lost_column = relation.dropped_columns > old.dropped_columns;
                changes.extend(lost_column.then(|| relation.reached(Effect::DropColumn, None)));
            }
        }
        let gone = |relation: &&Relation| {
            self.locked.contains(&relation.oid) && !new.contains_key(&relation.oid)
        };
        changes.extend(
            before
                .relations
                .iter()
                .filter(holds_rows)
                .filter(gone)
                .map(|r| r.reached(Effect::Drop, None)),
        );
        changes
    }

    fn by_oid(&self) -> HashMap<u32, &Relation> {
        self.relations.iter().map(|relation| (relation.oid, relation)).collect()
    }
}

impl Relation {
    fn reached(&self, effect: Effect, rows: Option<u64>) -> Reached {
        Reached {
            oid: self.oid,
            schema: self.schema.clone(),
            name: self.name.clone(),
            relkind: self.kind,
            temporary: false,
            effect,
            via: Via::Dependency,
            every_row: rows.is_none(),
            columns: Vec::new(),
            rows,
            exact: rows.is_some(),
            table_rows: None,
        }
    }
}

async fn one<T: DeserializeOwned>(
    session: &mut dyn Session,
    sql: &str,
    params: &[&str],
) -> Result<T, SessionError> {
    let json = session
        .query(sql, params)
        .await?
        .into_iter()
        .flatten()
        .flatten()
        .next()
        .unwrap_or_default();
    serde_json::from_str(&json)
        .map_err(|e| std::io::Error::other(format!("unexpected catalog data: {e}")).into())
}
