//! The one decision path: assess, inspect, decide, hold or wait, run.

use std::sync::Arc;

use jiff::Timestamp;

use crate::gate::assess::inspect::{
    Inspected, Inspection, OwnInspection, SessionOptions, check_syntax,
};
use crate::gate::assess::message::{AssessedMessage, ConnectionFacts};
use crate::gate::assess::statement::{AssessedStatement, Observed, Treatment};
use crate::gate::authorize::hold::{ApprovalMatch, Hold, check_recordable, unrecoverable};
use crate::gate::authorize::limits::Excess;
use crate::gate::authorize::wait;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Permit, Reply, Stop, Transaction};
use crate::gate::execute::guard::{self, Trip};
use crate::gate::execute::run::{Cause, Execution, Halt, Measures, forget_prepared};
use crate::gate::fast_path::{LONG_TEXT, rolls_back};
use crate::gate::refusal::{Refusal, RefusalKind};
use crate::gate::transaction::state::{BEGIN, TransactionState, is_read_committed};
use crate::policy::{Decision, HoldMode, Policy};
use crate::risk::{self, Operation, RiskLevel};
use crate::sql::{Bounds, Control, LexError, Script, Statement, Unread};
use crate::store::{Approval, ApprovalId, SnapshotId};
use crate::upstream::{OwnSession, Session};

/// What the audit will say of a message, filled in as it becomes known.
pub struct AuditNote {
    pub operation: Operation,
    pub level: RiskLevel,
    pub approval: Option<ApprovalId>,
    pub observed: Option<RefusalKind>,
    /// The text that ran in place of the agent's.
    pub edit: Option<String>,
}

/// A message on its way through the gate.
pub struct MessageRun<'a> {
    pub caller: &'a Caller,
    pub policy: Arc<Policy>,
    pub message: &'a Message,
    pub connection: &'a mut dyn Connection,
    pub transaction: &'a mut TransactionState,
    pub audit: &'a mut AuditNote,
}

/// What carries over when a message is judged again, after a wait or a trip of the guard.
struct Attempt {
    /// `None` while the guard may be tried.
    observed: Option<Observed>,
    waited: bool,
    /// The client has seen a part of its output, so it can be held but not run.
    output_sent: bool,
}

impl MessageRun<'_> {
    pub async fn run(mut self) -> Result<(), Stop> {
        let script = match parse(self.message, self.caller.gate.bounds).await? {
            Ok(script) => script,
            Err(Unread::Lex(error)) => return self.unreadable(error).await,
            Err(over @ Unread::TooDeep(_)) => {
                return Err(Stop::postgres("54001", over.to_string()));
            }
            Err(over @ Unread::TooMany(_)) => {
                return Err(Stop::postgres("54000", over.to_string()));
            }
        };
        let assessed = self.assessed(&script, &script.statements);
        if self.message.form == Form::Parse {
            return self.parse(&assessed).await;
        }
        if !script.statements.iter().all(|statement| rolls_back(&statement.control)) {
            // A COMMIT would make the approved writes before it last.
            let has_written = !self.transaction.claims.is_empty();
            self.check_suspension(if has_written { RiskLevel::High } else { RiskLevel::Safe })?;
        }
        if self.message.form == Form::Resume {
            return self.resume(assessed).await;
        }
        if !self.needs_catalog(&assessed) {
            return self.execute(&assessed, None).await.map(drop);
        }
        let mut statements = self.run_preamble(&script.statements).await?;
        let observed = self.caller.gate.observations.get(&self.caller.agent, &script);
        let mut attempt = Attempt {
            observed: observed.or(self.policy.observe.then_some(Observed::None)),
            waited: false,
            output_sent: false,
        };
        loop {
            let was_idle = self.connection.transaction() == Transaction::Idle;
            let mut assessed = self.assessed(&script, statements);
            let Some(approval) = self.clear(&mut assessed, &mut attempt).await? else { continue };
            if let Some(edited) = approval.as_ref().filter(|approval| approval.original.is_some()) {
                return Box::pin(self.run_edit(statements, edited.clone())).await;
            }
            let Some(Halt { step, cause }) = self.execute(&assessed, approval).await? else {
                return Ok(());
            };
            // With nothing of the client's in it, no transaction is kept open for what follows.
            if was_idle && (step == 0 || matches!(cause, Cause::Exceeded(..))) {
                self.transaction.roll_back(self.connection).await?;
            }
            match cause {
                Cause::Exceeded(excess, measures) => {
                    return Err(self.exceeded(assessed, step, &excess, measures).await);
                }
                Cause::Tripped(trip) => {
                    let observed =
                        if trip == Trip::Wrote { Observed::TriedToWrite } else { Observed::None };
                    // A cursor does not survive an error.
                    attempt.output_sent = !self.connection.retract_output()
                        || assessed.steps[step].written.moves_cursor();
                    if attempt.output_sent {
                        self.caller.gate.observations.insert(&self.caller.agent, &script, observed);
                    }
                    (attempt.observed, statements) = (Some(observed), &statements[step..]);
                }
            }
        }
    }

    pub fn assessed<'s>(
        &mut self,
        script: &'s Script,
        statements: &'s [Statement],
    ) -> AssessedMessage<'s> {
        let assessed = AssessedMessage::new(script, statements, self.caller, &self.policy);
        (self.audit.operation, self.audit.level) = (assessed.operation(), assessed.level());
        assessed
    }

    pub fn hold<'h>(&'h self, assessed: &'h AssessedMessage<'h>) -> Hold<'h> {
        let (bound, created) = (&self.message.bound, &self.transaction.work.created);
        Hold { caller: self.caller, policy: &self.policy, assessed, bound, created }
    }

    fn needs_catalog(&self, assessed: &AssessedMessage<'_>) -> bool {
        let idle = self.connection.transaction() == Transaction::Idle;
        let asks = |step: &AssessedStatement<'_>| {
            !step.written.mentions.is_empty()
                || (step.written.moves_cursor() && self.transaction.flags().cursors_run_code)
                || (idle && step.statement.control == Control::Begin)
        };
        !assessed.is_harmless()
            || !self.message.bound.parameters.is_empty()
            || assessed.steps.iter().any(asks)
    }

    /// Gives the approval to run under, if one is needed; or `None` after a wait,
    /// when much may have changed and everything must be asked again.
    async fn clear(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        attempt: &mut Attempt,
    ) -> Result<Option<Option<Approval>>, Stop> {
        let standing = self.judge(assessed, attempt.observed).await?;
        let waits = |mode| (mode == HoldMode::Wait || attempt.waited) && !attempt.output_sent;
        let approval = match standing {
            Some((ApprovalMatch::Pending(approval), mode)) if waits(mode) => {
                self.audit.approval = Some(approval.id.clone());
                wait::for_decision(self.connection, self.caller, assessed, &approval).await?;
                (self.policy, attempt.waited) = (self.caller.gate.policy.load_full(), true);
                return Ok(None);
            }
            Some((ApprovalMatch::Pending(approval), _)) => {
                return Err(Refusal::held(&assessed.summary(), &approval).into());
            }
            Some((ApprovalMatch::Approved(approval), mode)) if !waits(mode) => {
                return Err(Refusal::token_missing(&assessed.summary(), &approval).into());
            }
            _ if attempt.output_sent => {
                let message =
                    "this statement began as a read, then tried to write, and was rolled back";
                return Err(Refusal::unable(message, "Send it again, exactly as it is.").into());
            }
            Some((ApprovalMatch::Approved(approval) | ApprovalMatch::Presented(approval), _)) => {
                Some(approval)
            }
            None => self.file_allowed(assessed).await?,
        };
        // The operator was promised a snapshot of everything.
        if approval.as_ref().is_some_and(|approval| approval.request.impact.unbounded)
            && !assessed.is_unbounded()
        {
            assessed
                .steps
                .iter_mut()
                .filter(|step| !step.is_plain())
                .for_each(AssessedStatement::distrust);
        }
        Ok(Some(approval))
    }

    /// Decides every step. Gives the message's standing if an operator has a say in it.
    async fn judge(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        observed: Option<Observed>,
    ) -> Result<Option<(ApprovalMatch, HoldMode)>, Stop> {
        if let Some((mut session, options)) =
            Box::pin(self.inspect_elsewhere(assessed, observed)).await?
        {
            return self.decide(assessed, Ok(options), Some(&mut *session)).await;
        }
        let anew = !self.policy.observe && (observed.is_some() || assessed.needs_approval());
        let known = self.transaction.survey(self.connection, anew).await?;
        let cursors_run_code = self.transaction.flags().cursors_run_code;
        let facts_known = ConnectionFacts {
            known: &known,
            bound: &self.message.bound,
            cursors_run_code,
            observed,
        };
        if assessed.is_harmless() {
            assessed.expose(&facts_known);
            if assessed.is_harmless() {
                return Ok(None);
            }
        }
        let was_idle = self.connection.transaction() == Transaction::Idle;
        self.transaction.open(self.connection, BEGIN).await?;
        let (caller, policy, message) = (self.caller, &*self.policy, self.message);
        let inspection = Inspection { caller, policy, message, facts_known: &facts_known };
        let inspected = inspection.run(self.connection, assessed).await;
        let standing = self.decide(assessed, inspected, None).await?;
        if was_idle {
            self.transaction.roll_back(self.connection).await?;
        }
        Ok(standing)
    }

    /// Inspects the message on a connection of pghold's own, if a query on the agent's
    /// could take its transaction's MVCC snapshot before a LOCK.
    async fn inspect_elsewhere(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        observed: Option<Observed>,
    ) -> Result<Option<(Box<OwnSession>, SessionOptions)>, Stop> {
        if !assessed.is_decided_before_any_query()
            || self.connection.transaction() != Transaction::Block
            || self.transaction.work.has_begun()
            || is_read_committed(self.connection.session()).await?
        {
            return Ok(None);
        }
        let (caller, policy, message) = (self.caller, &*self.policy, self.message);
        match (OwnInspection { caller, policy, message, observed })
            .run(self.connection, assessed)
            .await?
        {
            Inspected::Done(session, options) => return Ok(Some((session, options))),
            Inspected::Unseen => {}
            Inspected::Failed(why) => {
                tracing::warn!(
                    "cannot inspect a LOCK or SET on a connection of pghold's own: {why}"
                );
                let warning = "pghold has run a query in this transaction, so its snapshot is \
                    older than any lock that it takes from now on; pghold's log says why";
                self.connection.warn("01000", warning);
            }
        }
        *assessed =
            self.assessed(assessed.script, &assessed.script.statements[assessed.position(0)..]);
        Ok(None)
    }

    /// Acts on what an inspection found. `own` is the connection that it ran on, if not the agent's.
    async fn decide(
        &mut self,
        assessed: &mut AssessedMessage<'_>,
        inspected: Result<SessionOptions, Stop>,
        own: Option<&mut OwnSession>,
    ) -> Result<Option<(ApprovalMatch, HoldMode)>, Stop> {
        let (caller, policy) = (self.caller, &*self.policy);
        (self.audit.operation, self.audit.level) = (assessed.operation(), assessed.level());
        if policy.observe && !matches!(inspected, Err(Stop::Io(_))) {
            self.check_suspension(assessed.level())?;
            let blocked = assessed.block_reason().map(|_| RefusalKind::Blocked);
            let held = assessed.needs_approval().then_some(RefusalKind::ApprovalRequired);
            self.audit.observed = blocked.or(held).filter(|_| inspected.is_ok());
            assessed.steps.iter_mut().for_each(AssessedStatement::allow);
            return Ok(None);
        }
        let options = inspected?;
        self.check_suspension(assessed.level())?;
        if let Some(reason) = assessed.block_reason() {
            return Err(Refusal::blocked(reason).into());
        }
        if assessed.steps.iter().all(AssessedStatement::is_plain) {
            return Ok(None);
        }
        let hold = Hold {
            caller,
            policy,
            assessed,
            bound: &self.message.bound,
            created: &self.transaction.work.created,
        };
        let session: &mut dyn Session = match own {
            Some(own) => own,
            None => {
                caller.identify(self.connection.session()).await?;
                self.connection.session()
            }
        };
        let standing = match hold.look_up(session, &options).await? {
            Some(standing) => hold.license(standing).await?,
            None if assessed.needs_approval() => hold.license_or_file(session).await?,
            None => return Ok(None),
        };
        Ok(Some((standing, options.mode.unwrap_or(policy.hold_mode))))
    }

    /// Runs the leading statements that must come before any query of pghold's:
    /// those that leave a failed transaction, and a harmless SET, which may be
    /// SET TRANSACTION. Gives the rest.
    async fn run_preamble<'s>(
        &mut self,
        mut statements: &'s [Statement],
    ) -> Result<&'s [Statement], Stop> {
        match self.connection.transaction() {
            _ if self.message.form != Form::Query => {}
            // Postgres finds a syntax error before it objects to, or leaves, a failed transaction.
            Transaction::Failed => drop(self.connection.parse_only().await?),
            before if statements.len() > 1 => {
                self.transaction.open(self.connection, BEGIN).await?;
                check_syntax(self.connection).await?;
                if before == Transaction::Idle {
                    self.transaction.roll_back(self.connection).await?;
                }
            }
            _ => {}
        }
        while let [first, rest @ ..] = statements
            && !rest.is_empty()
        {
            let comes_first = match (self.connection.transaction(), &first.control) {
                (Transaction::Failed, control) => {
                    rolls_back(control) || matches!(control, Control::Commit { .. })
                }
                (Transaction::Block, _) => {
                    let assessment = risk::assess(first);
                    assessment.operation == Operation::Set && assessment.level == RiskLevel::Safe
                }
                _ => false,
            };
            if !comes_first {
                break;
            }
            self.transaction.run(self.connection, &first.control, Some(first.span.clone())).await?;
            self.connection.acknowledge();
            statements = rest;
        }
        Ok(statements)
    }

    /// A message that policy lets through still gets the snapshot that its level calls for.
    async fn file_allowed(
        &mut self,
        assessed: &AssessedMessage<'_>,
    ) -> Result<Option<Approval>, Stop> {
        if !assessed.needs_snapshot() {
            return Ok(None);
        }
        check_recordable(assessed).map_err(|error| unrecoverable(assessed, error))?;
        let mut request = assessed.request(self.caller);
        request.snapshot_id = Some(SnapshotId::random()?);
        request.impact.recoverable = assessed.is_all_saved();
        Ok(Some(self.caller.gate.approvals.file_allowed(request, None, Timestamp::now()).await?))
    }

    pub async fn execute(
        &mut self,
        assessed: &AssessedMessage<'_>,
        approval: Option<Approval>,
    ) -> Result<Option<Halt>, Stop> {
        let whole = assessed.steps.len() == assessed.script.statements.len();
        let unwatched = !self.transaction.flags().tracked
            && assessed
                .steps
                .iter()
                .all(|step| step.is_plain() && step.treatment == Treatment::Plain);
        if whole && (unwatched || assessed.steps.is_empty()) {
            assessed
                .steps
                .iter()
                .for_each(|step| forget_prepared(self.connection, &step.statement.control));
            return self.send_whole().await.map(|()| None);
        }
        self.audit.approval = approval.as_ref().map(|approval| approval.id.clone());
        let execution = Execution::new(self.caller, &self.policy, assessed, approval.as_ref());
        execution.run(self.connection, self.transaction, self.message).await
    }

    /// Has an operator decide on what a step was measured to do.
    async fn exceeded(
        &mut self,
        mut assessed: AssessedMessage<'_>,
        step: usize,
        excess: &Excess,
        measures: Measures,
    ) -> Stop {
        let place = match assessed.script.statements.len() {
            1 => String::new(),
            _ => format!("in statement {}, ", assessed.position(step) + 1),
        };
        let why = format!("was rolled back: {place}{excess}");
        let message = format!("{} {why}", assessed.summary());
        if matches!(excess, Excess::Unlisted(_)) {
            assessed.steps[step].distrust();
            self.caller.gate.observations.insert(
                &self.caller.agent,
                assessed.script,
                Observed::WroteElsewhere,
            );
        }
        assessed.steps[step].assessment.reasons.insert(0, format!("its last try {why}"));
        // Use the measured counts of every statement so far, or each retry would exceed a different estimate.
        for (index, changes) in measures {
            assessed.steps[index].assessment =
                assessed.steps[index].measured(&changes, &self.policy);
        }
        assessed.count_together(self.caller, &self.policy);
        if let Decision::Allow { snapshot, .. } = assessed.steps[step].decision {
            assessed.steps[step].decision = Decision::Approve { snapshot };
        }
        (self.audit.operation, self.audit.level) = (assessed.operation(), assessed.level());
        if let Err(stop) = self.transaction.open(self.connection, BEGIN).await {
            return stop;
        }
        let hold = Hold {
            caller: self.caller,
            policy: &self.policy,
            assessed: &assessed,
            bound: &self.message.bound,
            created: &self.transaction.work.created,
        };
        hold.exceeded(self.connection.session(), message).await
    }

    /// A Parse runs nothing, except the checks of a domain within a literal.
    async fn parse(&mut self, assessed: &AssessedMessage<'_>) -> Result<(), Stop> {
        if self.policy.observe || self.connection.transaction() == Transaction::Failed {
            return self.send_whole().await;
        }
        let known = self.transaction.survey(self.connection, false).await?;
        let exposures =
            || assessed.steps.iter().map(|step| known.survey.code.exposure(&step.written.mentions));
        if !known.doubtful && !exposures().any(|exposure| exposure.at_parse) {
            return self.send_whole().await;
        }
        self.transaction.open(self.connection, BEGIN).await?;
        let hazard = exposures().any(|exposure| exposure.at_parse && exposure.hazard);
        if hazard
            || guard::run(self.connection, self.transaction, &Control::None, None).await?.is_some()
        {
            self.connection.retract_output();
            let message = "preparing this statement can run a domain's check that writes";
            return Err(Refusal::unable(
                message,
                "Send it as a simple query, to ask for approval.",
            )
            .into());
        }
        Ok(())
    }

    /// A portal was judged when it was made. What is left of it may only read.
    async fn resume(&mut self, mut assessed: AssessedMessage<'_>) -> Result<(), Stop> {
        for step in &mut assessed.steps {
            step.allow();
            if self.transaction.flags().cursors_run_code && step.statement.control == Control::None
            {
                step.treatment = Treatment::Guarded;
            }
        }
        if self.execute(&assessed, None).await?.is_none() {
            return Ok(());
        }
        let message = "this portal tried to write after its first rows, and was rolled back";
        Err(Refusal::unable(
            message,
            "Execute the statement with no row limit, to ask for approval.",
        )
        .into())
    }

    async fn send_whole(&mut self) -> Result<(), Stop> {
        match self.connection.run(Permit::new(None, false)).await? {
            Reply::Completed(_) => Ok(()),
            Reply::Failed(message) => Err(Stop::Failed(message)),
        }
    }

    /// Text that the lexer rejects gets Postgres's own error, if Postgres has one.
    async fn unreadable(&mut self, error: LexError) -> Result<(), Stop> {
        if self.policy.observe && !self.transaction.flags().tracked {
            self.check_suspension(RiskLevel::High)?;
            self.connection.forget_prepared(None);
            return self.send_whole().await;
        }
        self.check_suspension(RiskLevel::Safe)?;
        if matches!(self.message.form, Form::Query | Form::Parse)
            && matches!(error, LexError::Invalid { .. })
        {
            self.transaction.open(self.connection, BEGIN).await?;
            self.connection.parse_only().await?;
        }
        let message = format!("pghold cannot read this text: {error}");
        Err(Refusal::unable(message, "Rewrite it in plain SQL, in UTF-8, and send it again.")
            .into())
    }

    fn check_suspension(&self, level: RiskLevel) -> Result<(), Stop> {
        match self.caller.suspension(level, Timestamp::now()) {
            Some(suspension) => Err(Refusal::suspended(&suspension).into()),
            None => Ok(()),
        }
    }
}

async fn parse(message: &Message, bounds: Bounds) -> std::io::Result<Result<Script, Unread>> {
    let (text, syntax) = (message.text.clone(), message.syntax);
    if text.len() <= LONG_TEXT {
        return Ok(Script::parse_within(&text, syntax, bounds));
    }
    Ok(tokio::task::spawn_blocking(move || Script::parse_within(&text, syntax, bounds)).await?)
}
