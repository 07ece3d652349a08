//! What bypass detection keeps in the store: each node's backends, the roles that agents use, and
//! at most one open alert for each role and address.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use jiff::Timestamp;

use super::alert;
use super::approvals::Approvals;
use super::time::after;
use crate::store::{
    Agent, AgentRole, Alert, Batch, BypassRecord, NodeBackends, Record, Search, SessionId,
    StoreError, Stored,
};
use crate::upstream::Backend;

/// How long after its last pass-through login a role counts as an agent's.
const AGENT_ROLE_LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);

/// Sessions of one role, from one address, that did not come through any pghold node.
pub struct Bypass<'a> {
    pub role: &'a str,
    pub address: &'a str,
    pub sessions: BTreeSet<SessionId>,
    pub message: String,
}

impl Approvals {
    pub async fn publish_backends(
        &self,
        node: &str,
        backends: BTreeSet<Backend>,
        lasting: Duration,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        self.put(NodeBackends {
            node: node.to_owned(),
            backends,
            at: now,
            until: after(now, lasting),
        })
        .await
    }

    /// The backends of the nodes other than this one.
    pub async fn backends_elsewhere(
        &self,
        node: &str,
        now: Timestamp,
    ) -> Result<HashSet<Backend>, StoreError> {
        let nodes = self.store.records::<NodeBackends>(Search::default().at(now)).await?;
        Ok(nodes.into_iter().filter(|other| other.node != node).flat_map(|n| n.backends).collect())
    }

    pub async fn note_agent_role(&self, role: &str, now: Timestamp) -> Result<(), StoreError> {
        self.put(AgentRole {
            role: role.to_owned(),
            at: now,
            until: after(now, AGENT_ROLE_LIFETIME),
        })
        .await
    }

    pub async fn agent_roles(&self, now: Timestamp) -> Result<Vec<String>, StoreError> {
        let roles = self.store.records::<AgentRole>(Search::default().at(now)).await?;
        Ok(roles.into_iter().map(|noted| noted.role).collect())
    }

    /// Raises an alert, unless one is still open or an earlier one covered all of these sessions.
    /// Returns whether it did. If several nodes race, exactly one raises it.
    pub async fn report_bypass(
        &self,
        agent: &Agent,
        Bypass { role, address, sessions, message }: &Bypass<'_>,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        let within = Search::within(&agent.workspace);
        let earlier = self.store.search::<BypassRecord>(within.clone().agent(role).key(address));
        let (mut earlier, mut batch, mut open) = (earlier.await?.pop(), Batch::default(), None);
        if let Some(Stored { record, .. }) = &earlier {
            if sessions.is_subset(&record.sessions) {
                return Ok(false);
            }
            let search = within.key(record.alert.as_str());
            let alert = self.store.records::<Alert>(search).await?.pop();
            open = alert.filter(|alert| alert.acknowledged_at.is_none()).map(|alert| alert.id);
        }
        let is_new = open.is_none();
        let sighting = BypassRecord {
            workspace: agent.workspace.clone(),
            role: (*role).to_owned(),
            address: (*address).to_owned(),
            alert: open
                .map_or_else(|| alert::raise(&mut batch, "bypass", agent, message, now), Ok)?,
            sessions: sessions.clone(),
            at: now,
        };
        let stored = earlier.get_or_insert_with(|| Stored::new(sighting.clone()));
        stored.record = sighting;
        batch.documents.push(stored.document()?);
        Ok(self.store.save(batch).await? && is_new)
    }

    /// Stores a record. Losing a race is fine, as the other node stored an equivalent one.
    async fn put(&self, record: impl Record) -> Result<(), StoreError> {
        let documents = vec![self.store.replacement(record).await?];
        self.store.save(Batch { documents, ..Batch::default() }).await.map(drop)
    }
}
