//! A statement to be saved, and the method by which each of its tables is saved. No I/O.

use std::collections::HashSet;

use super::scope::Scope;
use crate::catalog::Ctids;
use crate::recovery::error::RecoveryError;
use crate::risk::{Assessment, Effect, Reached};

pub struct StatementToSave<'a> {
    /// Must include its catalog facts.
    pub statement: &'a Assessment,
    pub grain: &'a Granularity,
    /// Tables that the statement does not change, but that are saved as of the same moment
    /// because they are in the same recovery group.
    pub companions: &'a [Reached],
}

/// Whether to save whole tables, or only the rows that change.
pub enum Granularity {
    Tables,
    /// Only the rows that change, given the ctids forecast for them. The statement must run in
    /// a savepoint of its own.
    Rows(Ctids),
    /// Only the rows that change, found under a table lock. Used after a forecast proved wrong.
    LockedRows,
}

/// How one table is saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::recovery) enum Method<'a> {
    /// All of its rows, before and after, under lock.
    Whole,
    /// The rows to be updated or deleted are expected at these ctids. That is checked
    /// afterwards, so no lock is taken.
    Forecast(&'a [String]),
    /// The updated or deleted rows are found by a scan, under lock.
    Scan,
}

impl Method<'_> {
    pub fn locks(self) -> bool {
        !matches!(self, Self::Forecast(_))
    }
}

#[cfg(test)]
impl<'a> From<&'a Assessment> for StatementToSave<'a> {
    fn from(statement: &'a Assessment) -> Self {
        Self { statement, grain: &Granularity::Tables, companions: &[] }
    }
}

impl<'a> StatementToSave<'a> {
    pub(in crate::recovery) fn scope(&self) -> Result<Scope<'a>, RecoveryError> {
        let mut scope = Scope::of(self.statement)?;
        if self.statement.facts.as_ref().is_some_and(|facts| facts.deferred_code) {
            scope
                .notes
                .push("undo leaves what a trigger writes when it is deferred to the commit".into());
        }
        if !scope.unbounded {
            scope.changed.extend(self.companions);
        }
        let tables = scope.changed.iter().map(|table| table.oid);
        let methods: Vec<_> = tables.map(|oid| (oid, self.method(&scope, oid))).collect();
        scope.partial = methods.iter().filter(|m| m.1 != Method::Whole).map(|m| m.0).collect();
        scope.unlocked = methods.iter().filter(|m| !m.1.locks()).map(|m| m.0).collect();
        Ok(scope)
    }

    pub(in crate::recovery) fn method(&self, scope: &Scope<'_>, oid: u32) -> Method<'a> {
        let by_row = Effect::is_by_row;
        let entries = || scope.changed.iter().filter(|table| table.oid == oid);
        let mut losses = entries().filter(|table| table.effect != Effect::Insert).peekable();
        let loses = losses.peek().is_some();
        let only_rows = !scope.unbounded
            && self.companions.is_empty()
            && self.statement.targets.iter().all(|target| by_row(target.effect));
        if !only_rows || entries().next().is_none() || losses.any(|table| table.every_row) {
            return Method::Whole;
        }
        match self.grain {
            Granularity::Tables => Method::Whole,
            Granularity::Rows(_) if !loses => Method::Forecast(&[]),
            Granularity::Rows(ctids) => {
                ctids.get(&oid).map_or(Method::Scan, |p| Method::Forecast(p))
            }
            Granularity::LockedRows => Method::Scan,
        }
    }

    pub(in crate::recovery) fn companion_oids(&self) -> HashSet<u32> {
        self.companions.iter().map(|table| table.oid).collect()
    }
}
