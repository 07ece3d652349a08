//! Alerts, which stay open until an operator acknowledges them.

use jiff::Timestamp;

use super::approvals::Approvals;
use super::transition::Event;
use crate::store::{Agent, Alert, AlertId, Batch, Search, StoreError, Stored};

/// Adds a new alert and its audit event to `batch`.
pub(super) fn raise(
    batch: &mut Batch,
    kind: &str,
    agent: &Agent,
    message: &str,
    now: Timestamp,
) -> Result<AlertId, StoreError> {
    let id = AlertId::random()?;
    let alert = Alert {
        id: id.clone(),
        kind: kind.to_owned(),
        workspace: agent.workspace.clone(),
        agent_id: agent.id.clone(),
        message: message.to_owned(),
        created_at: now,
        acknowledged_by: None,
        acknowledged_at: None,
    };
    batch.documents.push(Stored::new(alert).document()?);
    let event = Event::new("alert.raised", "open").note(Some(message));
    batch.events.push(event.about(&agent.workspace, &agent.id, now)?);
    Ok(id)
}

impl Approvals {
    /// Newest first.
    pub async fn alerts(&self, search: Search) -> Result<Vec<Alert>, StoreError> {
        self.store.records(search).await
    }

    /// Acknowledges an alert; repeating that changes nothing. Returns `None` if the workspace has
    /// no such alert.
    pub async fn acknowledge(
        &self,
        workspace: &str,
        id: &str,
        by: &str,
        now: Timestamp,
    ) -> Result<Option<Alert>, StoreError> {
        loop {
            let found = self.store.search::<Alert>(Search::within(workspace).key(id)).await?.pop();
            let Some(mut stored) = found else { return Ok(None) };
            let alert = &mut stored.record;
            if alert.acknowledged_at.is_some() {
                return Ok(Some(stored.record));
            }
            (alert.acknowledged_by, alert.acknowledged_at) = (Some(by.into()), Some(now));
            let event = Event::new("alert.acknowledged", "acknowledged").by(by).note(Some(id));
            let events = vec![event.about(workspace, &alert.agent_id, now)?];
            let batch = Batch { documents: vec![stored.document()?], events, ..Batch::default() };
            if self.store.save(batch).await? {
                return Ok(Some(stored.record));
            }
        }
    }
}
