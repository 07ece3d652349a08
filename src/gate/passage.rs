//! The one decision path: assess, inspect, decide, hold or wait, run.

use std::sync::Arc;

use jiff::Timestamp;

use super::allowance::Excess;
use super::connection::{Connection, Form, Message, Permit, Reply, Stop, Transaction};
use super::execute::{Cause, Execution, Halt, Measures, forget_prepared};
use super::guard::{self, Trip};
use super::hold::{Hold, Standing, check_recordable, unrecoverable};
use super::inspect::{Inspected, Inspection, OwnInspection, Wishes, check_syntax};
use super::plan::{Plan, Surroundings};
use super::screen::{LONG_TEXT, rolls_back};
use super::step::{Doubt, Step, Treatment};
use super::transaction::{BEGIN, Stake, is_read_committed};
use super::{Caller, Refusal, RefusalKind, wait};
use crate::catalog::{OwnSession, Session};
use crate::policy::{Decision, HoldMode, Policy};
use crate::risk::{self, Operation, RiskLevel};
use crate::sql::{Bounds, Control, LexError, Script, Statement, Unread};
use crate::store::{Approval, ApprovalId, SnapshotId};

/// What the audit will say of a message, filled in as it becomes known.
pub struct Trail {
    pub operation: Operation,
    pub level: RiskLevel,
    pub approval: Option<ApprovalId>,
    pub observed: Option<RefusalKind>,
    /// The text that ran in place of the agent's.
    pub edit: Option<String>,
}

/// A message on its way through the gate.
pub struct Passage<'a> {
    pub caller: &'a Caller,
    pub policy: Arc<Policy>,
    pub message: &'a Message,
    pub connection: &'a mut dyn Connection,
    pub stake: &'a mut Stake,
    pub trail: &'a mut Trail,
}

/// What carries over when a message is judged again, after a wait or a trip of the guard.
struct Attempt {
    /// `None` while the guard may be tried.
    doubt: Option<Doubt>,
    waited: bool,
    /// The client has seen a part of its output, so it can be held but not run.
    spoiled: bool,
}

impl Passage<'_> {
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
        let plan = self.plan(&script, &script.statements);
        if self.message.form == Form::Parse {
            return self.parse(&plan).await;
        }
        if !script.statements.iter().all(|statement| rolls_back(&statement.control)) {
            // A COMMIT would make the approved writes before it last.
            let has_written = !self.stake.claims.is_empty();
            self.check_restraint(if has_written { RiskLevel::High } else { RiskLevel::Safe })?;
        }
        if self.message.form == Form::Resume {
            return self.resume(plan).await;
        }
        if !self.needs_catalog(&plan) {
            return self.execute(&plan, None).await.map(drop);
        }
        let mut statements = self.run_preamble(&script.statements).await?;
        let doubt = self.caller.gate.doubts.get(&self.caller.agent, &script);
        let mut attempt = Attempt {
            doubt: doubt.or(self.policy.observe.then_some(Doubt::None)),
            waited: false,
            spoiled: false,
        };
        loop {
            let was_idle = self.connection.transaction() == Transaction::Idle;
            let mut plan = self.plan(&script, statements);
            let Some(approval) = self.clear(&mut plan, &mut attempt).await? else { continue };
            if let Some(edited) = approval.as_ref().filter(|approval| approval.original.is_some()) {
                return Box::pin(self.run_edit(statements, edited.clone())).await;
            }
            let Some(Halt { step, cause }) = self.execute(&plan, approval).await? else {
                return Ok(());
            };
            // With nothing of the client's in it, no transaction is kept open for what follows.
            if was_idle && (step == 0 || matches!(cause, Cause::Exceeded(..))) {
                self.stake.roll_back(self.connection).await?;
            }
            match cause {
                Cause::Exceeded(excess, measures) => {
                    return Err(self.exceeded(plan, step, &excess, measures).await);
                }
                Cause::Tripped(trip) => {
                    let doubt = if trip == Trip::Wrote { Doubt::Writes } else { Doubt::None };
                    // A cursor does not survive an error.
                    attempt.spoiled = !self.connection.retract_output()
                        || plan.steps[step].written.moves_cursor();
                    if attempt.spoiled {
                        self.caller.gate.doubts.insert(&self.caller.agent, &script, doubt);
                    }
                    (attempt.doubt, statements) = (Some(doubt), &statements[step..]);
                }
            }
        }
    }

    pub(super) fn plan<'s>(&mut self, script: &'s Script, statements: &'s [Statement]) -> Plan<'s> {
        let plan = Plan::new(script, statements, self.caller, &self.policy);
        (self.trail.operation, self.trail.level) = (plan.operation(), plan.level());
        plan
    }

    pub(super) fn hold<'h>(&'h self, plan: &'h Plan<'h>) -> Hold<'h> {
        let (bound, created) = (&self.message.bound, &self.stake.work.created);
        Hold { caller: self.caller, policy: &self.policy, plan, bound, created }
    }

    fn needs_catalog(&self, plan: &Plan<'_>) -> bool {
        let idle = self.connection.transaction() == Transaction::Idle;
        let asks = |step: &Step<'_>| {
            !step.written.mentions.is_empty()
                || (step.written.moves_cursor() && self.stake.watch().cursors_run_code)
                || (idle && step.statement.control == Control::Begin)
        };
        !plan.is_harmless()
            || !self.message.bound.parameters.is_empty()
            || plan.steps.iter().any(asks)
    }

    /// Gives the approval to run under, if one is needed; or `None` after a wait,
    /// when much may have changed and everything must be asked again.
    async fn clear(
        &mut self,
        plan: &mut Plan<'_>,
        attempt: &mut Attempt,
    ) -> Result<Option<Option<Approval>>, Stop> {
        let standing = self.judge(plan, attempt.doubt).await?;
        let waits = |mode| (mode == HoldMode::Wait || attempt.waited) && !attempt.spoiled;
        let approval = match standing {
            Some((Standing::Pending(approval), mode)) if waits(mode) => {
                self.trail.approval = Some(approval.id.clone());
                wait::for_decision(self.connection, self.caller, plan, &approval).await?;
                (self.policy, attempt.waited) = (self.caller.gate.policy.load_full(), true);
                return Ok(None);
            }
            Some((Standing::Pending(approval), _)) => {
                return Err(Refusal::held(&plan.summary(), &approval).into());
            }
            Some((Standing::Approved(approval), mode)) if !waits(mode) => {
                return Err(Refusal::token_missing(&plan.summary(), &approval).into());
            }
            _ if attempt.spoiled => {
                let message =
                    "this statement began as a read, then tried to write, and was rolled back";
                return Err(Refusal::unable(message, "Send it again, exactly as it is.").into());
            }
            Some((Standing::Approved(approval) | Standing::Presented(approval), _)) => {
                Some(approval)
            }
            None => self.file_allowed(plan).await?,
        };
        // The operator was promised a snapshot of everything.
        if approval.as_ref().is_some_and(|approval| approval.request.impact.unbounded)
            && !plan.is_unbounded()
        {
            plan.steps.iter_mut().filter(|step| !step.is_plain()).for_each(Step::distrust);
        }
        Ok(Some(approval))
    }

    /// Decides every step. Gives the message's standing if an operator has a say in it.
    async fn judge(
        &mut self,
        plan: &mut Plan<'_>,
        doubt: Option<Doubt>,
    ) -> Result<Option<(Standing, HoldMode)>, Stop> {
        if let Some((mut session, wishes)) = Box::pin(self.inspect_elsewhere(plan, doubt)).await? {
            return self.decide(plan, Ok(wishes), Some(&mut *session)).await;
        }
        let anew = !self.policy.observe && (doubt.is_some() || plan.needs_approval());
        let known = self.stake.survey(self.connection, anew).await?;
        let cursors_run_code = self.stake.watch().cursors_run_code;
        let around =
            Surroundings { known: &known, bound: &self.message.bound, cursors_run_code, doubt };
        if plan.is_harmless() {
            plan.expose(&around);
            if plan.is_harmless() {
                return Ok(None);
            }
        }
        let was_idle = self.connection.transaction() == Transaction::Idle;
        self.stake.open(self.connection, BEGIN).await?;
        let (caller, policy, message) = (self.caller, &*self.policy, self.message);
        let inspection = Inspection { caller, policy, message, around: &around };
        let inspected = inspection.run(self.connection, plan).await;
        let standing = self.decide(plan, inspected, None).await?;
        if was_idle {
            self.stake.roll_back(self.connection).await?;
        }
        Ok(standing)
    }

    /// Inspects the message on a connection of pghold's own, if a query on the agent's
    /// could take its transaction's MVCC snapshot before a LOCK.
    async fn inspect_elsewhere(
        &mut self,
        plan: &mut Plan<'_>,
        doubt: Option<Doubt>,
    ) -> Result<Option<(Box<OwnSession>, Wishes)>, Stop> {
        if !plan.is_decided_before_any_query()
            || self.connection.transaction() != Transaction::Block
            || self.stake.work.has_begun()
            || is_read_committed(self.connection.session()).await?
        {
            return Ok(None);
        }
        let (caller, policy, message) = (self.caller, &*self.policy, self.message);
        match (OwnInspection { caller, policy, message, doubt }).run(self.connection, plan).await? {
            Inspected::Done(session, wishes) => return Ok(Some((session, wishes))),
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
        *plan = self.plan(plan.script, &plan.script.statements[plan.position(0)..]);
        Ok(None)
    }

    /// Acts on what an inspection found. `own` is the connection that it ran on, if not the agent's.
    async fn decide(
        &mut self,
        plan: &mut Plan<'_>,
        inspected: Result<Wishes, Stop>,
        own: Option<&mut OwnSession>,
    ) -> Result<Option<(Standing, HoldMode)>, Stop> {
        let (caller, policy) = (self.caller, &*self.policy);
        (self.trail.operation, self.trail.level) = (plan.operation(), plan.level());
        if policy.observe && !matches!(inspected, Err(Stop::Io(_))) {
            self.check_restraint(plan.level())?;
            let blocked = plan.block_reason().map(|_| RefusalKind::Blocked);
            let held = plan.needs_approval().then_some(RefusalKind::ApprovalRequired);
            self.trail.observed = blocked.or(held).filter(|_| inspected.is_ok());
            plan.steps.iter_mut().for_each(Step::allow);
            return Ok(None);
        }
        let wishes = inspected?;
        self.check_restraint(plan.level())?;
        if let Some(reason) = plan.block_reason() {
            return Err(Refusal::blocked(reason).into());
        }
        if plan.steps.iter().all(Step::is_plain) {
            return Ok(None);
        }
        let hold = Hold {
            caller,
            policy,
            plan,
            bound: &self.message.bound,
            created: &self.stake.work.created,
        };
        let session: &mut dyn Session = match own {
            Some(own) => own,
            None => {
                caller.identify(self.connection.session()).await?;
                self.connection.session()
            }
        };
        let standing = match hold.look_up(session, &wishes).await? {
            Some(standing) => hold.license(standing).await?,
            None if plan.needs_approval() => hold.license_or_file(session).await?,
            None => return Ok(None),
        };
        Ok(Some((standing, wishes.mode.unwrap_or(policy.hold_mode))))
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
                self.stake.open(self.connection, BEGIN).await?;
                check_syntax(self.connection).await?;
                if before == Transaction::Idle {
                    self.stake.roll_back(self.connection).await?;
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
            self.stake.run(self.connection, &first.control, Some(first.span.clone())).await?;
            self.connection.acknowledge();
            statements = rest;
        }
        Ok(statements)
    }

    /// A message that policy lets through still gets the snapshot that its level calls for.
    async fn file_allowed(&mut self, plan: &Plan<'_>) -> Result<Option<Approval>, Stop> {
        if !plan.needs_snapshot() {
            return Ok(None);
        }
        check_recordable(plan).map_err(|error| unrecoverable(plan, error))?;
        let mut request = plan.request(self.caller);
        request.snapshot_id = Some(SnapshotId::random()?);
        request.impact.recoverable = plan.is_all_saved();
        Ok(Some(self.caller.gate.approvals.file_allowed(request, None, Timestamp::now()).await?))
    }

    pub(super) async fn execute(
        &mut self,
        plan: &Plan<'_>,
        approval: Option<Approval>,
    ) -> Result<Option<Halt>, Stop> {
        let whole = plan.steps.len() == plan.script.statements.len();
        let unwatched = !self.stake.watch().escorted
            && plan.steps.iter().all(|step| step.is_plain() && step.treatment == Treatment::Plain);
        if whole && (unwatched || plan.steps.is_empty()) {
            plan.steps
                .iter()
                .for_each(|step| forget_prepared(self.connection, &step.statement.control));
            return self.send_whole().await.map(|()| None);
        }
        self.trail.approval = approval.as_ref().map(|approval| approval.id.clone());
        let execution = Execution::new(self.caller, &self.policy, plan, approval.as_ref());
        execution.run(self.connection, self.stake, self.message).await
    }

    /// Has an operator decide on what a step was measured to do.
    async fn exceeded(
        &mut self,
        mut plan: Plan<'_>,
        step: usize,
        excess: &Excess,
        measures: Measures,
    ) -> Stop {
        let place = match plan.script.statements.len() {
            1 => String::new(),
            _ => format!("in statement {}, ", plan.position(step) + 1),
        };
        let why = format!("was rolled back: {place}{excess}");
        let message = format!("{} {why}", plan.summary());
        if matches!(excess, Excess::Unlisted(_)) {
            plan.steps[step].distrust();
            self.caller.gate.doubts.insert(&self.caller.agent, plan.script, Doubt::Strays);
        }
        plan.steps[step].assessment.reasons.insert(0, format!("its last try {why}"));
        // Use the measured counts of every statement so far, or each retry would exceed a different estimate.
        for (index, changes) in measures {
            plan.steps[index].assessment = plan.steps[index].measured(&changes, &self.policy);
        }
        plan.count_together(self.caller, &self.policy);
        if let Decision::Allow { snapshot, .. } = plan.steps[step].decision {
            plan.steps[step].decision = Decision::Approve { snapshot };
        }
        (self.trail.operation, self.trail.level) = (plan.operation(), plan.level());
        if let Err(stop) = self.stake.open(self.connection, BEGIN).await {
            return stop;
        }
        let hold = Hold {
            caller: self.caller,
            policy: &self.policy,
            plan: &plan,
            bound: &self.message.bound,
            created: &self.stake.work.created,
        };
        hold.exceeded(self.connection.session(), message).await
    }

    /// A Parse runs nothing, except the checks of a domain within a literal.
    async fn parse(&mut self, plan: &Plan<'_>) -> Result<(), Stop> {
        if self.policy.observe || self.connection.transaction() == Transaction::Failed {
            return self.send_whole().await;
        }
        let known = self.stake.survey(self.connection, false).await?;
        let exposures =
            || plan.steps.iter().map(|step| known.survey.code.exposure(&step.written.mentions));
        if !known.doubtful && !exposures().any(|exposure| exposure.at_parse) {
            return self.send_whole().await;
        }
        self.stake.open(self.connection, BEGIN).await?;
        let hazard = exposures().any(|exposure| exposure.at_parse && exposure.hazard);
        if hazard || guard::run(self.connection, self.stake, &Control::None, None).await?.is_some()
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
    async fn resume(&mut self, mut plan: Plan<'_>) -> Result<(), Stop> {
        for step in &mut plan.steps {
            step.allow();
            if self.stake.watch().cursors_run_code && step.statement.control == Control::None {
                step.treatment = Treatment::Guarded;
            }
        }
        if self.execute(&plan, None).await?.is_none() {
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
        if self.policy.observe && !self.stake.watch().escorted {
            self.check_restraint(RiskLevel::High)?;
            self.connection.forget_prepared(None);
            return self.send_whole().await;
        }
        self.check_restraint(RiskLevel::Safe)?;
        if matches!(self.message.form, Form::Query | Form::Parse)
            && matches!(error, LexError::Invalid { .. })
        {
            self.stake.open(self.connection, BEGIN).await?;
            self.connection.parse_only().await?;
        }
        let message = format!("pghold cannot read this text: {error}");
        Err(Refusal::unable(message, "Rewrite it in plain SQL, in UTF-8, and send it again.")
            .into())
    }

    fn check_restraint(&self, level: RiskLevel) -> Result<(), Stop> {
        match self.caller.restraint(level, Timestamp::now()) {
            Some(restraint) => Err(Refusal::restrained(&restraint).into()),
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
