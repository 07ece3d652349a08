//! Holds a message: takes its snapshot, and files a request that shows an operator its effect.

use std::collections::HashSet;

use jiff::Timestamp;

use crate::approval::Filed;
use crate::gate::assess::impact;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::assess::what_to_save::WhatToSave;
use crate::gate::caller::Caller;
use crate::gate::connection::Stop;
use crate::gate::refusal::Refusal;
use crate::gate::session_statements::is_transaction_control;
use crate::policy::Policy;
use crate::recovery::{Coverage, RecoveryError};
use crate::risk::Atomicity;
use crate::store::{Approval, Request, SnapshotId};
use crate::upstream::{Bound, Session, SessionError};

pub struct Hold<'a> {
    pub caller: &'a Caller,
    pub policy: &'a Policy,
    pub assessed: &'a AssessedMessage<'a>,
    pub bound: &'a Bound,
    /// The relations that the open transaction made.
    pub created: &'a HashSet<u32>,
}

impl Hold<'_> {
    /// The PH006 refusal, with a new request if one can be filed.
    pub async fn refuse_and_file(&self, session: &mut dyn Session, message: String) -> Stop {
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
        self.prepare_undo(session, request).await
    }

    /// Gives a request its snapshot ID and says whether it is recoverable, or refuses it.
    pub async fn prepare_undo(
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

    /// Files a message that policy allows as approved, so that its snapshot can be undone.
    pub async fn file_allowed(&self) -> Result<Approval, Stop> {
        check_recordable(self.assessed).map_err(|error| unrecoverable(self.assessed, error))?;
        let mut request = self.assessed.request(self.caller);
        request.snapshot_id = Some(SnapshotId::random()?);
        request.impact.recoverable = self.assessed.is_all_saved();
        Ok(self.caller.gate.approvals.file_allowed(request, None, Timestamp::now()).await?)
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
        // After an error the request may have been stored. If not, housekeeping removes its snapshot.
        if matches!(filed, Ok(Filed::Existing(_) | Filed::TooMany)) {
            gate.discard(snapshot.as_ref()).await;
        }
        match filed? {
            Filed::New(approval) | Filed::Existing(approval) => Ok(approval),
            Filed::TooMany => Err(self.too_many()),
        }
    }

    /// Takes the snapshot. If the level calls for none yet, it only checks that the message
    /// can be saved when it runs. Gives whether there is anything to save.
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
        let saved = || self.assessed.statements.iter().filter(|statement| statement.is_saved());
        let mut all_to_save = Vec::new();
        for statement in saved() {
            let bound = Some(self.bound);
            all_to_save.push(
                WhatToSave::of(session, self.policy, statement, &statement.assessment, bound)
                    .await?,
            );
        }
        let subjects: Vec<_> = all_to_save
            .iter()
            .zip(saved())
            .map(|(to_save, statement)| to_save.subject(&statement.assessment))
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

/// A message's snapshot is taken inside its transaction and undone as a whole,
/// so its writes must all commit or all roll back.
fn check_recordable(assessed: &AssessedMessage<'_>) -> Result<(), RecoveryError> {
    let outside = |statement: &AssessedStatement<'_>| {
        statement.assessment.atomicity == Atomicity::OutsideTransaction
    };
    if assessed.statements.iter().any(|statement| statement.needs_snapshot() && outside(statement))
    {
        return Err(RecoveryError::Unsupported("it cannot run in a transaction".into()));
    }
    let first = assessed.statements.iter().position(AssessedStatement::is_saved).unwrap_or(0);
    let last = assessed.statements.iter().rposition(AssessedStatement::is_saved).unwrap_or(0);
    if assessed
        .statements
        .iter()
        .take(last)
        .skip(first)
        .any(|statement| is_transaction_control(&statement.parsed.control))
    {
        let cause = "there is transaction control between its writes; send them one at a time";
        return Err(RecoveryError::Unsupported(cause.into()));
    }
    Ok(())
}

/// The error that the agent gets when a snapshot fails.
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
