//! The life of a message that policy may hold: assess, authorize, execute.

use super::message_run::MessageRun;
use crate::gate::allowed_tables::Excess;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::own_connection::{self, OwnInspection};
use crate::gate::assess::session_state::SessionOptions;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::authorize::find_approval::ApprovalMatch;
use crate::gate::authorize::snapshot_and_hold::Hold;
use crate::gate::authorize::wait;
use crate::gate::connection::{Stop, Transaction};
use crate::gate::execute::run_statements::{Ended, Measured};
use crate::gate::refusal::{Refusal, RefusalKind};
use crate::gate::shared::earlier_runs::Observed;
use crate::gate::transaction::state::{BEGIN, is_read_committed};
use crate::policy::{Decision, HoldMode};
use crate::sql::{Script, Statement};
use crate::store::Approval;
use crate::upstream::{OwnSession, Session};

/// What is carried over when a message is judged again, after a wait or a failure of the guard.
struct Retry {
    observed: Observed,
    waited: bool,
    /// The client has seen some of its output, so it can be held but not run again.
    output_sent: bool,
}

/// What an inspection leaves for the next stage.
struct Inspected {
    options: SessionOptions,
    /// Set if it ran on a connection of pghold's own. The request is then filed there too.
    own_session: Option<Box<OwnSession>>,
}

enum Authorized {
    /// With the approval to run under, if it needs one.
    Run(Option<Approval>),
    /// An operator's edit runs in its place.
    RunEdit(Approval),
    WaitFor(Approval),
}

impl MessageRun<'_> {
    /// `statements` are those of `script` that have not run yet.
    pub async fn judge_and_run(
        &mut self,
        script: &Script,
        mut statements: &[Statement],
    ) -> Result<(), Stop> {
        let Self { caller, .. } = *self;
        let mut retry = self.first_try(script);
        loop {
            let was_idle = self.connection.transaction() == Transaction::Idle;

            // Assess: what would it change, and what does policy say?
            let mut assessed = self.assess_text(script, statements);
            let inspected = self.inspect(&mut assessed, retry.observed).await?;

            // Authorize: find its approval or its grant, or file a request and refuse it.
            let authorized = self.authorize(&mut assessed, inspected, &retry).await?;
            if was_idle {
                self.transaction.roll_back(self.connection).await?;
            }
            let approval = match authorized {
                Authorized::Run(approval) => approval,
                Authorized::RunEdit(edit) => {
                    return Box::pin(self.run_edit(statements, edit)).await;
                }
                Authorized::WaitFor(request) => {
                    self.audit.approval = Some(request.id.clone());
                    wait::for_decision(self.connection, caller, &assessed, &request).await?;
                    // Anything may have changed during the wait, so it is judged again.
                    (self.policy, retry.waited) = (caller.gate.policy.load_full(), true);
                    continue;
                }
            };

            // Execute: save, run and measure each statement.
            match self.execute(&assessed, approval).await? {
                Ended::Completed => return Ok(()),
                Ended::Exceeded { index, excess, measured } => {
                    if was_idle {
                        self.transaction.roll_back(self.connection).await?;
                    }
                    return Err(self.ask_again(assessed, index, &excess, measured).await);
                }
                // What looked like a read is judged again as a write, from that statement on.
                Ended::GuardFailed { index, observed } => {
                    if was_idle && index == 0 {
                        self.transaction.roll_back(self.connection).await?;
                    }
                    // A FETCH cannot be repeated either, as its cursor did not survive the error.
                    retry.output_sent = !self.connection.retract_output()
                        || assessed.statements[index].from_text.moves_cursor();
                    if retry.output_sent {
                        caller.gate.observations.insert(&caller.agent, script, observed);
                    }
                    (retry.observed, statements) = (observed, &statements[index..]);
                }
            }
        }
    }

    fn first_try(&self, script: &Script) -> Retry {
        let observed = self.caller.gate.observations.get(&self.caller.agent, script);
        // A policy that only observes must not make a statement read-only.
        let least = if self.policy.observe { Observed::SkipGuard } else { Observed::Nothing };
        Retry { observed: observed.max(least), waited: false, output_sent: false }
    }

    /// Adds what the catalog says, and decides every statement. `None` if there is nothing to
    /// enforce. It may leave a transaction open that pghold began.
    async fn inspect(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        observed: Observed,
    ) -> Result<Option<Inspected>, Stop> {
        let inspected = match Box::pin(self.inspect_on_own_connection(assessed, observed)).await? {
            Some(inspected) => Ok(inspected),
            None => {
                let may_hold = observed != Observed::Nothing || assessed.needs_approval();
                let inspection =
                    self.inspection(observed, may_hold && !self.policy.observe).await?;
                if assessed.is_harmless() {
                    inspection.choose_run_modes(assessed);
                    if assessed.is_harmless() {
                        return Ok(None);
                    }
                }
                self.transaction.open(self.connection, BEGIN).await?;
                let options = inspection.run(self.connection, assessed).await;
                options.map(|options| Inspected { options, own_session: None })
            }
        };
        self.audit.note(assessed);
        if !self.policy.observe || matches!(inspected, Err(Stop::Io(_))) {
            return inspected.map(Some);
        }
        // The policy only observes: the audit says what would have happened, and everything runs.
        self.check_suspension(assessed.level())?;
        let blocked = assessed.block_reason().map(|_| RefusalKind::Blocked);
        let held = assessed.needs_approval().then_some(RefusalKind::ApprovalRequired);
        self.audit.would_refuse = blocked.or(held).filter(|_| inspected.is_ok());
        assessed.statements.iter_mut().for_each(AssessedStatement::allow);
        Ok(None)
    }

    /// Only where a query on the agent's connection could take its transaction's MVCC snapshot
    /// before a LOCK. `None` if the agent's connection is to be used.
    async fn inspect_on_own_connection(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        observed: Observed,
    ) -> Result<Option<Inspected>, Stop> {
        if !assessed.is_decided_before_any_query()
            || self.connection.transaction() != Transaction::Block
            || self.transaction.effects.has_run_query()
            || is_read_committed(self.connection.session()).await?
        {
            return Ok(None);
        }
        let (caller, policy, message) = (self.caller, self.policy.clone(), self.message);
        match own_connection::inspect(caller, policy, message, observed, self.connection, assessed)
            .await?
        {
            OwnInspection::Done(session, options) => {
                return Ok(Some(Inspected { options, own_session: Some(session) }));
            }
            OwnInspection::TableNotVisible => {}
            OwnInspection::Failed(why) => {
                tracing::warn!(
                    "cannot inspect a LOCK or SET on a connection of pghold's own: {why}"
                );
                let warning = "pghold has run a query in this transaction, so its snapshot is \
                    older than any lock that it takes from now on; pghold's log says why";
                self.connection.warn("01000", warning);
            }
        }
        let script = assessed.script;
        *assessed = self.assess_text(script, &script.statements[assessed.position(0)..]);
        Ok(None)
    }

    /// Refuses a message that is blocked, denied, or held while its client does not wait.
    async fn authorize(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        inspected: Option<Inspected>,
        retry: &Retry,
    ) -> Result<Authorized, Stop> {
        let chosen_mode = inspected.as_ref().and_then(|inspected| inspected.options.mode);
        let mode = chosen_mode.unwrap_or(self.policy.hold_mode);
        let waits = (mode == HoldMode::Wait || retry.waited) && !retry.output_sent;
        let found = match inspected {
            Some(inspected) => self.find_or_file(assessed, inspected).await?,
            None => None,
        };
        let approval = match found {
            Some(ApprovalMatch::Pending(request)) if waits => {
                return Ok(Authorized::WaitFor(request));
            }
            Some(ApprovalMatch::Pending(request)) => {
                return Err(Refusal::held(&assessed.summary(), &request).into());
            }
            Some(ApprovalMatch::WithoutToken(approval)) if !waits => {
                return Err(Refusal::token_missing(&assessed.summary(), &approval).into());
            }
            _ if retry.output_sent => {
                let why =
                    "this statement began as a read, then tried to write, and was rolled back";
                return Err(Refusal::unable(why, "Send it again, exactly as it is.").into());
            }
            Some(ApprovalMatch::WithoutToken(approval) | ApprovalMatch::Ready(approval)) => {
                approval
            }
            None if assessed.needs_snapshot() => self.hold(assessed).file_allowed().await?,
            None => return Ok(Authorized::Run(None)),
        };
        // The operator was promised a snapshot of the whole database.
        if approval.request.impact.unbounded && !assessed.is_unbounded() {
            let held = assessed.statements.iter_mut().filter(|s| !s.is_allowed_outright());
            held.for_each(AssessedStatement::mark_unbounded);
        }
        Ok(match approval.original {
            Some(_) => Authorized::RunEdit(approval),
            None => Authorized::Run(Some(approval)),
        })
    }

    /// The message's request or approval, which is filed now if need be. `None` if policy allows it.
    async fn find_or_file(
        &mut self,
        assessed: &AssessedMessage<'_>,
        Inspected { options, mut own_session }: Inspected,
    ) -> Result<Option<ApprovalMatch>, Stop> {
        self.check_suspension(assessed.level())?;
        if let Some(reason) = assessed.block_reason() {
            return Err(Refusal::blocked(reason).into());
        }
        if assessed.statements.iter().all(AssessedStatement::is_allowed_outright) {
            return Ok(None);
        }
        let (bound, created) = (&self.message.bound, &self.transaction.effects.created);
        let hold = Hold { caller: self.caller, policy: &self.policy, assessed, bound, created };
        let session: &mut dyn Session = match own_session.as_deref_mut() {
            Some(own) => own,
            None => {
                self.caller.identify(self.connection.session()).await?;
                self.connection.session()
            }
        };
        Ok(match hold.find_approval(session, &options).await? {
            Some(found) => Some(hold.apply_grants(found).await?),
            None if assessed.needs_approval() => Some(hold.auto_approve_or_file(session).await?),
            None => None,
        })
    }

    /// Refuses with PH006, and files a new request that shows what the message was measured to do.
    async fn ask_again(
        &mut self,
        mut assessed: AssessedMessage<'_>,
        index: usize,
        excess: &Excess,
        measured: Measured,
    ) -> Stop {
        let place = match assessed.script.statements.len() {
            1 => String::new(),
            _ => format!("in statement {}, ", assessed.position(index) + 1),
        };
        let why = format!("was rolled back: {place}{excess}");
        let message = format!("{} {why}", assessed.summary());
        if matches!(excess, Excess::Unlisted(_)) {
            assessed.statements[index].mark_unbounded();
            let observations = &self.caller.gate.observations;
            observations.insert(&self.caller.agent, assessed.script, Observed::WroteElsewhere);
        }
        assessed.statements[index].assessment.reasons.insert(0, format!("its last try {why}"));
        // Use the measured counts of every statement so far, or each retry would exceed a different estimate.
        for (index, changes) in measured {
            let statement = &mut assessed.statements[index];
            statement.assessment = statement.measured(&changes, &self.policy);
        }
        assessed.count_together(self.caller, &self.policy);
        if let Decision::Allow { snapshot, .. } = assessed.statements[index].decision {
            assessed.statements[index].decision = Decision::Approve { snapshot };
        }
        self.audit.note(&assessed);
        if let Err(stop) = self.transaction.open(self.connection, BEGIN).await {
            return stop;
        }
        let (bound, created) = (&self.message.bound, &self.transaction.effects.created);
        let hold =
            Hold { caller: self.caller, policy: &self.policy, assessed: &assessed, bound, created };
        hold.refuse_and_file(self.connection.session(), message).await
    }
}
