//! The one decision path: assess, inspect, decide, hold or wait, run.

use jiff::Timestamp;

use super::connection::{
    Connection, Form, Interruption, Message, Permit, Reply, Stop, Transaction,
};
use super::execute::{Ended, Execution, forget_prepared};
use super::hold::{Hold, Standing, check_recordable, unrecoverable};
use super::inspect::{Inspection, Wishes};
use super::plan::{Plan, Step};
use super::screen::{LONG_TEXT, rolls_back};
use super::transaction::Stake;
use super::{Caller, Refusal, RefusalKind};
use crate::policy::{Decision, HoldMode, Policy};
use crate::risk::{self, Operation, RiskLevel, Via};
use crate::sql::{Control, LexError, Script, Statement};
use crate::store::{Approval, ApprovalId, SnapshotId};

/// What the audit will say of a message, filled in as it becomes known.
pub struct Trail {
    pub operation: Operation,
    pub level: RiskLevel,
    pub approval: Option<ApprovalId>,
    pub observed: Option<RefusalKind>,
}

/// A message on its way through the gate.
pub struct Passage<'a> {
    pub caller: &'a Caller,
    pub policy: &'a Policy,
    pub message: &'a Message,
    pub connection: &'a mut dyn Connection,
    pub stake: &'a mut Stake,
    pub trail: &'a mut Trail,
}

impl Passage<'_> {
    pub async fn run(mut self) -> Result<(), Stop> {
        let script = match parse(self.message).await? {
            Ok(script) => script,
            Err(error) => return self.unreadable(error).await,
        };
        let mut plan = self.plan(&script, &script.statements);
        if !script.statements.iter().all(|statement| rolls_back(&statement.control)) {
            self.check_quarantine(RiskLevel::Safe)?;
        }
        if self.message.form == Form::Resume {
            plan.steps.iter_mut().for_each(Step::allow);
        }
        if plan.steps.iter().all(|step| step.is_plain() && !step.writes) {
            return self.execute(plan, None, false).await;
        }
        // Postgres finds a syntax error before it objects to, or leaves, a failed transaction.
        if self.message.form == Form::Query && self.connection.transaction() == Transaction::Failed
        {
            self.connection.parse_only().await?;
        }
        let statements = self.run_preamble(&script.statements).await?;
        let mut approved_while_waiting = false;
        loop {
            let mut plan = self.plan(&script, statements);
            let was_idle = self.connection.transaction() == Transaction::Idle;
            self.stake.open(self.connection, &["BEGIN"]).await?;
            let decided = self.decide(&mut plan).await?;
            if was_idle {
                self.stake.roll_back(self.connection).await?;
            }
            let Some((standing, mode)) = decided else { return self.run_allowed(plan).await };
            let waits = mode == HoldMode::Wait || approved_while_waiting;
            match standing {
                Standing::Presented(approval) => {
                    return self.execute(plan, Some(approval), false).await;
                }
                Standing::Approved(approval) if waits => {
                    return self.execute(plan, Some(approval), false).await;
                }
                Standing::Approved(approval) => {
                    return Err(Refusal::token_missing(&plan.summary(), &approval).into());
                }
                Standing::Pending(approval) if waits => self.wait(&plan, &approval).await?,
                Standing::Pending(approval) => {
                    return Err(Refusal::held(&plan.summary(), &approval).into());
                }
            }
            if self.caller.is_revoked() {
                return Err(std::io::Error::other("its token was revoked during the wait").into());
            }
            // Much may have changed during the wait, so everything is asked again.
            approved_while_waiting = true;
        }
    }

    fn plan<'s>(&mut self, script: &'s Script, statements: &'s [Statement]) -> Plan<'s> {
        let plan = Plan::new(script, statements, self.caller, self.policy);
        (self.trail.operation, self.trail.level) = (plan.operation(), plan.level());
        plan
    }

    /// Inspects the message. Gives its standing if an operator has a say in it.
    async fn decide(&mut self, plan: &mut Plan<'_>) -> Result<Option<(Standing, HoldMode)>, Stop> {
        let inspection =
            Inspection { caller: self.caller, policy: self.policy, message: self.message };
        let inspected = inspection.run(self.connection, plan).await;
        (self.trail.operation, self.trail.level) = (plan.operation(), plan.level());
        if self.policy.observe && !matches!(inspected, Err(Stop::Io(_))) {
            let blocked = plan.block_reason().map(|_| RefusalKind::Blocked);
            let held = plan.needs_approval().then_some(RefusalKind::ApprovalRequired);
            self.trail.observed = blocked.or(held).filter(|_| inspected.is_ok());
            plan.steps.iter_mut().for_each(Step::allow);
            return Ok(None);
        }
        let wishes: Wishes = inspected?;
        self.check_quarantine(plan.level())?;
        if let Some(reason) = plan.block_reason() {
            return Err(Refusal::blocked(reason).into());
        }
        if plan.steps.iter().all(Step::is_plain) {
            return Ok(None);
        }
        let hold = Hold { caller: self.caller, policy: self.policy, plan };
        let standing = match hold.look_up(&wishes).await? {
            Some(standing) => standing,
            None if plan.needs_approval() => {
                hold.classify(hold.file(self.connection.session()).await?, false)?
            }
            None => return Ok(None),
        };
        Ok(Some((standing, wishes.mode.unwrap_or(self.policy.hold_mode))))
    }

    /// Runs the leading statements that must come before any query of pghold's:
    /// those that leave a failed transaction, and a harmless SET, which may be
    /// SET TRANSACTION. Gives the rest.
    async fn run_preamble<'s>(
        &mut self,
        mut statements: &'s [Statement],
    ) -> Result<&'s [Statement], Stop> {
        while let [first, rest @ ..] = statements
            && !rest.is_empty()
        {
            let comes_first = match (self.connection.transaction(), &first.control) {
                (Transaction::Failed, control) => {
                    rolls_back(control) || matches!(control, Control::Commit { .. })
                }
                (Transaction::Block, _) => {
                    let assessment = risk::assess(first);
                    assessment.operation == "SET" && assessment.level == RiskLevel::Safe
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

    async fn wait(&mut self, plan: &Plan<'_>, approval: &Approval) -> Result<(), Stop> {
        let approvals = &self.caller.gate.approvals;
        self.trail.approval = Some(approval.id.clone());
        let hint = "The statement is waiting, and runs when an operator approves it.".into();
        let risk_level = plan.level();
        self.connection.notice(&Refusal {
            hint,
            risk_level,
            ..Refusal::held(&plan.summary(), approval)
        });
        let interruption = tokio::select! {
            biased;
            interruption = self.connection.interrupted() => interruption,
            decided = approvals.decided(&approval.id) => {
                let hold = Hold { caller: self.caller, policy: self.policy, plan };
                return hold.classify(decided?, true).map(drop);
            }
        };
        let (reason, stop) = match interruption {
            Interruption::Cancelled => (
                "the client cancelled it",
                Stop::postgres("57014", "canceling statement due to user request"),
            ),
            Interruption::Disconnected => {
                ("the client disconnected", Stop::Io(std::io::ErrorKind::UnexpectedEof.into()))
            }
        };
        if let Err(error) = approvals.withdraw(&approval.id, reason, Timestamp::now()).await {
            tracing::error!(id = %approval.id, %error, "cannot withdraw a request");
        }
        Err(stop)
    }

    /// A message that policy lets through still gets the snapshot that its level calls for.
    async fn run_allowed(&mut self, plan: Plan<'_>) -> Result<(), Stop> {
        let mut approval = None;
        if plan.needs_snapshot() {
            check_recordable(&plan).map_err(|error| unrecoverable(&plan, error))?;
            let mut request = plan.request(self.caller);
            request.snapshot_id = Some(SnapshotId::random()?);
            request.impact.recoverable = plan.is_covered_by_snapshot();
            approval =
                Some(self.caller.gate.approvals.file_allowed(request, Timestamp::now()).await?);
        }
        self.execute(plan, approval, true).await
    }

    async fn execute(
        &mut self,
        mut plan: Plan<'_>,
        approval: Option<Approval>,
        capped: bool,
    ) -> Result<(), Stop> {
        let whole = plan.steps.len() == plan.script.statements.len();
        let unwatched =
            self.stake.is_empty() && plan.steps.iter().all(|step| step.is_plain() && !step.writes);
        if whole && (unwatched || plan.steps.is_empty()) {
            plan.steps
                .iter()
                .for_each(|step| forget_prepared(self.connection, &step.statement.control));
            return self.run_unread().await;
        }
        self.trail.approval = approval.as_ref().map(|approval| approval.id.clone());
        let execution = Execution::new(self.caller, &plan, approval.as_ref(), capped);
        let Ended::Exceeded { step, rows } =
            execution.run(self.connection, self.stake, self.message.form).await?
        else {
            return Ok(());
        };
        let message = format!(
            "{} changed {rows} rows, more than its rule allows, and was rolled back",
            plan.summary()
        );
        if let Some(step) = plan.steps.get_mut(step) {
            self.reassess(step, rows);
        }
        self.trail.level = plan.level();
        let hold = Hold { caller: self.caller, policy: self.policy, plan: &plan };
        let next = match plan.block_reason() {
            Some(_) => None,
            None => Some(hold.file(self.connection.session()).await?),
        };
        Err(Refusal::exceeded(message, next.as_ref()).into())
    }

    /// Puts a measured row count in place of the estimate, and has an operator decide.
    fn reassess(&self, step: &mut Step<'_>, rows: u64) {
        let mut facts = step.assessment.facts.take().unwrap_or_default();
        for table in facts.tables.iter_mut().filter(|table| table.via == Via::Named) {
            (table.rows, table.exact) = (Some(rows), true);
        }
        risk::refine(&mut step.assessment, facts, &self.policy.limits);
        step.decision = match self.policy.decide(
            &self.caller.agent.id,
            &self.caller.database,
            &step.assessment,
        ) {
            Decision::Allow { snapshot, .. } => Decision::Approve { snapshot },
            decision => decision,
        };
    }

    /// Sends the message as it came.
    async fn run_unread(&mut self) -> Result<(), Stop> {
        match self.connection.run(Permit::new(None, false)).await? {
            Reply::Completed(_) => Ok(()),
            Reply::Failed(message) => Err(Stop::Failed(message)),
        }
    }

    /// Text that the lexer rejects gets Postgres's own error, if Postgres has one.
    async fn unreadable(&mut self, error: LexError) -> Result<(), Stop> {
        if self.policy.observe && self.stake.is_empty() {
            self.connection.forget_prepared(None);
            return self.run_unread().await;
        }
        self.check_quarantine(RiskLevel::Safe)?;
        if self.message.form == Form::Query {
            self.stake.open(self.connection, &["BEGIN"]).await?;
            self.connection.parse_only().await?;
        }
        let message = format!("pghold cannot read this text: {error}");
        Err(Refusal::unable(message, "Rewrite it in plain SQL, in UTF-8, and send it again.")
            .into())
    }

    fn check_quarantine(&self, level: RiskLevel) -> Result<(), Stop> {
        match self.caller.quarantine(level, Timestamp::now()) {
            Some(until) => Err(Refusal::quarantined(&self.caller.agent.id, until).into()),
            None => Ok(()),
        }
    }
}

async fn parse(message: &Message) -> std::io::Result<Result<Script, LexError>> {
    let (text, syntax) = (message.text.clone(), message.syntax);
    if text.len() <= LONG_TEXT {
        return Ok(Script::parse(&text, syntax));
    }
    Ok(tokio::task::spawn_blocking(move || Script::parse(&text, syntax)).await?)
}
