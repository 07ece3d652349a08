//! Grants, which let held statements run without asking an operator again.
//!
//! A grant replaces only the operator's approval. Blocks, denials, snapshots and the check of a
//! statement's real effect all still apply.

use std::time::Duration;

use jiff::Timestamp;

use super::approvals::Approvals;
use super::time::after;
use super::transition::{Event, Transition};
use crate::risk::RiskLevel;
use crate::store::{
    Agent, Approval, ApprovalId, Batch, ConnectionId, Extent, Grant, GrantId, Record, Request,
    Search, Status, StoreError, Stored,
};
use crate::upstream::ServerIdentity;

/// A connection's grant expires after this, in case a pool keeps the connection open or a crash
/// means that its close is never seen.
const MAX_CONNECTION_GRANT: Duration = Duration::from_secs(24 * 3600);

/// Why a held statement may run without asking an operator.
pub enum AutoApproval {
    Grant(Box<Grant>),
    /// Auto-tuning: operators approved this many similar requests in a row.
    Tuning(usize),
}

impl AutoApproval {
    pub fn grant(&self) -> Option<&Grant> {
        match self {
            Self::Grant(grant) => Some(grant),
            Self::Tuning(_) => None,
        }
    }

    pub fn up_to(&self) -> RiskLevel {
        self.grant().map_or(RiskLevel::High, Grant::up_to)
    }

    /// Whether it covers a statement that cannot be undone. No operator would see that warning.
    pub fn covers_unrecoverable(&self, needs_snapshot: bool) -> bool {
        match self.grant() {
            Some(grant) if grant.extent == Extent::Statement => !grant.recoverable,
            Some(_) => !needs_snapshot,
            None => false,
        }
    }

    pub(super) fn note(&self) -> String {
        match self {
            Self::Grant(grant) => format!("covered by {}", grant.id),
            Self::Tuning(count) => format!("auto-tuning: the last {count} like it were approved"),
        }
    }
}

/// The widest grant that all of a request's approvers asked for, if any.
pub(super) fn agreed_grant(
    approval: &Approval,
    now: Timestamp,
) -> Result<Option<Grant>, StoreError> {
    let requested = approval.endorsements.iter().map(|endorsement| endorsement.grant);
    let Some(extent) = requested.reduce(|a, b| a?.common(b?)).flatten() else { return Ok(None) };
    let request = approval.request.clone();
    Ok(Some(Grant {
        id: GrantId::random()?,
        extent,
        workspace: request.workspace,
        agent_id: request.agent_id,
        server: request.server,
        identity: request.identity,
        database: request.database,
        approval_id: approval.id.clone(),
        sql: super::audit::clip(&request.sql, super::audit::MAX_SQL_BYTES).to_owned(),
        operation: request.operation,
        shape: request.shape,
        risk_level: request.risk_level,
        recoverable: request.impact.recoverable,
        connection: None,
        created_by: approval.endorsements.iter().map(|by| by.name.clone()).collect(),
        created_at: now,
        expires_at: match extent {
            Extent::Statement => None,
            // Extended when the statement runs and the grant is tied to its connection.
            Extent::Connection { .. } => Some(approval.expires_at),
            Extent::Time { minutes, .. } => {
                Some(after(now, Duration::from_secs(60 * u64::from(minutes))))
            }
        },
        revoked_by: None,
        revoked_at: None,
    }))
}

impl Approvals {
    /// Newest first.
    pub async fn grants(&self, search: Search) -> Result<Vec<Grant>, StoreError> {
        self.store.records(search).await
    }

    /// The grants that cover a request made on this connection, highest risk limit first.
    /// `filed_as` is the request's approval, if it has one.
    pub async fn grants_for(
        &self,
        request: &Request,
        filed_as: Option<&ApprovalId>,
        connection: Option<&ConnectionId>,
        now: Timestamp,
    ) -> Result<Vec<AutoApproval>, StoreError> {
        let approvers = 1 + usize::from(self.policy.load().needs_two_approvers(request.risk_level));
        let reaches = |grant: &Grant| {
            let in_scope = match grant.extent {
                Extent::Statement => grant.shape == request.shape,
                Extent::Connection { .. } => match &grant.connection {
                    Some(tied) => Some(tied) == connection,
                    None => Some(&grant.approval_id) == filed_as,
                },
                Extent::Time { .. } => true,
            };
            in_scope
                && (&grant.server, &grant.database) == (&request.server, &request.database)
                && ServerIdentity::agree(grant.identity.as_ref(), request.identity.as_ref())
                && request.risk_level <= grant.up_to()
                && grant.created_by.len() >= approvers
        };
        let in_force = Search::within(&request.workspace).agent(&request.agent_id).at(now);
        let mut grants = self.grants(in_force).await?;
        grants.retain(reaches);
        grants.sort_by_key(|grant| std::cmp::Reverse(grant.up_to()));
        Ok(grants.into_iter().map(|grant| AutoApproval::Grant(grant.into())).collect())
    }

    /// Approves a request that was already pending when its grant was made. Returns `None` if it is
    /// no longer pending, or was edited.
    pub async fn approve_by(
        &self,
        id: &ApprovalId,
        auto_approval: &AutoApproval,
        now: Timestamp,
    ) -> Result<Option<Approval>, StoreError> {
        let (note, token_ends) = (auto_approval.note(), self.deadline(now));
        let approved = self.transition(id, now, |approval| {
            if approval.status != Status::Pending || approval.original.is_some() {
                return None;
            }
            (approval.status, approval.expires_at) = (Status::Approved, token_ends);
            (approval.decided_at, approval.note) = (Some(now), Some(note.clone()));
            approval.grant_id = auto_approval.grant().map(|grant| grant.id.clone());
            Some(Event::new("approval.granted", "approved").note(Some(&note)))
        });
        Ok(match approved.await? {
            Transition::Applied(approval) => Some(approval),
            Transition::NotApplicable(_) => None,
        })
    }

    /// If this approval created a per-connection grant that has no connection yet, ties the grant
    /// to the connection that is running the statement.
    pub async fn tie_grant(
        &self,
        approval: &Approval,
        connection: impl FnOnce() -> Result<ConnectionId, StoreError>,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let Some(mut stored) = self.grant_made_with(approval, now).await? else { return Ok(()) };
        let grant = &mut stored.record;
        if matches!(grant.extent, Extent::Connection { .. }) && grant.connection.is_none() {
            grant.connection = Some(connection()?);
            grant.expires_at = Some(after(now, MAX_CONNECTION_GRANT));
            // This save can lose a race only to a revocation, which should win.
            self.store
                .save(Batch { documents: vec![stored.document()?], ..Batch::default() })
                .await?;
        }
        Ok(())
    }

    /// Ends the grants of a connection that has closed.
    pub async fn end_grants(
        &self,
        agent: &Agent,
        connection: &ConnectionId,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let in_force = Search::within(&agent.workspace).agent(&agent.id).at(now);
        for mut stored in self.store.search::<Grant>(in_force).await? {
            if stored.record.connection.as_ref() == Some(connection) {
                stored.record.expires_at = Some(now);
                let documents = vec![stored.document()?];
                self.store.save(Batch { documents, ..Batch::default() }).await?;
            }
        }
        Ok(())
    }

    /// Revokes a grant, unless it has already ended. Returns `None` if the workspace has no such
    /// grant.
    pub async fn revoke(
        &self,
        workspace: &str,
        id: &str,
        by: &str,
        now: Timestamp,
    ) -> Result<Option<Grant>, StoreError> {
        loop {
            let found = self.store.search::<Grant>(Search::within(workspace).key(id)).await?.pop();
            let Some(mut stored) = found else { return Ok(None) };
            if stored.record.ends_at() <= now {
                return Ok(Some(stored.record));
            }
            if self.store.save(revocation(&mut stored, by, now)?).await? {
                return Ok(Some(stored.record));
            }
        }
    }

    /// A batch that revokes the grant created with this approval. It is empty if none is in force.
    pub(super) async fn revocation_with(
        &self,
        approval: &Approval,
        by: &str,
        now: Timestamp,
    ) -> Result<Batch, StoreError> {
        match self.grant_made_with(approval, now).await? {
            Some(mut stored) => revocation(&mut stored, by, now),
            None => Ok(Batch::default()),
        }
    }

    /// The grant in force that was created with this approval. `grant_id` alone does not say, as it
    /// can also name an earlier grant that covered the request.
    async fn grant_made_with(
        &self,
        approval: &Approval,
        now: Timestamp,
    ) -> Result<Option<Stored<Grant>>, StoreError> {
        let Some(id) = approval.grant_id.as_ref().filter(|_| !approval.automatic) else {
            return Ok(None);
        };
        let Request { workspace, agent_id, .. } = &approval.request;
        let search = Search::within(workspace).agent(agent_id).key(id.as_str()).at(now);
        let found = self.store.search::<Grant>(search).await?.pop();
        Ok(found.filter(|stored| stored.record.approval_id == approval.id))
    }
}

fn revocation(stored: &mut Stored<Grant>, by: &str, now: Timestamp) -> Result<Batch, StoreError> {
    (stored.record.revoked_by, stored.record.revoked_at) = (Some(by.into()), Some(now));
    let Grant { id, workspace, agent_id, .. } = &stored.record;
    let event = Event::new("grant.revoked", "revoked").by(by).note(Some(id.as_str()));
    Ok(Batch {
        events: vec![event.about(workspace, agent_id, now)?],
        documents: vec![stored.document()?],
        ..Batch::default()
    })
}
