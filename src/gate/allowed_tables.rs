//! Which tables a message may change, and in which ways. Pure.

use std::collections::HashSet;

use crate::risk::{Effect, Reached, Via};
use crate::store::Impact;

/// How a statement changed more than it may.
#[derive(Debug, PartialEq, Eq)]
pub enum Excess {
    /// It changes a table, or changes it in a way, that was not listed.
    Unlisted(String),
    Rows(String),
}

impl std::fmt::Display for Excess {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Unlisted(text) | Self::Rows(text)) = self;
        f.write_str(text)
    }
}

#[derive(Clone, Default)]
pub struct AllowedTables {
    unbounded: bool,
    listed: HashSet<(u32, Effect)>,
    /// The listed partitions and inheritance children.
    children: HashSet<u32>,
}

impl AllowedTables {
    pub fn of(impact: &Impact) -> Self {
        let children = impact.tables.iter().filter(|table| table.counted_elsewhere);
        Self {
            unbounded: impact.unbounded,
            listed: impact.tables.iter().map(|table| (table.oid, table.effect)).collect(),
            children: children.map(|table| table.oid).collect(),
        }
    }

    /// Lists the other's tables too.
    pub fn widen(&mut self, other: &Self) {
        self.unbounded |= other.unbounded;
        self.listed.extend(&other.listed);
        self.children.extend(&other.children);
    }

    pub fn is_unbounded(&self) -> bool {
        self.unbounded
    }

    /// For its rows, a partition tree is one table: a partition that is new needs no listing.
    pub fn lists(&self, table: &Reached) -> bool {
        self.listed.contains(&(table.oid, table.effect))
            || (table.via == Via::Child && table.effect.is_by_row())
    }

    /// Whether a change is among those listed. Rows may be added anywhere, as an audit trigger adds them.
    pub fn covers(&self, change: &Reached) -> bool {
        use Effect::{
            Alter, Create, Delete, Drop, DropColumn, Insert, RetypeColumn, Truncate, Update,
        };
        let any_of = |effects: &[Effect]| {
            effects.iter().any(|effect| self.listed.contains(&(change.oid, *effect)))
        };
        self.unbounded
            || self.lists(change)
            || any_of(&[Drop])
            || match change.effect {
                Create | Alter | Insert => true,
                // REFRESH may delete, update or truncate to replace the rows.
                Update | Delete | Truncate if change.relkind == 'm' => {
                    any_of(&[Alter, Insert, Update, Delete, Truncate])
                }
                // An UPDATE that moves a row to another partition deletes it.
                Delete => {
                    any_of(&[Truncate])
                        || (self.children.contains(&change.oid) && any_of(&[Update]))
                }
                // A rewrite of the table is measured as a truncate.
                Truncate => {
                    change.via == Via::Dependency && any_of(&[Alter, RetypeColumn, DropColumn])
                }
                Update | DropColumn | RetypeColumn | Drop => false,
            }
    }

    pub fn check<'c>(&self, changes: impl IntoIterator<Item = &'c Reached>) -> Result<(), Excess> {
        let Some(change) = changes.into_iter().find(|change| !self.covers(change)) else {
            return Ok(());
        };
        let (verb, name) = (verb(change.effect), change.display_name());
        Err(Excess::Unlisted(format!("it {verb} {name}, which was not foreseen")))
    }
}

fn verb(effect: Effect) -> &'static str {
    match effect {
        Effect::Create | Effect::Alter | Effect::RetypeColumn => "alters",
        Effect::Insert | Effect::Update => "changes rows of",
        Effect::Delete => "removes rows of",
        Effect::Truncate => "empties or rewrites",
        Effect::DropColumn => "drops a column of",
        Effect::Drop => "drops",
    }
}
