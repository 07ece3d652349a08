//! Finds the request or the approval that a held message already has, and checks that it still fits.

use std::collections::HashSet;

use jiff::Timestamp;

use super::row_limits::RowLimits;
use super::snapshot_and_hold::Hold;
use crate::gate::allowed_tables::AllowedTables;
use crate::gate::assess::impact;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::session_state::SessionOptions;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::caller::Caller;
use crate::gate::connection::Stop;
use crate::gate::refusal::{Invalid, Refusal};
use crate::risk::{Reached, Totals};
use crate::store::{Approval, Execution, Request, Status, TableImpact};
use crate::upstream::{ServerIdentity, Session};

/// More presented tokens than this are not looked up.
const MAX_TOKENS: usize = 1000;

pub enum ApprovalMatch {
    /// Approved, and the agent presented the token or has a grant.
    Ready(Approval),
    /// Approved, but sent without the token.
    WithoutToken(Approval),
    Pending(Approval),
}

impl ApprovalMatch {
    /// A refusal, unless the approval is pending or can be used.
    pub fn of(
        approval: Approval,
        assessed: &AssessedMessage<'_>,
        by_token: bool,
    ) -> Result<Self, Stop> {
        let invalid = |cause, message: &str| Refusal::invalid(cause, message).about(&approval);
        Err(Stop::from(match approval.status {
            _ if approval.execution != Execution::Unused => Refusal::spent(&approval),
            Status::Pending => return Ok(Self::Pending(approval)),
            Status::Denied if approval.lifted_at.is_some() => {
                invalid(Invalid::Lifted, "its denial was lifted")
            }
            Status::Denied => Refusal::denied(&assessed.summary(), &approval),
            Status::Cancelled => invalid(Invalid::Withdrawn, "the request was withdrawn"),
            Status::Approved if approval.expires_at > Timestamp::now() => {
                return Ok(if by_token {
                    Self::Ready(approval)
                } else {
                    Self::WithoutToken(approval)
                });
            }
            Status::Approved | Status::Expired => {
                invalid(Invalid::Expired, "the request or its approval has expired")
            }
        }))
    }
}

/// How a message now differs from what its request shows.
pub enum Mismatch {
    /// A name in it means something else.
    Void(String),
    /// It would change more.
    Exceeds(String),
}

impl Hold<'_> {
    /// `None` if the message has no request. One that no longer fits is withdrawn.
    pub async fn find_approval(
        &self,
        session: &mut dyn Session,
        options: &SessionOptions,
    ) -> Result<Option<ApprovalMatch>, Stop> {
        let Caller { gate, agent, database, .. } = self.caller;
        let fingerprint = self.assessed.fingerprint(self.caller);
        let server = self.caller.identity();
        let found = gate
            .approvals
            .standing(agent, server, database, &fingerprint, Timestamp::now())
            .await?;
        // A denial also stops a token that a rollback has freed since.
        let denied = found.as_ref().is_some_and(|approval| approval.status == Status::Denied);
        let presented = if denied { None } else { self.presented(options, &fingerprint).await? };
        let by_token = presented.is_some();
        let Some(approval) = presented.or(found) else { return Ok(None) };
        let usable = matches!(approval.status, Status::Pending | Status::Approved)
            && approval.execution == Execution::Unused
            // An edit is compared with its request just before it runs.
            && approval.original.is_none();
        let mut mismatch = self.mismatch(&approval).filter(|_| usable);
        // A client in wait mode cannot handle PH006, so its rows are compared before it runs too.
        if mismatch.is_none() && usable && !by_token && approval.status == Status::Approved {
            mismatch = self.other_rows(session, &approval).await?;
        }
        let Some(mismatch) = mismatch else {
            return ApprovalMatch::of(approval, self.assessed, by_token).map(Some);
        };
        let (Mismatch::Void(change) | Mismatch::Exceeds(change)) = &mismatch;
        gate.approvals.withdraw(&approval.id, change, Timestamp::now()).await?;
        match mismatch {
            _ if !by_token => Ok(None),
            Mismatch::Void(change) => Err(Refusal::void(&change, &approval).into()),
            Mismatch::Exceeds(change) => Err(self
                .refuse_and_file(
                    session,
                    format!("{} was not run: {change}", self.assessed.summary()),
                )
                .await),
        }
    }

    /// The approval of the presented token that is for this message.
    async fn presented(
        &self,
        options: &SessionOptions,
        fingerprint: &str,
    ) -> Result<Option<Approval>, Stop> {
        let Caller { gate, agent, database, .. } = self.caller;
        let in_comment = &self.assessed.script.comment_tokens;
        let tokens = if in_comment.is_empty() { &options.tokens } else { in_comment };
        let mut own = Vec::new();
        for token in tokens.iter().take(MAX_TOKENS) {
            let approval = gate.approvals.by_token(token, Timestamp::now()).await?;
            own.extend(approval.filter(|a| a.request.agent() == *agent && !a.automatic));
        }
        let matching = own
            .iter()
            .filter(|a| a.request.fingerprint == fingerprint && a.request.database == *database)
            .filter(|a| ServerIdentity::agree(a.request.identity.as_ref(), self.caller.identity()));
        // A statement that runs twice in a transaction has two tokens.
        let best = matching.max_by_key(|a| {
            (a.execution == Execution::Unused, a.status == Status::Approved, a.created_at)
        });
        if best.is_some() || tokens.is_empty() {
            return Ok(best.cloned());
        }
        // `SET pghold.token` stays in force after its statement has run. The next held
        // statement is then a new request, and not a wrong use of that token.
        if in_comment.is_empty() && own.iter().any(|a| a.execution != Execution::Unused) {
            return Ok(None);
        }
        Err(Stop::from(match own.first() {
            // After a DROP, the same text no longer names the same table.
            Some(used) if used.execution != Execution::Unused => Refusal::spent(used),
            Some(other) => Refusal::invalid(
                Invalid::Mismatch,
                "this token is for another statement, other values, other tables or another database",
            )
            .about(other),
            // Another agent's token gets the same answer as an unknown one.
            None => Refusal::invalid(Invalid::Unknown, "this agent has no request with that token"),
        }))
    }

    pub fn mismatch(&self, approval: &Approval) -> Option<Mismatch> {
        let Request { impact, risk_level, .. } = &approval.request;
        let allowed = AllowedTables::of(impact);
        let is_old = |table: &&Reached| !self.created.contains(&table.oid);
        let mut named =
            self.assessed.statements.iter().flat_map(AssessedStatement::own_tables).filter(is_old);
        if let Some(table) = named.find(|table| !allowed.lists(table)) {
            return Some(Mismatch::Void(format!(
                "{} is not the table that was shown",
                table.display_name()
            )));
        }
        let level = self.assessed.level();
        if let Err(excess) = allowed.check(self.assessed.tables().filter(is_old)) {
            return Some(Mismatch::Exceeds(excess.to_string()));
        }
        // A pending request keeps its IDs while its table grows.
        if approval.status != Status::Pending {
            let (limits, mut totals) = (RowLimits::of(approval, self.policy), Totals::default());
            for (index, statement) in self.assessed.statements.iter().enumerate() {
                let Some(facts) = &statement.assessment.facts else { continue };
                let tables = || statement.assessment.permanent_tables().filter(is_old);
                totals.add(tables());
                let position = self.assessed.position(index);
                if let Err(excess) = limits.check_counts(position, facts, tables(), &totals) {
                    return Some(Mismatch::Exceeds(excess.to_string()));
                }
            }
        }
        if self.assessed.code_digest() != impact.code_digest {
            Some(Mismatch::Void("a function, trigger or rule that it runs has changed".into()))
        } else if self.assessed.is_unbounded() && !impact.unbounded {
            Some(Mismatch::Exceeds("pghold can no longer tell all that it changes".into()))
        } else {
            (level > *risk_level)
                .then(|| Mismatch::Exceeds(format!("it is now {level}, and was {risk_level}")))
        }
    }

    /// Whether its filters now select other rows than those that were approved.
    async fn other_rows(
        &self,
        session: &mut dyn Session,
        approval: &Approval,
    ) -> Result<Option<Mismatch>, Stop> {
        let limits = RowLimits::of(approval, self.policy);
        if !limits.names_rows() {
            return Ok(None);
        }
        let parts = impact::in_detail(session, self.assessed, Some(self.bound)).await?;
        Ok(parts.iter().enumerate().find_map(|(index, now)| {
            let others = |shown: &TableImpact| {
                let same = |t: &&TableImpact| (t.oid, t.effect) == (shown.oid, shown.effect);
                let shown: HashSet<_> = shown.row_keys.iter().flatten().collect();
                let now = now.tables.iter().filter(same).flat_map(|t| t.row_keys.iter().flatten());
                now.filter(|key| !shown.contains(key)).count() as u64
            };
            let excess = limits.check_rows(self.assessed.position(index), others).err()?;
            Some(Mismatch::Exceeds(excess.to_string()))
        }))
    }
}
