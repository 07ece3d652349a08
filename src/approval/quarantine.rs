//! Strikes, and the quarantine that too many of them bring.
//!
//! Both are kept in memory as well as in the store: every statement asks about
//! quarantine, and a failing store must not shield an agent.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, Ordering};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::Mutex;

use super::{Agent, Approvals, after, before};
use crate::store::{Entry, Pack, StoreError};

pub(super) struct Quarantines {
    ends: ArcSwap<HashMap<Agent, Timestamp>>,
    /// The second in which the last of them ends.
    last_second: AtomicI64,
    /// Held throughout a strike, so that one strike alone begins a quarantine.
    strikes: Mutex<HashMap<Agent, Vec<Timestamp>>>,
}

impl Quarantines {
    pub fn new(ends: Vec<(Agent, Timestamp)>) -> Self {
        let last_second = ends.iter().map(|(_, end)| end.as_second()).max().unwrap_or(i64::MIN);
        Self {
            ends: ArcSwap::from_pointee(ends.into_iter().collect()),
            last_second: last_second.into(),
            strikes: Mutex::default(),
        }
    }

    fn begin(&self, agent: &Agent, until: Timestamp, now: Timestamp) {
        self.ends.rcu(|ends| {
            let mut ends = HashMap::clone(ends);
            ends.retain(|_, end| now < *end);
            ends.insert(agent.clone(), until);
            ends
        });
        self.last_second.fetch_max(until.as_second(), Ordering::Release);
    }
}

impl Approvals {
    /// On the hot path: no I/O, no allocation, and one atomic load while nobody is quarantined.
    pub fn quarantined_until(&self, agent: &Agent, now: Timestamp) -> Option<Timestamp> {
        if now.as_second() > self.quarantines.last_second.load(Ordering::Acquire) {
            return None;
        }
        self.quarantines.ends.load().get(agent).copied().filter(|end| now < *end)
    }

    /// Counts a strike. Gives the end of the quarantine if this one began it.
    /// The quarantine takes effect in memory even if the store fails. Attempts
    /// during a quarantine do not count, so the agent starts afresh after it.
    pub async fn strike(
        &self,
        agent: &Agent,
        now: Timestamp,
    ) -> Result<Option<Timestamp>, StoreError> {
        let policy = self.policy.load_full();
        let mut strikes = self.quarantines.strikes.lock().await;
        if self.quarantined_until(agent, now).is_some() {
            return Ok(None);
        }

        let since = before(now, policy.dangerous_retry_window);
        let remembered = strikes.entry(agent.clone()).or_default();
        remembered.retain(|at| *at > since);
        remembered.push(now);
        let remembered = u32::try_from(remembered.len()).unwrap_or(u32::MAX);
        let stored = self.store.add_strike(agent, now, since).await;
        let count = stored.as_ref().map_or(remembered, |stored| remembered.max(*stored));
        if count <= policy.max_blocked_attempts_per_window {
            return stored.map(|_| None);
        }

        let until = after(now, policy.quarantine_duration);
        strikes.remove(agent);
        self.quarantines.begin(agent, until, now);
        let window = policy.dangerous_retry_window.as_secs();
        let note = format!("{count} strikes in {window} seconds; quarantined until {until:.0}");
        tracing::warn!(agent = ?agent.id, workspace = ?agent.workspace, "{note}");
        let event = Pack::single(&Entry {
            at: now,
            workspace: agent.workspace.as_str().into(),
            agent_id: agent.id.as_str().into(),
            event: "agent.quarantined".into(),
            status: "quarantined".into(),
            note: note.into(),
            ..Entry::default()
        })?;
        self.store.quarantine(agent, until, event).await?;
        Ok(Some(until))
    }
}
