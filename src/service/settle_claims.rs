//! Settles the claims whose outcome pghold did not see, because a connection, pghold or the store failed first.
//!
//! Postgres remembers how each transaction ended, and is asked. Until it
//! answers, the token counts as spent.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use jiff::Timestamp;

use super::undo::UndoFailure;
use crate::approval::Outcome;
use crate::gate::Gate;
use crate::recovery::TransactionStatus;
use crate::store::{Approval, ApprovalId, Execution, Request};
use crate::upstream::OwnSession;

impl Gate {
    /// Goes on to the other databases if one cannot be reached.
    pub async fn settle_in_doubt(&self) -> Result<(), UndoFailure> {
        self.live_claims.prune();
        let mut claims = self.approvals.open_claims().await?;
        claims.retain(|claim| !self.live_claims.contains(&claim.id));
        let (mut sessions, mut result) = (HashMap::new(), Ok(()));
        for Approval { id, request, .. } in &claims {
            let Request { agent_id, server, identity, database, .. } = request;
            let session = match sessions.entry((agent_id, server, identity, database)) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let connected = self.connect_for(request).await;
                    new.insert(connected.map_err(|error| result = Err(error)))
                }
            };
            let Ok(session) = session else { continue };
            match self.settled(session, id).await {
                Ok(now) => tracing::info!(%id, execution = now.execution.name(), "settled a claim"),
                Err(UndoFailure::StillOpen) => {}
                Err(error) => result = Err(UndoFailure::Failed(format!("{id}: {error}"))),
            }
        }
        result
    }

    /// An approval as it is now, after asking Postgres how an open claim ended.
    pub async fn settled(
        &self,
        session: &mut OwnSession,
        id: &ApprovalId,
    ) -> Result<Approval, UndoFailure> {
        let approval = self.approvals.get(id, Timestamp::now()).await?;
        if approval.execution != Execution::Claimed {
            return Ok(approval);
        }
        let xid = approval.xid.ok_or(UndoFailure::OutcomeUnknown)?;
        let ended = self.recovery.ending(session, xid, approval.snapshot()).await;
        let outcome =
            match ended.map_err(|e| UndoFailure::Failed(format!("transaction {xid}: {e}")))? {
                Some(TransactionStatus::Committed) => Outcome::Committed,
                Some(TransactionStatus::Aborted) => Outcome::RolledBack,
                Some(TransactionStatus::Open) => return Err(UndoFailure::StillOpen),
                None => return Err(UndoFailure::OutcomeUnknown),
            };
        Ok(self.approvals.settle_observed(&approval, outcome, Timestamp::now()).await?)
    }
}
