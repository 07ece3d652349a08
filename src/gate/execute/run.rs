//! Runs a decided message a statement at a time.
//!
//! Each write runs inside a transaction block, after its token is claimed and
//! its snapshot is brought up to date under lock. The client hears that it
//! completed only once it has been measured, and nothing can commit it until
//! the snapshot is durable.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use jiff::Timestamp;

use super::guard::{self, Trip};
use super::measure::{self, Measure};
use crate::approval::Outcome;
use crate::catalog::ShownRows;
use crate::gate::assess::impact::impact;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::{AssessedStatement, Count, Treatment};
use crate::gate::assess::what_to_save::{WhatToSave, freezes};
use crate::gate::authorize::hold::{unrecoverable, void};
use crate::gate::authorize::limits::{AllowedTables, Excess, RowLimits};
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Stop, Transaction};
use crate::gate::fast_path::moves_transaction;
use crate::gate::refusal::Refusal;
use crate::gate::transaction::claims::Claim;
use crate::gate::transaction::state::{
    BEGIN, BEGIN_FRESH, Ddl, STATEMENT_SAVEPOINT, TransactionState, end_statement_savepoint,
    is_read_committed,
};
use crate::policy::{Decision, Policy};
use crate::recovery::{self, Grain, Recording, RecoveryError};
use crate::risk::{Assessment, Atomicity, Effect, Facts, Reached, RiskLevel, Totals};
use crate::sql::Control;
use crate::store::{Approval, TableImpact};
use crate::upstream::{Bound, Session};

/// A step that was taken back, with the message left unfinished.
pub struct Halt {
    pub step: usize,
    pub cause: Cause,
}

/// By the index of the step.
pub type Measures = BTreeMap<usize, Vec<Reached>>;

pub enum Cause {
    Tripped(Trip),
    /// With all that it, and each step before it, was measured to change.
    Exceeded(Excess, Measures),
}

/// One try at a write.
struct Task<'t> {
    step: &'t AssessedStatement<'t>,
    index: usize,
    part: Option<Range<usize>>,
    bound: &'t Bound,
    /// Whether to forecast the rows that it changes; not once that has failed.
    forecasts: bool,
}

/// Why a write was taken back.
enum Setback {
    Halt(Cause),
    /// It changed rows that its snapshot did not expect, in this table.
    Unsaved(String),
}

pub struct Execution<'a> {
    caller: &'a Caller,
    policy: &'a Policy,
    assessed: &'a AssessedMessage<'a>,
    approval: Option<&'a Approval>,
    allowed: AllowedTables,
    /// All that the plan lists now.
    reach: AllowedTables,
    /// Set if an operator approved it.
    limits: Option<RowLimits<'a>>,
    /// What the steps so far were measured to change.
    totals: Totals,
    recording: Option<Recording<'a>>,
    measures: Measures,
    claimed: bool,
}

impl<'a> Execution<'a> {
    pub fn new(
        caller: &'a Caller,
        policy: &'a Policy,
        assessed: &'a AssessedMessage<'a>,
        approval: Option<&'a Approval>,
    ) -> Self {
        let snapshot = approval.and_then(|approval| approval.request.snapshot_id.as_ref());
        let reach = AllowedTables::of(&impact(assessed));
        let decided = approval.filter(|approval| !approval.automatic);
        let allowed =
            decided.map_or_else(|| reach.clone(), |a| AllowedTables::of(&a.request.impact));
        let recording = snapshot.map(|id| caller.recovery().record(id));
        Self {
            caller,
            policy,
            assessed,
            approval,
            allowed,
            reach,
            limits: decided.map(|approval| RowLimits::of(approval, policy)),
            totals: Totals::default(),
            recording,
            measures: Measures::new(),
            claimed: false,
        }
    }

    /// Leaves the last completion unacknowledged, and an adopted transaction open.
    pub async fn run(
        mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        message: &Message,
    ) -> Result<Option<Halt>, Stop> {
        let outcome = self.run_steps(connection, transaction, message).await;
        if matches!(outcome, Err(Stop::Io(_))) {
            return outcome;
        }
        // However it ended, the steps that ran may yet be committed.
        match self.catch_up().await {
            Ok(()) => outcome,
            Err(stop) => {
                transaction.forfeit(connection).await?;
                outcome.and(Err(stop))
            }
        }
    }

    async fn run_steps(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        message: &Message,
    ) -> Result<Option<Halt>, Stop> {
        let several = message.form == Form::Query && self.assessed.script.statements.len() > 1;
        let begin = if self.destroys_whole_tables() { BEGIN_FRESH } else { BEGIN };
        for (index, step) in self.assessed.steps.iter().enumerate() {
            connection.acknowledge();
            let control = &step.statement.control;
            let outside = step.assessment.atomicity == Atomicity::OutsideTransaction
                && connection.transaction() == Transaction::Idle
                && !several;
            // Postgres runs the statements of one Query in one transaction.
            if (several && !moves_transaction(control)) || (step.needs_block() && !outside) {
                transaction.open(connection, begin).await?;
            }
            if moves_transaction(control) {
                self.catch_up().await?;
            }
            forget_prepared(connection, control);
            let part = several.then(|| step.statement.span.clone());
            let cause = match step.treatment {
                Treatment::Guarded => {
                    guard::run(connection, transaction, control, part).await?.map(Cause::Tripped)
                }
                Treatment::Inspected if bars_queries(connection, step).await? => {
                    if !step.is_plain() && !self.claims_later(index) {
                        self.claim(connection, transaction, false).await?;
                    }
                    transaction.run(connection, control, part).await.map(|()| None)?
                }
                Treatment::Inspected if connection.transaction() == Transaction::Block => {
                    let task = Task { step, index, part, bound: &message.bound, forecasts: true };
                    self.write(connection, transaction, task).await?
                }
                Treatment::Inspected | Treatment::Plain => {
                    self.start(connection, transaction, step, &step.assessment).await?;
                    transaction.run(connection, control, part).await.map(|()| None)?
                }
            };
            if let Some(cause) = cause {
                return Ok(Some(Halt { step: index, cause }));
            }
            if outside {
                transaction.end(Outcome::Committed).await;
            }
        }
        Ok(None)
    }

    fn destroys_whole_tables(&self) -> bool {
        self.recording.is_some()
            && (self.assessed.is_unbounded()
                || self.assessed.tables().any(|table| !table.effect.is_by_row()))
    }

    fn saves(&self, step: &AssessedStatement<'_>) -> bool {
        self.recording.is_some() && step.is_saved()
    }

    /// Whether a later step will write the manifest before the transaction can move.
    fn saves_more_after(&self, index: usize) -> bool {
        let later = self.assessed.steps[index + 1..].iter();
        later
            .take_while(|step| !moves_transaction(&step.statement.control))
            .any(AssessedStatement::is_saved)
    }

    /// Whether a later step of this transaction will claim the token, with the transaction's ID.
    fn claims_later(&self, index: usize) -> bool {
        let goes_on = |step: &&AssessedStatement<'_>| {
            use Control::{Commit, PrepareTransaction, Rollback};
            !matches!(step.statement.control, Commit { .. } | Rollback { .. } | PrepareTransaction)
        };
        let mut later = self.assessed.steps[index + 1..].iter().take_while(goes_on);
        later.any(|step| step.is_query() && !step.is_plain())
    }

    async fn catch_up(&mut self) -> Result<(), Stop> {
        let Some(recording) = &mut self.recording else { return Ok(()) };
        recording.catch_up().await.map_err(|e| unrecoverable(self.assessed, e))
    }

    /// Runs a write, and once more under lock if its snapshot missed a row.
    async fn write(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        mut task: Task<'_>,
    ) -> Result<Option<Cause>, Stop> {
        loop {
            let totals = self.totals.clone();
            let table = match self.attempt(connection, transaction, &task).await? {
                None => return Ok(None),
                Some(Setback::Halt(cause)) => return Ok(Some(cause)),
                Some(Setback::Unsaved(table)) => table,
            };
            let repeatable =
                connection.retract_output() && task.step.statement.control != Control::CopyIn;
            if !std::mem::take(&mut task.forecasts) || !repeatable {
                return Err(unrecoverable(self.assessed, RecoveryError::Unforeseen(table)));
            }
            self.totals = totals;
        }
    }

    /// Checks that the names still mean what was decided on, and takes the locks that saving needs.
    async fn prepare(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        task: &Task<'_>,
    ) -> Result<(Assessment, Option<WhatToSave>), Stop> {
        let step = task.step;
        let current = match task.index {
            // Nothing has run since it was inspected.
            0 => step.assessment.clone(),
            _ => self.resolve(connection, transaction, step).await?,
        };
        if !self.saves(step) {
            return Ok((current, None));
        }
        let session = connection.session();
        let bound = task.forecasts.then_some(task.bound);
        let saving = WhatToSave::of(session, self.policy, step, &current, bound).await?;
        recovery::lock(session, &saving.subject(&current))
            .await
            .map_err(|e| unrecoverable(self.assessed, e))?;
        // Whoever held the lock before may have changed what the names mean.
        Ok((self.resolve(connection, transaction, step).await?, Some(saving)))
    }

    async fn resolve(
        &self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        step: &AssessedStatement<'_>,
    ) -> Result<Assessment, Stop> {
        let known = transaction.survey(connection, false).await?;
        let (mut current, facts) =
            step.reach(connection.session(), &known.survey.code, &step.written, None).await?;
        current.facts = Some(facts);
        let foreseen = |table: &Reached| {
            self.allowed.lists(table) || transaction.work.created.contains(&table.oid)
        };
        let new_operation = current.operations.iter().find(|(operation, level)| {
            *level >= RiskLevel::High
                && !step.assessment.operations.iter().any(|(known, _)| known == operation)
        });
        let new_table = current.permanent_tables().find(|table| !foreseen(table));
        let change = match (new_table, new_operation) {
            _ if self.reach.is_unbounded() => return Ok(current),
            (Some(table), _) => {
                format!("it would reach {}, which was not foreseen", table.display_name())
            }
            (None, Some((operation, _))) => {
                format!("it would run {operation}, which was not foreseen")
            }
            (None, None) => return Ok(current),
        };
        let hint = "Nothing was changed. Send the statements one at a time, without a token.";
        Err(Stop::from(match self.approval {
            Some(approval) => Refusal { hint: hint.into(), ..void(&change, approval) },
            None => Refusal::unable(format!("{}: {change}", step.assessment.operation), hint),
        }))
    }

    /// Runs a statement that may have to be taken back.
    async fn attempt(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        task: &Task<'_>,
    ) -> Result<Option<Setback>, Stop> {
        let (current, saving) = self.prepare(connection, transaction, task).await?;
        let measure = match measure::is_worthwhile(&current) {
            true => Some(Measure::begin(connection.session(), &current).await?),
            false => None,
        };
        self.start(connection, transaction, task.step, &current).await?;
        let outcome = if measure.is_none() && saving.is_none() {
            return self.send(connection, transaction, task, &current, None).await.map(|_| None);
        } else if freezes(task.step) {
            // The savepoint comes after, and failing the transaction is what takes the rows back.
            let shown = self.send(connection, transaction, task, &current, saving).await?;
            connection
                .session()
                .batch(&[STATEMENT_SAVEPOINT])
                .await
                .map_err(std::io::Error::other)?;
            Ok(shown)
        } else {
            connection.session().batch(&[STATEMENT_SAVEPOINT]).await?;
            self.send(connection, transaction, task, &current, saving).await
        };
        let outcome = match outcome {
            Ok(shown) => {
                let measure = measure.map(|measure| (measure, shown));
                self.check(connection.session(), transaction, task, &current, measure).await
            }
            Err(stop) => Err(stop),
        };
        end_statement_savepoint(connection, outcome).await
    }

    /// Finds the rows that the operator was shown, saves what is about to go, and sends the statement.
    async fn send(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        task: &Task<'_>,
        current: &Assessment,
        saving: Option<WhatToSave>,
    ) -> Result<ShownRows, Stop> {
        let (statement, position) = (task.step.statement, self.assessed.position(task.index));
        let keys = self.limits.as_ref().map(|limits| limits.keys(position)).unwrap_or_default();
        let shown =
            ShownRows::find(connection.session(), current, statement, task.bound, &keys).await?;
        let control = &statement.control;
        if let Some((recording, saving)) = self.recording.as_mut().zip(saving) {
            recording
                .before(connection.session(), &saving.subject(current))
                .await
                .map_err(|e| unrecoverable(self.assessed, e))?;
            if matches!(saving.grain, Grain::Rows(_)) && *control != Control::CopyIn {
                connection.withhold_output();
            }
        }
        transaction.run(connection, control, task.part.clone()).await.map(|()| shown)
    }

    async fn check(
        &mut self,
        session: &mut dyn Session,
        transaction: &mut TransactionState,
        &Task { step, index, .. }: &Task<'_>,
        current: &Assessment,
        measure: Option<(Measure, ShownRows)>,
    ) -> Result<Option<Setback>, Stop> {
        if let Some((measure, shown)) = measure {
            let changes = measure.end(session, current, &mut transaction.work.created).await?;
            let among_shown = shown.changed(session).await?;
            self.totals.add(changes.iter().filter(|change| self.allowed.lists(change)));
            let fits = (self.allowed.check(&changes))
                .and_then(|()| check_writes_nothing(step, &changes))
                .and_then(|()| match &self.limits {
                    Some(limits) => {
                        self.as_approved(limits, index, current, &changes, &among_shown)
                    }
                    None => self.still_allowed(step, &changes),
                });
            self.measures.insert(index, changes);
            if let Err(excess) = fits {
                self.approval.inspect(|approval| transaction.claims.exceeded(&approval.id));
                let measures = std::mem::take(&mut self.measures);
                return Ok(Some(Setback::Halt(Cause::Exceeded(excess, measures))));
            }
        }
        let more = step.is_saved() && self.saves_more_after(index);
        let Some(recording) = self.recording.as_mut().filter(|_| step.is_saved()) else {
            return Ok(None);
        };
        match if more { recording.between(session).await } else { recording.after(session).await } {
            Ok(()) => Ok(None),
            Err(RecoveryError::Unforeseen(table)) => Ok(Some(Setback::Unsaved(table))),
            Err(error) => Err(unrecoverable(self.assessed, error)),
        }
    }

    /// Holds a step to the rows that the operator was shown. `among_shown` counts those that it changed.
    fn as_approved(
        &self,
        limits: &RowLimits<'_>,
        index: usize,
        current: &Assessment,
        changes: &[Reached],
        among_shown: &HashMap<(u32, Effect), u64>,
    ) -> Result<(), Excess> {
        let (position, none) = (self.assessed.position(index), Facts::default());
        let facts = current.facts.as_ref().unwrap_or(&none);
        limits.check_counts(position, facts, changes, &self.totals)?;
        limits.check_rows(position, |&TableImpact { oid, effect, .. }| {
            let id = (facts.root(oid, effect), effect);
            let changed = changes.iter().find(|change| (change.oid, change.effect) == id);
            let changed = changed.and_then(|change| change.rows).unwrap_or(0);
            changed.saturating_sub(among_shown.get(&(oid, effect)).copied().unwrap_or(0))
        })?;
        // A count that was unknown has no limit of its own, but HIGH told the operator of a small write.
        let was_unknown = self.assessed.steps[index].counts.values().any(|c| *c == Count::Unknown);
        let as_high = self.approval.is_some_and(|a| a.request.risk_level <= RiskLevel::High);
        let (rows, most) = (self.totals.rows(Effect::is_by_row), self.policy.limits.max_rows);
        if was_unknown && as_high && rows > most {
            return Err(Excess::Rows(format!(
                "its statements write {rows} rows, and HIGH covers {most} at most"
            )));
        }
        Ok(())
    }

    /// What policy or a licence allowed on an estimate, it must allow on the measure too.
    fn still_allowed(
        &self,
        step: &AssessedStatement<'_>,
        changes: &[Reached],
    ) -> Result<(), Excess> {
        let listed: Vec<Reached> =
            changes.iter().filter(|change| self.allowed.lists(change)).cloned().collect();
        // More rows than foreseen may call for a snapshot, but it takes none to keep what an insert leaves alone.
        let saved =
            step.needs_snapshot() || listed.iter().all(|change| change.effect == Effect::Insert);
        let mut measured = step.measured(&listed, self.policy);
        measured.count_with(&self.totals, &self.policy.limits);
        let ceiling = self.approval.and_then(|approval| approval.ceiling);
        let licensed = ceiling.is_some_and(|ceiling| {
            measured.level <= ceiling
                && (measured.level <= self.assessed.level()
                    || !self.policy.needs_two_approvers(measured.level))
        });
        let recoverable = self.approval.is_some_and(|approval| approval.request.impact.recoverable);
        match self.caller.decide(self.policy, &measured) {
            Decision::Allow { snapshot, .. } if !snapshot || saved => Ok(()),
            Decision::Allow { snapshot, .. } | Decision::Approve { snapshot }
                if licensed && (!snapshot || saved || recoverable) =>
            {
                Ok(())
            }
            _ => {
                let rows = self.totals.rows(Effect::is_by_row);
                let limit = match ceiling {
                    Some(_) => "its grant covers",
                    None => "policy allows without an approval",
                };
                Err(Excess::Rows(format!("it changes {rows} rows, more than {limit}")))
            }
        }
    }

    /// Notes what a statement is about to do to the transaction, and claims its token.
    async fn start(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        step: &AssessedStatement<'_>,
        current: &Assessment,
    ) -> Result<(), Stop> {
        if step.treatment == Treatment::Inspected && current.changes_catalog() {
            let ddl = if current.level >= RiskLevel::High { Ddl::Lasting } else { Ddl::Temporary };
            transaction.work.ddl = transaction.work.ddl.max(Some(ddl));
        }
        if step.treatment == Treatment::Inspected && current.runs_code() {
            transaction.ran_code(connection);
            transaction.work.expect_deferred(&self.reach);
        }
        if step.is_plain() { Ok(()) } else { self.claim(connection, transaction, true).await }
    }

    /// Marks the token as used, durably, before its statement is sent.
    async fn claim(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        may_query: bool,
    ) -> Result<(), Stop> {
        let Some(approval) =
            self.approval.filter(|approval| !transaction.claims.holds(&approval.id))
        else {
            return Ok(());
        };
        let approvals = &self.caller.gate.approvals;
        let in_block = connection.transaction() == Transaction::Block;
        let irreversible =
            |step: &AssessedStatement<'_>| step.assessment.atomicity == Atomicity::Irreversible;
        let reversible = in_block && !self.assessed.steps.iter().any(irreversible);
        let xid = match reversible && may_query {
            true => Some(transaction_id(connection.session()).await?),
            false => None,
        };
        let live = self.caller.gate.live_claims.add(&approval.id);
        if approvals.claim(&approval.id, xid, Timestamp::now()).await? {
            transaction.claims.add(Claim {
                id: approval.id.clone(),
                reversible,
                xid,
                exceeded: false,
                live,
            });
            approvals
                .tie_grant(approval, || self.caller.name_connection(), Timestamp::now())
                .await?;
        } else if !self.claimed || !self.is_spent(approval).await? {
            return Err(Refusal::spent(approval).into());
        }
        self.claimed = true;
        Ok(())
    }

    /// An earlier transaction of this same message has committed under the token.
    async fn is_spent(&self, approval: &Approval) -> Result<bool, Stop> {
        let current =
            self.caller.gate.approvals.by_token(approval.id.as_str(), Timestamp::now()).await?;
        Ok(current.is_some_and(|current| current.execution == crate::store::Execution::Committed))
    }
}

/// Whether a query of pghold's could take the transaction's MVCC snapshot where this step would not.
/// Such a step changes no rows, so it needs no measuring or saving.
async fn bars_queries(
    connection: &mut dyn Connection,
    step: &AssessedStatement<'_>,
) -> Result<bool, Stop> {
    Ok(!step.is_query()
        && connection.transaction() == Transaction::Block
        && !is_read_committed(connection.session()).await?)
}

/// A statement below HIGH was taken to change no lasting table.
fn check_writes_nothing(step: &AssessedStatement<'_>, changes: &[Reached]) -> Result<(), Excess> {
    match changes.first().filter(|_| step.assessment.level < RiskLevel::High) {
        Some(change) => Err(Excess::Unlisted(format!(
            "it writes to {}, which was not foreseen",
            change.display_name()
        ))),
        None => Ok(()),
    }
}

pub fn forget_prepared(connection: &mut dyn Connection, control: &Control) {
    match control {
        Control::Prepare(name) => connection.forget_prepared(Some(name)),
        Control::Deallocate(name) => connection.forget_prepared(name.as_deref()),
        Control::DiscardAll => connection.forget_prepared(None),
        _ => {}
    }
}

async fn transaction_id(session: &mut dyn Session) -> Result<u64, Stop> {
    let rows =
        session.query("SELECT pg_catalog.pg_current_xact_id()::pg_catalog.text", &[]).await?;
    let xid = rows.concat().into_iter().flatten().find_map(|xid| xid.parse().ok());
    xid.ok_or_else(|| Stop::postgres("XX000", "Postgres gave no transaction ID"))
}
