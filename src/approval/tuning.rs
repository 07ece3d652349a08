//! Auto-tuning: suggests or applies a decision after operators make the same one repeatedly.
//!
//! Only operators' own decisions are counted, so a statement that auto-tuning approves never
//! extends the streak.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;

use super::approvals::Approvals;
use super::grant::AutoApproval;
use super::time::{after, before};
use super::transition::Event;
use crate::policy::TUNING_WINDOW;
use crate::risk::RiskLevel;
use crate::store::{
    Approval, Batch, DecisionHistory, Document, PastDecision, Request, Search, Status, StoreError,
    Stored,
};

/// How long a decision counts.
const DECISION_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);
/// Only this many of a request's tables are remembered, so a request with more is not covered.
const MAX_TABLES: usize = 32;

/// What a streak of identical decisions suggests.
#[derive(Debug, PartialEq, Eq)]
pub enum TuningSuggestion {
    /// All were approved, HIGH and in this database. `tables` are the tables that they touched.
    Allow { database: String, tables: BTreeSet<String>, one_shape: bool },
    /// They were all denied.
    Block,
}

impl DecisionHistory {
    /// What the last `streak` decisions suggest, if there are that many.
    pub fn suggested(&self, streak: usize) -> Option<TuningSuggestion> {
        let run = &self.marks[self.marks.len().checked_sub(streak)?..];
        let first = run.first()?;
        if run.iter().all(|mark| !mark.approved) {
            return Some(TuningSuggestion::Block);
        }
        let supports = |mark: &PastDecision| {
            mark.approved && mark.risk_level == RiskLevel::High && mark.database == first.database
        };
        run.iter().all(supports).then(|| TuningSuggestion::Allow {
            database: first.database.clone(),
            tables: run.iter().flat_map(|mark| mark.tables.clone()).collect(),
            one_shape: run.iter().all(|mark| mark.shape == first.shape),
        })
    }

    fn forget_old(&mut self, now: Timestamp) {
        self.marks.retain(|mark| mark.at > before(now, DECISION_LIFETIME));
    }
}

impl Approvals {
    /// The decision histories that have not expired, latest first.
    pub async fn decision_histories(
        &self,
        search: Search,
        now: Timestamp,
    ) -> Result<Vec<DecisionHistory>, StoreError> {
        let mut decision_histories: Vec<DecisionHistory> =
            self.store.records(search.at(now)).await?;
        decision_histories.iter_mut().for_each(|tally| tally.forget_old(now));
        Ok(decision_histories)
    }

    /// The agent's history for this operation with the new decision added, ready to store.
    pub(super) async fn history_with(
        &self,
        decided: &Approval,
        now: Timestamp,
    ) -> Result<Document, StoreError> {
        let request = &decided.request;
        let operation = decided.original.as_ref().map_or(&request.operation, |o| &o.operation);
        let search = Search::within(&request.workspace).agent(&request.agent_id).key(operation);
        let mut stored = self.store.search(search).await?.pop().unwrap_or_else(|| {
            Stored::new(DecisionHistory {
                workspace: request.workspace.clone(),
                agent_id: request.agent_id.clone(),
                operation: operation.clone(),
                marks: Vec::new(),
                ends_at: now,
            })
        });
        let tally = &mut stored.record;
        let tables = request.impact.tables.iter().map(|table| table.name.clone());
        tally.marks.push(PastDecision {
            at: now,
            approved: decided.status == Status::Approved && decided.original.is_none(),
            risk_level: decided.asked_level(),
            shape: request.shape.clone(),
            database: request.database.clone(),
            tables: tables.take(MAX_TABLES).collect(),
        });
        tally.forget_old(now);
        tally.marks.drain(..tally.marks.len().saturating_sub(TUNING_WINDOW));
        tally.ends_at = after(now, DECISION_LIFETIME);
        stored.document()
    }

    /// Whether auto-tuning is on, and would let this request through.
    pub async fn tuned_for(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<Option<AutoApproval>, StoreError> {
        let policy = self.policy.load_full();
        if !policy.auto_tuning
            || request.risk_level != RiskLevel::High
            || policy.needs_two_approvers(RiskLevel::High)
            || request.impact.unbounded
            || request.impact.tables.is_empty()
        {
            return Ok(None);
        }
        let Request { workspace, agent_id, operation, .. } = request;
        let tally =
            self.decision_histories(Search::within(workspace).agent(agent_id).key(operation), now);
        let suggested =
            tally.await?.pop().and_then(|tally| tally.suggested(policy.auto_tuning_streak));
        let covered = matches!(suggested, Some(TuningSuggestion::Allow { database, tables, .. })
            if database == request.database
                && request.impact.tables.iter().all(|table| tables.contains(&table.name)));
        Ok(covered.then_some(AutoApproval::Tuning(policy.auto_tuning_streak)))
    }

    /// Forgets every agent's decisions on an operation, and returns how many there were.
    pub async fn reset_tuning(
        &self,
        workspace: &str,
        operation: &str,
        by: &str,
        now: Timestamp,
    ) -> Result<usize, StoreError> {
        loop {
            let (mut batch, mut forgotten) = (Batch::default(), 0);
            let search = Search::within(workspace).key(operation).at(now);
            for mut stored in self.store.search::<DecisionHistory>(search).await? {
                stored.record.forget_old(now);
                forgotten += std::mem::take(&mut stored.record.marks).len();
                stored.record.ends_at = now;
                batch.documents.push(stored.document()?);
            }
            let event = Event::new("tuning.reset", "reset").by(by).note(Some(operation));
            batch.events.push(event.about(workspace, "", now)?);
            if forgotten == 0 || self.store.save(batch).await? {
                return Ok(forgotten);
            }
        }
    }
}
