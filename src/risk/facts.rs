//! What the catalog says about a statement's targets. `catalog` fills these in.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::Effect;
use crate::sql::ObjectName;

/// Objects below this OID are built in, and never change.
pub const FIRST_USER_OID: u32 = 16384;

#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// Every relation changed, once per effect: those named, their partitions
    /// and children, and those reached through foreign keys or CASCADE.
    pub tables: Vec<Reached>,
    /// The tables above those in `tables`, whose rows change with a partition's or
    /// a child's. They count only for what a policy protects or forbids by name.
    pub parents: Vec<Reached>,
    /// For a partition or child and an effect, the parent through which it is reached.
    pub counted_in: HashMap<(u32, Effect), u32>,
    /// The rows that all the statements of its message change, where it is one of several.
    pub message_rows: u64,
    /// Relations named as targets that do not exist.
    pub missing: Vec<ObjectName>,
    /// Ways in which the statement may change more than `tables` (a
    /// foreign table, a view that pghold cannot follow), in words for the operator.
    pub unknown: Vec<String>,
    /// The functions, procedures and rules that it can run: each name, with a digest of the body.
    pub routines: Vec<(String, String)>,
    /// It may run code that was not read, so what it does must be measured.
    pub unread_code: bool,
    /// A trigger that may write can fire after the statement has ended.
    pub deferred_code: bool,
    /// Its own filters reach no code, so they may be run to find the rows.
    pub countable: bool,
}

impl Facts {
    /// The table whose count includes this one's rows: the top of its tree, as far as that is reached.
    pub fn root(&self, oid: u32, effect: Effect) -> u32 {
        let parent = |oid: &u32| self.counted_in.get(&(*oid, effect)).copied();
        std::iter::successors(Some(oid), parent).last().unwrap_or(oid)
    }
}

/// The rows that several statements change together, as far as they are known.
#[derive(Clone, Debug, Default)]
pub struct Totals(HashMap<(u32, Effect), u64>);

impl Totals {
    pub fn add<'a>(&mut self, tables: impl IntoIterator<Item = &'a Reached>) {
        for table in tables.into_iter().filter(|table| table.has_own_count() && !table.temporary) {
            let sum = self.0.entry((table.oid, table.effect)).or_default();
            *sum = sum.saturating_add(table.rows.unwrap_or(0));
        }
    }

    pub fn rows_of(&self, table: &Reached) -> u64 {
        self.0.get(&(table.oid, table.effect)).copied().unwrap_or(0)
    }

    /// In all tables, under the effects that pass `test`.
    pub fn rows(&self, test: impl Fn(Effect) -> bool) -> u64 {
        let passing = self.0.iter().filter(|((_, effect), _)| test(*effect));
        passing.fold(0, |sum, (_, rows)| sum.saturating_add(*rows))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reached {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `pg_class.relkind`.
    pub relkind: char,
    /// One of this connection's temporary objects.
    pub temporary: bool,
    pub effect: Effect,
    pub via: Via,
    pub every_row: bool,
    pub columns: Vec<String>,
    /// The rows that change, if known.
    pub rows: Option<u64>,
    /// `rows` is a count and not an estimate.
    pub exact: bool,
    /// The rows in the table, if known.
    pub table_rows: Option<u64>,
}

/// How a statement comes to change a relation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    Named,
    /// A partition or an inheritance child.
    Child,
    /// The base of a view that is written to.
    View,
    ForeignKey,
    /// Dropped or emptied along with something else.
    Dependency,
}

impl Reached {
    /// A child's rows are counted in its parent's, and a view's in its base's.
    pub fn has_own_count(&self) -> bool {
        self.via != Via::Child && self.relkind != 'v'
    }

    /// `public.users`, for people.
    pub fn display_name(&self) -> String {
        format!("{}.{}", self.schema, self.name)
    }
}
