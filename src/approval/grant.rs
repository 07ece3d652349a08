//! Grants: which held statements run without an operator being asked again.
//!
//! A grant stands in for the operator and for nothing else. Blocks, denials,
//! snapshots and the check of a statement's real effect all still apply.

use std::time::Duration;

use jiff::Timestamp;

use super::transition::{Event, Transition};
use super::{Agent, Approvals, after};
use crate::risk::RiskLevel;
use crate::store::{
    Approval, ApprovalId, Batch, ConnectionId, Extent, Grant, GrantId, Record, Request, Search,
    Status, StoreError, Stored,
};
use crate::upstream::ServerIdentity;

/// The end of a connection's grant, should a pool keep it open or a crash hide its close.
const LONGEST_CONNECTION: Duration = Duration::from_secs(24 * 3600);

/// What lets a held statement run unasked.
pub enum AutoApproval {
    Grant(Box<Grant>),
    /// Operators have approved this many like it in a row.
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

    /// Whether it covers a statement that cannot be undone, of which no operator would be told.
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

/// The most that every approver of a request asked to grant.
pub(super) fn agreed(approval: &Approval, now: Timestamp) -> Result<Option<Grant>, StoreError> {
    let wishes = approval.endorsements.iter().map(|endorsement| endorsement.grant);
    let Some(extent) = wishes.reduce(|a, b| a?.common(b?)).flatten() else { return Ok(None) };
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
            // Unless the request runs, and ties it to a connection.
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

    /// The grants that reach a request made on this connection, the widest first.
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

    /// Approves a request that was pending before its grant was made. `None` if it no longer is.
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
            Transition::Made(approval) => Some(approval),
            Transition::Declined(_) => None,
        })
    }

    /// Ties the grant that was made with this approval to the connection that
    /// runs it, if it is for a connection and has none yet.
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
            grant.expires_at = Some(after(now, LONGEST_CONNECTION));
            // Only a revocation can get in first, and then it should win.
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

    /// `None` if the workspace has no such grant. One that has ended is left as it is.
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

    /// What to store to end the grant that was made with this approval; nothing if none is in force.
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

    /// `grant_id` may instead name a grant that covered it.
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
