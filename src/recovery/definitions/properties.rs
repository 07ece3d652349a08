//! Reverses ALTER and CREATE OR REPLACE in place, by comparing objects' properties (name,
//! columns, body and so on) before and after the statement.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde::Deserialize;

use super::inventory::{CLOSURE, Key, Roots};
use crate::recovery::error::RecoveryError;
use crate::recovery::format::objects::AddedColumn;
use crate::recovery::session::query::query_rows;
use crate::upstream::Session;

/// In the order in which they are restored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Name,
    Label,
    Constraint,
    Column,
    NotNull,
    Body,
    /// The part of a view or function that CREATE OR REPLACE can extend but not shrink.
    Outline,
}

/// A row of `properties.sql`.
#[derive(Deserialize)]
struct Property {
    key: Key,
    kind: Kind,
    item: String,
    version: Option<String>,
    head: Option<String>,
    value: String,
    removal: Option<String>,
    making: Option<String>,
    column: Option<AddedColumn>,
    /// For a column: its table's relfilenode, and whether this session can read all the rows.
    file: Option<u32>,
    readable: Option<bool>,
}

#[derive(Default)]
pub struct Properties(BTreeMap<(Kind, Key, String), Property>);

/// One statement that restores a property.
pub struct Reversal {
    pub key: Key,
    pub sql: String,
    /// It needs the CREATE privilege on the object's schema.
    pub creates: bool,
}

#[derive(Default)]
pub struct Reversals {
    /// Something was renamed. A statement that renames does nothing else.
    pub renames: bool,
    pub statements: Vec<Reversal>,
    /// The objects that cannot be restored in place.
    pub needs_recreating: BTreeSet<Key>,
    /// The added columns. The flag says that the table was rewritten, so each row may have its
    /// own value, and that this session can read them.
    pub columns: Vec<(Key, AddedColumn, bool)>,
}

impl Properties {
    /// The session must be pinned.
    pub async fn read(session: &mut dyn Session, roots: Roots<'_>) -> Result<Self, RecoveryError> {
        #[derive(Deserialize)]
        struct Row {
            r#trait: Property,
        }
        let Some([all, keys, identities]) = roots.parameters() else { return Ok(Self::default()) };
        let sql = format!("{CLOSURE}{}", include_str!("properties.sql"));
        let rows: Vec<Row> = query_rows(session, &sql, &[&all, &keys, &identities]).await?;
        let properties = rows.into_iter().map(|row| row.r#trait);
        Ok(Self(properties.map(|t| ((t.kind, t.key.clone(), t.item.clone()), t)).collect()))
    }

    /// The XIDs that wrote the properties.
    pub fn versions(&self) -> impl Iterator<Item = &String> {
        self.0.values().filter_map(|found| found.version.as_ref())
    }

    /// The statements that turn `after` back into `self`. Covers only what the XIDs in `own`
    /// did to objects that still exist.
    pub fn reversals(
        &self,
        after: &Self,
        own: &HashSet<String>,
        still_exists: impl Fn(&Key) -> bool,
    ) -> Reversals {
        let is_own = |new: &Property| new.version.as_ref().is_some_and(|v| own.contains(v));
        let files: BTreeMap<_, _> =
            self.0.values().filter_map(|old| Some((&old.key, old.file?))).collect();
        let mut reversals = Reversals::default();
        let mut add = |found: &Property, sql: Option<String>| {
            let creates = matches!(found.kind, Kind::Name | Kind::Body);
            reversals.statements.extend(sql.map(|sql| Reversal {
                key: found.key.clone(),
                sql,
                creates,
            }));
        };
        // Last first, since a new column may be generated from another.
        let mut written: Vec<_> =
            after.0.iter().filter(|(_, new)| still_exists(&new.key) && is_own(new)).collect();
        written.sort_by_key(|(_, new)| (new.kind, std::cmp::Reverse(new.item.parse::<u32>().ok())));
        for (id, new) in written {
            match self.0.get(id) {
                Some(old) if old.value == new.value => {}
                Some(_) if new.kind == Kind::Outline => {
                    reversals.needs_recreating.insert(new.key.clone());
                }
                Some(old) => {
                    reversals.renames |=
                        matches!(new.kind, Kind::Name | Kind::Label | Kind::Column);
                    add(new, new.head.as_ref().map(|head| format!("{head}{}", old.value)));
                }
                None => {
                    add(new, new.removal.clone());
                    let filled =
                        new.file != files.get(&new.key).copied() && new.readable == Some(true);
                    let column = new.column.clone();
                    reversals
                        .columns
                        .extend(column.map(|column| (new.key.clone(), column, filled)));
                }
            }
        }
        for (_, old) in
            self.0.iter().filter(|(id, _)| still_exists(&id.1) && !after.0.contains_key(id))
        {
            add(old, old.making.clone());
        }
        if reversals.renames {
            // Definitions that mention the renamed object print differently, but have not changed.
            reversals.statements.retain(|reversal| reversal.sql.starts_with("ALTER"));
            reversals.needs_recreating.clear();
        }
        reversals.statements.retain(|reversal| !reversals.needs_recreating.contains(&reversal.key));
        reversals
    }
}
