//! Strikes, quarantines of agents and pauses of workspaces.
//!
//! Suspensions are kept in memory as well as in the store, because every statement checks them and
//! a failing store must not let an agent off. So a suspension takes effect in memory before it is
//! stored, but ends only once its end is stored. Other nodes read it from the store.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jiff::Timestamp;

use super::alert;
use super::approvals::Approvals;
use super::time::{after, before};
use super::transition::Event;
use crate::store::{Agent, Batch, Record, Search, StoreError, Suspension};

/// How often memory is refreshed from the store when no event prompts it.
const SYNC_EVERY: Duration = Duration::from_secs(2);

impl Approvals {
    /// The agent's quarantine, or else its workspace's pause, if it is in force and `applies`. This
    /// is on the hot path: no I/O, no allocation, and one atomic load while nothing is suspended.
    pub fn suspension(
        &self,
        agent: &Agent,
        now: Timestamp,
        applies: impl Fn(&Suspension) -> bool,
    ) -> Option<Arc<Suspension>> {
        if now.as_second() > self.suspensions.last_second.load(Ordering::Acquire) {
            return None;
        }
        let all = self.suspensions.all.load();
        let binds = |suspension: &&Arc<Suspension>| {
            suspension.workspace == agent.workspace
                && suspension.agent_id.as_ref().is_none_or(|id| *id == agent.id)
                && now < suspension.ends_at()
                && applies(suspension)
        };
        all.iter().filter(binds).max_by_key(|suspension| suspension.agent_id.is_some()).cloned()
    }

    pub fn quarantine_of(&self, agent: &Agent, now: Timestamp) -> Option<Arc<Suspension>> {
        self.suspension(agent, now, |suspension| suspension.agent_id.is_some())
    }

    /// The suspensions in force in a workspace.
    pub fn suspensions(&self, workspace: &str, now: Timestamp) -> Vec<Arc<Suspension>> {
        let mut all = Vec::clone(&self.suspensions.all.load());
        all.retain(|suspension| suspension.workspace == workspace && now < suspension.ends_at());
        all
    }

    /// The agents of a workspace that have strikes that still count.
    pub async fn strikes(
        &self,
        workspace: &str,
        now: Timestamp,
    ) -> Result<Vec<(String, u32)>, StoreError> {
        let since = before(now, self.policy.load().dangerous_retry_window);
        self.store.strikes(workspace, since).await
    }

    /// Counts a strike. If that starts a quarantine, returns when it ends. Attempts during a
    /// quarantine are not counted, so the agent comes out of it with no strikes.
    pub async fn strike(
        &self,
        agent: &Agent,
        now: Timestamp,
    ) -> Result<Option<Timestamp>, StoreError> {
        let policy = self.policy.load_full();
        let mut strikes = self.suspensions.strikes.lock().await;
        if self.quarantine_of(agent, now).is_some() {
            return Ok(None);
        }

        let since = before(now, policy.dangerous_retry_window);
        let remembered = strikes.entry(agent.clone()).or_default();
        remembered.retain(|at| *at > since);
        remembered.push(now);
        let remembered = u32::try_from(remembered.len()).unwrap_or(u32::MAX);
        // Prefer the store's count, which includes other nodes' strikes and releases. Fall back to
        // memory if the store fails.
        let stored = self.store.add_strike(agent, now, since).await;
        let count = *stored.as_ref().unwrap_or(&remembered);
        if count <= policy.max_blocked_attempts_per_window {
            return stored.map(|_| None);
        }

        let until = after(now, policy.quarantine_duration);
        strikes.remove(agent);
        let window = policy.dangerous_retry_window.as_secs();
        let note = format!("{count} strikes in {window} seconds; quarantined until {until:.0}");
        tracing::warn!(agent = agent.id, workspace = agent.workspace, "{note}");
        let quarantine = Suspension {
            workspace: agent.workspace.clone(),
            agent_id: Some(agent.id.clone()),
            since: now,
            until: Some(until),
            by: None,
            reason: Some(note),
            allow_reads: false,
        };
        self.suspensions.begin(&quarantine);
        self.save_suspensions().await?;
        Ok(Some(until))
    }

    /// Quarantines an agent or pauses a workspace. Even on an error it takes effect on this node,
    /// and is stored later.
    pub async fn suspend(&self, suspension: &Suspension) -> Result<(), StoreError> {
        self.suspensions.begin(suspension);
        let _changing = self.suspensions.strikes.lock().await;
        self.save_suspensions().await
    }

    async fn save_suspensions(&self) -> Result<(), StoreError> {
        for suspension in self.suspensions.unsaved() {
            let event = match suspension.agent_id {
                Some(_) => Event::new("agent.quarantined", "quarantined"),
                None => Event::new("gateway.paused", "paused"),
            };
            let event = event.by(suspension.by.as_deref().unwrap_or_default());
            self.record(&suspension, event.note(suspension.reason.as_deref()), suspension.since)
                .await?;
            self.suspensions.update(|_, unsaved| unsaved.retain(|other| *other != suspension));
        }
        Ok(())
    }

    /// Retries the unsaved suspensions, then loads those of other nodes.
    pub(super) async fn sync_suspensions(&self, now: Timestamp) -> Result<(), StoreError> {
        let _changing = self.suspensions.strikes.lock().await;
        let saved = self.save_suspensions().await;
        let stored: Vec<Suspension> = self.store.records(Search::default().at(now)).await?;
        self.suspensions.update(|all, _| *all = stored.into_iter().map(Arc::new).collect());
        saved
    }

    /// Keeps memory in step with the store, until dropped.
    pub async fn follow_suspensions(&self) {
        let mut changes = self.changes();
        loop {
            if let Err(error) = self.sync_suspensions(Timestamp::now()).await {
                tracing::debug!(%error, "cannot compare quarantines with the store");
            }
            let concerns_them = async {
                let is_ours =
                    |event: &str| event.starts_with("agent.") || event.starts_with("gateway.");
                while changes.recv().await.is_ok_and(|change| !is_ours(&change.entry.event)) {}
            };
            let _ = tokio::time::timeout(SYNC_EVERY, concerns_them).await;
        }
    }

    /// Ends an agent's quarantine and clears its strikes; or, with no agent, ends the pause.
    pub async fn release(
        &self,
        workspace: &str,
        agent_id: Option<&str>,
        by: &str,
        reason: Option<&str>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let mut strikes = self.suspensions.strikes.lock().await;
        let ended = Suspension {
            workspace: workspace.to_owned(),
            agent_id: agent_id.map(str::to_owned),
            since: now,
            until: Some(now),
            by: Some(by.to_owned()),
            reason: reason.map(str::to_owned),
            allow_reads: false,
        };
        let event = match agent_id {
            Some(_) => Event::new("agent.released", "released"),
            None => Event::new("gateway.resumed", "resumed"),
        };
        self.record(&ended, event.by(by).note(reason), now).await?;
        strikes.retain(|agent, _| agent.workspace != workspace || Some(&*agent.id) != agent_id);
        self.suspensions.update(|all, unsaved| {
            all.retain(|old| old.primary_key() != ended.primary_key());
            unsaved.retain(|old| old.primary_key() != ended.primary_key() || old.since > now);
        });
        Ok(())
    }

    async fn record(
        &self,
        suspension: &Suspension,
        event: Event<'_>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let [workspace, agent_id, _] = suspension.primary_key();
        let agent = suspension.agent_id.clone().map(|id| Agent { id, workspace: workspace.into() });
        loop {
            let mut batch = Batch {
                documents: vec![self.store.replacement(suspension.clone()).await?],
                pardon: agent.clone(),
                events: vec![event.about(workspace, agent_id, now)?],
                ..Batch::default()
            };
            if let (Some(agent), None, Some(why)) = (&agent, &suspension.by, &suspension.reason) {
                alert::raise(&mut batch, "quarantine", agent, why, now)?;
            }
            if self.store.save(batch).await? {
                return Ok(());
            }
        }
    }
}
