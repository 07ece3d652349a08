//! How many rows, and which rows, an approval covers. Pure.

use std::collections::{HashMap, HashSet};

use crate::catalog::RowKeys;
use crate::gate::allowed_tables::Excess;
use crate::policy::Policy;
use crate::risk::{Effect, Facts, Reached, Totals};
use crate::store::{Approval, TableImpact};

/// The rows that an operator approved: for each statement, a limit on each table and effect.
pub struct RowLimits<'a> {
    /// By the statement's position. `None` holds what an older request shows for its whole message.
    shown: HashMap<Option<usize>, Vec<&'a TableImpact>>,
    /// What some statement was shown to update or delete.
    listed: HashSet<(u32, Effect)>,
    unbounded: bool,
    by_count: bool,
    policy: &'a Policy,
}

impl<'a> RowLimits<'a> {
    pub fn of(approval: &'a Approval, policy: &'a Policy) -> Self {
        let impact = &approval.request.impact;
        let (mut shown, mut listed) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
        for table in impact.tables.iter().filter(|t| t.effect.is_by_row() && !t.counted_elsewhere) {
            shown.entry(table.statement).or_default().push(table);
            listed.extend((table.effect != Effect::Insert).then_some((table.oid, table.effect)));
        }
        let by_count = approval.is_by_count();
        Self { shown, listed, unbounded: impact.unbounded, by_count, policy }
    }

    /// Checks the exact counts among one statement's changes. `totals` are the message's, these included.
    pub fn check_counts<'c>(
        &self,
        statement: usize,
        facts: &Facts,
        changes: impl IntoIterator<Item = &'c Reached>,
        totals: &Totals,
    ) -> Result<(), Excess> {
        let counted =
            |change: &&Reached| change.exact && change.effect.is_by_row() && change.has_own_count();
        for change in changes.into_iter().filter(counted) {
            let (tables, rows) = match self.shown.get(&None) {
                Some(tables) => (tables.as_slice(), totals.rows_of(change)),
                None => (self.shown_for(statement), change.rows.unwrap_or(0)),
            };
            let is_part = |table: &&TableImpact| {
                table.effect == change.effect && facts.root(table.oid, table.effect) == change.oid
            };
            let tables: Vec<&TableImpact> = tables.iter().copied().filter(is_part).collect();
            // If only another statement was shown to change this table, the limit is zero rows.
            if tables.is_empty()
                && (self.unbounded || !self.listed.contains(&(change.oid, change.effect)))
            {
                continue;
            }
            let sum = |sum: u64, table: &&TableImpact| Some(sum.saturating_add(table.limit()?));
            let Some(shown) = tables.iter().try_fold(0, sum) else { continue };
            // Whoever approves "every row" expects a live table to have gained a few.
            let whole = change.effect != Effect::Insert && tables.iter().any(|t| t.every_row);
            let slack = if whole { self.policy.limits.max_rows } else { 0 };
            if rows > shown.saturating_add(self.tolerance(shown).max(slack)) {
                let (rows, name) = (count(rows), change.display_name());
                let were = if shown == 1 { "was" } else { "were" };
                return Err(Excess::Rows(format!(
                    "it changes {rows} of {name}, and {shown} {were} approved"
                )));
            }
        }
        Ok(())
    }

    /// The keys of the rows that the statement is held to.
    pub fn keys(&self, statement: usize) -> RowKeys {
        let keys = |table: &TableImpact| Some(((table.oid, table.effect), table.row_keys.clone()?));
        self.named(statement).filter_map(keys).collect()
    }

    /// `others` gives how many rows of a table it changes that are not among those named.
    pub fn check_rows(
        &self,
        statement: usize,
        others: impl Fn(&TableImpact) -> u64,
    ) -> Result<(), Excess> {
        for table in self.named(statement) {
            let others = others(table);
            if others > self.tolerance(table.limit().unwrap_or(0)) {
                return Err(Excess::Rows(format!(
                    "it changes {} of {} that the operator was not shown",
                    count(others),
                    table.name
                )));
            }
        }
        Ok(())
    }

    pub fn names_rows(&self) -> bool {
        self.shown.keys().flatten().any(|statement| self.named(*statement).next().is_some())
    }

    fn named(&self, statement: usize) -> impl Iterator<Item = &TableImpact> {
        let tables = self.shown_for(statement).iter().copied();
        tables.filter(|table| table.row_keys.is_some() && !self.by_count)
    }

    fn shown_for(&self, statement: usize) -> &[&'a TableImpact] {
        self.shown.get(&Some(statement)).map_or(&[], Vec::as_slice)
    }

    /// Rounded down.
    fn tolerance(&self, shown: u64) -> u64 {
        shown.saturating_mul(self.policy.impact_tolerance_percent) / 100
    }
}

fn count(rows: u64) -> String {
    if rows == 1 { "1 row".into() } else { format!("{rows} rows") }
}
