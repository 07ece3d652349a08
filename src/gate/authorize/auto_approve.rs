//! Lets a held message run unasked, if a grant or auto-tuning covers it.

use jiff::Timestamp;

use super::find_approval::ApprovalMatch;
use super::snapshot_and_hold::Hold;
use crate::approval::AutoApproval;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::connection::Stop;
use crate::store::{Approval, ApprovalId, Request};
use crate::upstream::Session;

impl Hold<'_> {
    /// Files a message that has no request: as approved if it is covered, else as pending.
    pub async fn auto_approve_or_file(
        &self,
        session: &mut dyn Session,
    ) -> Result<ApprovalMatch, Stop> {
        let approvals = &self.caller.gate.approvals;
        let request = Request { snapshot_later: true, ..self.assessed.request(self.caller) };
        let mut auto_approvals = self.grants(&request, None).await?;
        if self.is_tunable() {
            auto_approvals.extend(approvals.tuned_for(&request, Timestamp::now()).await?);
        }
        if !auto_approvals.is_empty() {
            let request = self.prepare_undo(session, request).await?;
            if let Some(auto_approval) =
                auto_approvals.iter().find(|auto_approval| self.accepts(auto_approval, &request))
            {
                let filed = approvals.file_allowed(request, Some(auto_approval), Timestamp::now());
                return Ok(ApprovalMatch::Ready(filed.await?));
            }
        }
        ApprovalMatch::of(self.file(session).await?, self.assessed, false)
    }

    /// Under a grant, a request need not be waited for and a token need not be presented.
    pub async fn apply_grants(&self, found: ApprovalMatch) -> Result<ApprovalMatch, Stop> {
        let grants =
            async |approval: &Approval| self.grants(&approval.request, Some(&approval.id)).await;
        Ok(match found {
            ApprovalMatch::WithoutToken(approval) if !grants(&approval).await?.is_empty() => {
                ApprovalMatch::Ready(approval)
            }
            ApprovalMatch::Pending(approval) => {
                let grants = grants(&approval).await?;
                let Some(grant) =
                    grants.iter().find(|grant| self.accepts(grant, &approval.request))
                else {
                    return Ok(ApprovalMatch::Pending(approval));
                };
                let approvals = &self.caller.gate.approvals;
                let approved = approvals.approve_by(&approval.id, grant, Timestamp::now()).await?;
                approved.map_or(ApprovalMatch::Pending(approval), ApprovalMatch::Ready)
            }
            other => other,
        })
    }

    async fn grants(
        &self,
        request: &Request,
        filed_as: Option<&ApprovalId>,
    ) -> Result<Vec<AutoApproval>, Stop> {
        let (approvals, connection) = (&self.caller.gate.approvals, self.caller.connection.get());
        Ok(approvals.grants_for(request, filed_as, connection, Timestamp::now()).await?)
    }

    fn accepts(&self, auto_approval: &AutoApproval, request: &Request) -> bool {
        request.impact.recoverable
            || auto_approval.covers_unrecoverable(self.assessed.needs_snapshot())
    }

    /// Auto-tuning covers a message with one kind of operation, and never one that a rule holds.
    fn is_tunable(&self) -> bool {
        let (agent, database) = (&self.caller.agent.id, &self.caller.database);
        let operation = self.assessed.operation();
        let alike = |statement: &AssessedStatement<'_>| {
            let mut nested = statement.assessment.operations.iter();
            statement.assessment.operation == operation
                && nested
                    .all(|(other, level)| *other == operation || *level < self.assessed.level())
                && !self.policy.rule_requires_approval(agent, database, &statement.assessment)
        };
        self.policy.auto_tuning
            && self
                .assessed
                .statements
                .iter()
                .filter(|statement| !statement.is_allowed_outright())
                .all(alike)
    }
}
