//! Counts how many of the rows that an operator was shown a statement really changes.
//!
//! Just before the statement runs, its own filter finds the current versions of those rows.
//! Afterwards, a version that is gone was updated or deleted. To know that this transaction
//! did it, and not another, the rows are locked first, as the statement is about to lock them.
//! A role without the UPDATE right cannot lock rows; a cursor then shows each one's `xmax`.
//!
//! A row that is not found counts as one that was not shown, so no doubt lets a write through.

use std::collections::{HashMap, HashSet};

use super::bounded::{Bounded, used_by};
use super::count::{Filters, filters};
use super::relation::quoted;
use super::row_keys::{Keyed, RowKeys};
use super::selection::Selections;
use super::walk::Walk;
use crate::risk::{Assessment, Effect};
use crate::sql::{Statement, quote_literal};
use crate::upstream::{Bound, Row, Session, SessionError};

/// The columns that identify a row version.
const VERSION: &str = "r.tableoid::pg_catalog.text, r.ctid::pg_catalog.text";

const ENDED_HERE: &str = "r.xmax OPERATOR(pg_catalog.=) ANY (ARRAY(\
    SELECT transactionid FROM pg_catalog.pg_locks \
    WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() \
    AND mode OPERATOR(pg_catalog.=) 'ExclusiveLock'))";

#[derive(Default)]
pub struct ShownRows(Vec<Versions>);

/// Of one table and effect.
struct Versions {
    id: (u32, Effect),
    found: HashSet<Row>,
    /// Selects those of them that are visible, and may add others of the same `ctid` in a partition.
    visible: String,
    /// Set if they could not be locked.
    cursor: Option<String>,
}

impl ShownRows {
    /// Call it in the statement's own savepoint. `assessment` holds its facts.
    pub async fn find(
        session: &mut dyn Session,
        assessment: &Assessment,
        statement: &Statement,
        bound: &Bound,
        shown: &RowKeys,
    ) -> Result<Self, SessionError> {
        let countable = assessment.facts.as_ref().is_some_and(|facts| facts.countable);
        if !countable || shown.values().all(Vec::is_empty) {
            return Ok(Self::default());
        }
        let walk = Walk::run(session, &assessment.targets, true).await?;
        let selections = Selections::of(session, &walk, &assessment.targets, statement).await?;
        let mut bounded = Bounded::begin(session).await?;
        let filters = filters(&mut bounded, &selections, bound).await?;
        bounded.end().await?;
        if filters == Filters::Barred {
            return Ok(Self::default());
        }
        let (keyed, mut all) = (Keyed::of(session, &selections).await?, Vec::new());
        for selection in selections.iter() {
            let digests = shown.get(&selection.id());
            let Some(mut sql) = digests.and_then(|d| keyed.among(selection, d, VERSION)) else {
                continue;
            };
            let locks = keyed.may_lock(selection);
            sql += match selection.effect {
                _ if !locks => "",
                Effect::Delete => " FOR UPDATE OF r",
                _ => " FOR NO KEY UPDATE OF r",
            };
            let found = session.query_bound(&sql, &used_by(&sql, bound)).await?;
            let ctids: Vec<String> = found
                .iter()
                .filter_map(|row| Some(format!("\"{}\"", row.get(1)?.as_ref()?)))
                .collect();
            let visible = format!(
                "SELECT {VERSION} FROM {} r WHERE r.ctid OPERATOR(pg_catalog.=) ANY ({}::pg_catalog.tid[])",
                quoted(selection.table),
                quote_literal(&format!("{{{}}}", ctids.join(",")))
            );
            let cursor = (!locks).then(|| format!("pghold_shown_{}", all.len()));
            if let Some(cursor) = &cursor {
                // It is first read after the statement, with the snapshot that it takes now.
                let declare = format!("DECLARE {cursor} CURSOR FOR {visible} AND {ENDED_HERE}");
                session.batch(&[&declare]).await?;
            }
            let found = found.into_iter().collect();
            all.push(Versions { id: selection.id(), found, visible, cursor });
        }
        Ok(Self(all))
    }

    /// By table and effect, how many of them the statement has updated or deleted.
    pub async fn changed(
        self,
        session: &mut dyn Session,
    ) -> Result<HashMap<(u32, Effect), u64>, SessionError> {
        let mut changed = HashMap::new();
        for Versions { id, mut found, visible, cursor } in self.0 {
            if let Some(cursor) = cursor {
                let ended = session.query(&format!("FETCH ALL FROM {cursor}"), &[]).await?;
                session.batch(&[&format!("CLOSE {cursor}")]).await?;
                found = ended.into_iter().filter(|version| found.contains(version)).collect();
            }
            for version in session.query(&visible, &[]).await? {
                found.remove(&version);
            }
            changed.insert(id, found.len() as u64);
        }
        Ok(changed)
    }
}
