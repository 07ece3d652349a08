//! The way back for objects that were altered and still stand, without making them anew.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::Deserialize;

use super::{CLOSURE, Key, Roots};
use crate::recovery::RecoveryError;
use crate::recovery::manifest::AddedColumn;
use crate::recovery::pinned::ask;
use crate::upstream::Session;

/// In the order in which they are put back.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Name,
    Label,
    Constraint,
    Column,
    NotNull,
    Body,
    /// The part of a view or function that CREATE OR REPLACE can extend but not take back.
    Outline,
}

/// A row of `traits.sql`.
#[derive(Deserialize)]
struct Trait {
    key: Key,
    kind: Kind,
    item: String,
    version: Option<String>,
    head: Option<String>,
    value: String,
    removal: Option<String>,
    making: Option<String>,
    column: Option<AddedColumn>,
    /// For a column: its table's file, and whether this session sees all the rows.
    file: Option<u32>,
    readable: Option<bool>,
}

#[derive(Default)]
pub struct Traits(BTreeMap<(Kind, Key, String), Trait>);

/// One statement of the way back.
pub struct Reversal {
    pub key: Key,
    pub sql: String,
    /// It takes the right to create in the object's schema.
    pub creates: bool,
}

#[derive(Default)]
pub struct Reversals {
    /// Something was renamed. A statement that renames does nothing else.
    pub renames: bool,
    pub statements: Vec<Reversal>,
    /// What cannot be put back in place.
    pub outgrown: BTreeSet<Key>,
    /// Each with whether the statement gave its rows values of their own, which can be read.
    pub columns: Vec<(Key, AddedColumn, bool)>,
}

impl Traits {
    /// The session must be pinned.
    pub async fn read(session: &mut dyn Session, roots: Roots<'_>) -> Result<Self, RecoveryError> {
        #[derive(Deserialize)]
        struct Row {
            r#trait: Trait,
        }
        let Some([all, keys, identities]) = roots.parameters() else { return Ok(Self::default()) };
        let sql = format!("{CLOSURE}{}", include_str!("traits.sql"));
        let rows: Vec<Row> = ask(session, &sql, &[&all, &keys, &identities]).await?;
        let traits = rows.into_iter().map(|row| row.r#trait);
        Ok(Self(traits.map(|t| ((t.kind, t.key.clone(), t.item.clone()), t)).collect()))
    }

    /// The transactions that wrote them.
    pub fn versions(&self) -> impl Iterator<Item = &String> {
        self.0.values().filter_map(|found| found.version.as_ref())
    }

    /// The way from `after` back to these, for what the transactions `own` did to objects that stand.
    pub fn reversals(
        &self,
        after: &Self,
        own: &HashSet<String>,
        stands: impl Fn(&Key) -> bool,
    ) -> Reversals {
        let is_own = |new: &Trait| new.version.as_ref().is_some_and(|v| own.contains(v));
        let files: BTreeMap<_, _> =
            self.0.values().filter_map(|old| Some((&old.key, old.file?))).collect();
        let mut way = Reversals::default();
        let mut add = |found: &Trait, sql: Option<String>| {
            let creates = matches!(found.kind, Kind::Name | Kind::Body);
            way.statements.extend(sql.map(|sql| Reversal { key: found.key.clone(), sql, creates }));
        };
        // Last first, since a new column may be generated from another.
        let mut written: Vec<_> =
            after.0.iter().filter(|(_, new)| stands(&new.key) && is_own(new)).collect();
        written.sort_by_key(|(_, new)| (new.kind, std::cmp::Reverse(new.item.parse::<u32>().ok())));
        for (id, new) in written {
            match self.0.get(id) {
                Some(old) if old.value == new.value => {}
                Some(_) if new.kind == Kind::Outline => drop(way.outgrown.insert(new.key.clone())),
                Some(old) => {
                    way.renames |= matches!(new.kind, Kind::Name | Kind::Label | Kind::Column);
                    add(new, new.head.as_ref().map(|head| format!("{head}{}", old.value)));
                }
                None => {
                    add(new, new.removal.clone());
                    let filled =
                        new.file != files.get(&new.key).copied() && new.readable == Some(true);
                    let column = new.column.clone();
                    way.columns.extend(column.map(|column| (new.key.clone(), column, filled)));
                }
            }
        }
        for (_, old) in self.0.iter().filter(|(id, _)| stands(&id.1) && !after.0.contains_key(id)) {
            add(old, old.making.clone());
        }
        if way.renames {
            // Definitions that mention the name read differently, but are as they were.
            way.statements.retain(|reversal| reversal.sql.starts_with("ALTER"));
            way.outgrown.clear();
        }
        way.statements.retain(|reversal| !way.outgrown.contains(&reversal.key));
        way
    }
}
