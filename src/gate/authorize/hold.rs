//! Matches a held message with its approval, or files a request for one.

use std::collections::HashSet;

use jiff::Timestamp;

use super::limits::{AllowedTables, RowLimits};
use crate::approval::Filed;
use crate::gate::assess::impact;
use crate::gate::assess::inspect::SessionOptions;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::assess::what_to_save::WhatToSave;
use crate::gate::caller::Caller;
use crate::gate::connection::Stop;
use crate::gate::fast_path::moves_transaction;
use crate::gate::refusal::{Invalid, Refusal};
use crate::policy::Policy;
use crate::recovery::{Coverage, RecoveryError};
use crate::risk::{Atomicity, Reached, Totals};
use crate::store::{Approval, Execution, Request, SnapshotId, Status, TableImpact};
use crate::upstream::{Bound, ServerIdentity, Session, SessionError};

/// More presented tokens than this are not looked up.
const MAX_TOKENS: usize = 1000;

/// Where a held message stands.
pub enum ApprovalMatch {
    /// Approved, and the agent presented the token.
    Presented(Approval),
    /// Approved, but sent without the token.
    Approved(Approval),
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
                    Self::Presented(approval)
                } else {
                    Self::Approved(approval)
                });
            }
            Status::Approved | Status::Expired => {
                invalid(Invalid::Expired, "the request or its approval has expired")
            }
        }))
    }
}

pub struct Hold<'a> {
    pub caller: &'a Caller,
    pub policy: &'a Policy,
    pub assessed: &'a AssessedMessage<'a>,
    pub bound: &'a Bound,
    /// The relations that the open transaction made.
    pub created: &'a HashSet<u32>,
}

/// How a message has come to mean more than its request shows.
pub enum Growth {
    /// A name in it means something else.
    Void(String),
    Exceeds(String),
}

impl Hold<'_> {
    /// What the store already says about the message, if anything.
    pub async fn look_up(
        &self,
        session: &mut dyn Session,
        options: &SessionOptions,
    ) -> Result<Option<ApprovalMatch>, Stop> {
        let Caller { gate, agent, database, .. } = self.caller;
        let fingerprint = self.assessed.fingerprint(self.caller);
        let server = self.caller.identity();
        let standing = gate
            .approvals
            .standing(agent, server, database, &fingerprint, Timestamp::now())
            .await?;
        // A denial also stops a token that a rollback has freed since.
        let denied = standing.as_ref().is_some_and(|approval| approval.status == Status::Denied);
        let presented = if denied { None } else { self.presented(options, &fingerprint).await? };
        let by_token = presented.is_some();
        let Some(approval) = presented.or(standing) else { return Ok(None) };
        let usable = matches!(approval.status, Status::Pending | Status::Approved)
            && approval.execution == Execution::Unused
            // An edit is compared with its request just before it runs.
            && approval.original.is_none();
        let mut growth = self.growth(&approval).filter(|_| usable);
        // A client that waits for decisions is asked about anew, and is spared the PH006.
        if growth.is_none() && usable && !by_token && approval.status == Status::Approved {
            growth = self.other_rows(session, &approval).await?;
        }
        let Some(growth) = growth else {
            return ApprovalMatch::of(approval, self.assessed, by_token).map(Some);
        };
        let (Growth::Void(change) | Growth::Exceeds(change)) = &growth;
        gate.approvals.withdraw(&approval.id, change, Timestamp::now()).await?;
        match growth {
            _ if !by_token => Ok(None),
            Growth::Void(change) => Err(void(&change, &approval).into()),
            Growth::Exceeds(change) => Err(self
                .exceeded(session, format!("{} was not run: {change}", self.assessed.summary()))
                .await),
        }
    }

    /// Refuses with a new request, if one can be made.
    pub async fn exceeded(&self, session: &mut dyn Session, message: String) -> Stop {
        let filed = match self.assessed.block_reason() {
            Some(reason) => Err(Refusal::blocked(reason).into()),
            None => self.file(session).await,
        };
        match filed {
            Ok(next) => Refusal::exceeded(message, Some(&next)).into(),
            Err(Stop::Refused(why)) => Refusal::exceeded(
                format!("{message}. There is no new request: {}", why.message),
                None,
            )
            .into(),
            Err(stop) => stop,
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
        // A SET outlives the statement that it was for. Once it has served,
        // the next held statement is a new request and not a misuse.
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
            // Another agent's token reads as no token at all.
            None => Refusal::invalid(Invalid::Unknown, "this agent has no request with that token"),
        }))
    }

    pub fn growth(&self, approval: &Approval) -> Option<Growth> {
        let Request { impact, risk_level, .. } = &approval.request;
        let allowed = AllowedTables::of(impact);
        let is_old = |table: &&Reached| !self.created.contains(&table.oid);
        let mut named =
            self.assessed.steps.iter().flat_map(AssessedStatement::own_tables).filter(is_old);
        if let Some(table) = named.find(|table| !allowed.lists(table)) {
            return Some(Growth::Void(format!(
                "{} is not the table that was shown",
                table.display_name()
            )));
        }
        let level = self.assessed.level();
        if let Err(excess) = allowed.check(self.assessed.tables().filter(is_old)) {
            return Some(Growth::Exceeds(excess.to_string()));
        }
        // A pending request keeps its IDs while its table grows.
        if approval.status != Status::Pending {
            let (limits, mut totals) = (RowLimits::of(approval, self.policy), Totals::default());
            for (index, step) in self.assessed.steps.iter().enumerate() {
                let Some(facts) = &step.assessment.facts else { continue };
                let tables = || step.assessment.permanent_tables().filter(is_old);
                totals.add(tables());
                let position = self.assessed.position(index);
                if let Err(excess) = limits.check_counts(position, facts, tables(), &totals) {
                    return Some(Growth::Exceeds(excess.to_string()));
                }
            }
        }
        if self.assessed.code_digest() != impact.code_digest {
            Some(Growth::Void("a function, trigger or rule that it runs has changed".into()))
        } else if self.assessed.is_unbounded() && !impact.unbounded {
            Some(Growth::Exceeds("pghold can no longer tell all that it changes".into()))
        } else {
            (level > *risk_level)
                .then(|| Growth::Exceeds(format!("it is now {level}, and was {risk_level}")))
        }
    }

    /// Whether its filters now select other rows than those that were approved.
    async fn other_rows(
        &self,
        session: &mut dyn Session,
        approval: &Approval,
    ) -> Result<Option<Growth>, Stop> {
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
            Some(Growth::Exceeds(excess.to_string()))
        }))
    }

    /// The request, with all that an operator is shown. With `preview` its snapshot is taken now.
    pub async fn describe(
        &self,
        session: &mut dyn Session,
        preview: bool,
    ) -> Result<Request, Stop> {
        let mut request = self.assessed.request(self.caller);
        let sampled = self.policy.impact_analysis_enabled.then_some(self.bound);
        let parts = impact::in_detail(session, self.assessed, sampled).await?;
        request.impact = impact::joined(self.assessed, parts);
        request.snapshot_later = !preview;
        self.provide_for_undo(session, request).await
    }

    /// Gives a request its snapshot ID and says whether it is recoverable, or refuses it.
    pub async fn provide_for_undo(
        &self,
        session: &mut dyn Session,
        mut request: Request,
    ) -> Result<Request, Stop> {
        let id = SnapshotId::random()?;
        let needed = self.assessed.needs_snapshot();
        let may_go_without = !needed || !self.policy.block_unrecoverable_operations;
        match self.capture(session, &id, &mut request).await {
            Ok(saves) => request.snapshot_id = saves.then_some(id),
            Err(RecoveryError::Unsupported(cause)) if may_go_without => {
                request.reasons.push(format!("cannot be undone: {cause}"));
            }
            Err(error) => return Err(unrecoverable(self.assessed, error)),
        }
        Ok(request)
    }

    /// Takes the snapshot, if one is needed, and stores the request.
    pub async fn file(&self, session: &mut dyn Session) -> Result<Approval, Stop> {
        let Caller { gate, agent, .. } = self.caller;
        if !gate.approvals.has_room(agent, Timestamp::now()).await? {
            return Err(self.too_many());
        }
        let request = self.describe(session, self.assessed.needs_snapshot()).await?;
        let snapshot = request.preview().cloned();
        let filed = gate.approvals.file(request, Timestamp::now()).await;
        // After an error the request may have been stored. If not, its snapshot goes as a stray.
        if matches!(filed, Ok(Filed::Existing(_) | Filed::TooMany)) {
            gate.discard(snapshot.as_ref()).await;
        }
        match filed? {
            Filed::New(approval) | Filed::Existing(approval) => Ok(approval),
            Filed::TooMany => Err(self.too_many()),
        }
    }

    /// Takes the preview; or, where none is called for, checks that the message
    /// could be saved when it runs. Gives whether there is anything to save.
    async fn capture(
        &self,
        session: &mut dyn Session,
        id: &SnapshotId,
        request: &mut Request,
    ) -> Result<bool, RecoveryError> {
        if !self.policy.require_recovery_for_critical {
            return Ok(false);
        }
        check_recordable(self.assessed)?;
        let saved = || self.assessed.steps.iter().filter(|step| step.is_saved());
        let mut savings = Vec::new();
        for step in saved() {
            let bound = Some(self.bound);
            savings
                .push(WhatToSave::of(session, self.policy, step, &step.assessment, bound).await?);
        }
        let subjects: Vec<_> = savings
            .iter()
            .zip(saved())
            .map(|(saving, step)| saving.subject(&step.assessment))
            .collect();
        let recovery = self.caller.recovery();
        let Coverage { saves, gaps, counts, cautions } = match request.snapshot_later {
            true => recovery.assess(session, &subjects).await?,
            false => recovery.capture(session, id, &subjects).await?,
        };
        impact::count_whole_tables(&mut request.impact, self.assessed, &counts);
        let saves = saves || !request.snapshot_later || self.assessed.needs_snapshot();
        request.impact.recoverable = saves && gaps.is_empty() && self.assessed.is_all_saved();
        if saves {
            request.reasons.extend(gaps.into_iter().chain(cautions));
        }
        Ok(saves)
    }

    fn too_many(&self) -> Stop {
        let message = format!(
            "this agent already has {} pending requests (max_pending_per_agent)",
            self.policy.max_pending_per_agent
        );
        Refusal::unable(message, "Wait until an operator has decided some, then send it again.")
            .into()
    }
}

/// A snapshot is brought up to date inside the statements' transaction, and is
/// undone whole, so they must commit or roll back together.
pub fn check_recordable(assessed: &AssessedMessage<'_>) -> Result<(), RecoveryError> {
    let outside =
        |step: &AssessedStatement<'_>| step.assessment.atomicity == Atomicity::OutsideTransaction;
    if assessed.steps.iter().any(|step| step.needs_snapshot() && outside(step)) {
        return Err(RecoveryError::Unsupported("it cannot run in a transaction".into()));
    }
    let first = assessed.steps.iter().position(AssessedStatement::is_saved).unwrap_or(0);
    let last = assessed.steps.iter().rposition(AssessedStatement::is_saved).unwrap_or(0);
    if assessed
        .steps
        .iter()
        .take(last)
        .skip(first)
        .any(|step| moves_transaction(&step.statement.control))
    {
        let cause = "there is transaction control between its writes; send them one at a time";
        return Err(RecoveryError::Unsupported(cause.into()));
    }
    Ok(())
}

pub fn void(change: &str, approval: &Approval) -> Refusal {
    Refusal::invalid(Invalid::Void, format!("the approval is void: {change}")).about(approval)
}

pub fn unrecoverable(assessed: &AssessedMessage<'_>, error: RecoveryError) -> Stop {
    match error {
        // A cancel request or statement_timeout is the client's own doing.
        RecoveryError::Session(SessionError::Server { code, message }) if code == "57014" => {
            Stop::postgres(&code, message)
        }
        RecoveryError::Storage(cause) => {
            tracing::error!(%cause, "snapshot storage failed");
            Refusal::unrecoverable(
                &assessed.summary(),
                "pghold's snapshot storage failed; its log has the cause",
            )
            .into()
        }
        error => Refusal::unrecoverable(&assessed.summary(), error).into(),
    }
}
