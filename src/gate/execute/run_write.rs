//! Runs one write: lock, claim the token, save the old rows, run, measure, check, save the new rows.
//!
//! The write runs in a savepoint, inside a transaction block. The client hears that it completed
//! only after it has been checked, and nothing can commit it before its snapshot is durable.

use std::ops::Range;

use super::check_changes::{ChangeCheck, Measured};
use super::claim_token::Token;
use super::measure::Measurement;
use crate::catalog::ShownRows;
use crate::gate::allowed_tables::Excess;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::{AssessedStatement, RunMode, needs_measuring};
use crate::gate::assess::what_to_save::{WhatToSave, is_copy_freeze};
use crate::gate::authorize::snapshot_and_hold::unrecoverable;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Stop};
use crate::gate::refusal::Refusal;
use crate::gate::session_statements::is_transaction_control;
use crate::gate::transaction::state::{Ddl, TransactionState};
use crate::gate::transaction::statement_savepoint::{self, STATEMENT};
use crate::policy::Policy;
use crate::recovery::{self, Granularity, Recording, RecoveryError};
use crate::risk::{Assessment, Reached, RiskLevel};
use crate::sql::Control;
use crate::store::Approval;
use crate::upstream::{Bound, Session};

/// What the writes of one message share.
pub struct Writer<'a> {
    policy: &'a Policy,
    assessed: &'a AssessedMessage<'a>,
    bound: &'a Bound,
    approval: Option<&'a Approval>,
    pub token: Token<'a>,
    changes: ChangeCheck<'a>,
    recording: Option<Recording<'a>>,
}

/// One try at a write.
struct Attempt<'t> {
    statement: &'t AssessedStatement<'t>,
    index: usize,
    part: Option<Range<usize>>,
    /// Whether its filter is run first, to find the rows to save without a table lock.
    forecasts: bool,
}

/// How a try ended. Unless it is `Kept`, the write was rolled back.
enum Checked {
    Kept,
    Exceeded(Excess),
    /// It changed rows of this table that the forecast did not have, so they were not saved.
    RowsMissed(String),
}

impl<'a> Writer<'a> {
    pub fn new(
        caller: &'a Caller,
        policy: &'a Policy,
        assessed: &'a AssessedMessage<'a>,
        bound: &'a Bound,
        approval: Option<&'a Approval>,
    ) -> Self {
        let snapshot = approval.and_then(|approval| approval.request.snapshot_id.as_ref());
        Self {
            policy,
            assessed,
            bound,
            approval,
            token: Token::new(caller, assessed, approval),
            changes: ChangeCheck::new(caller, policy, assessed, approval),
            recording: snapshot.map(|id| caller.recovery().record(id)),
        }
    }

    /// Such a snapshot must see every row that has been committed.
    pub fn saves_whole_tables(&self) -> bool {
        self.recording.is_some()
            && (self.assessed.is_unbounded()
                || self.assessed.tables().any(|table| !table.effect.is_by_row()))
    }

    /// Call it before anything that can commit.
    pub async fn make_snapshot_durable(&mut self) -> Result<(), Stop> {
        let Some(recording) = &mut self.recording else { return Ok(()) };
        recording.catch_up().await.map_err(|e| unrecoverable(self.assessed, e))
    }

    pub fn take_measured(&mut self) -> Measured {
        std::mem::take(&mut self.changes.measured)
    }

    /// Runs the statement at `index`. Gives the reason if it changed too much and was rolled back.
    /// If the forecast missed a row, the statement runs once more under a table lock.
    pub async fn write(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        index: usize,
        part: Option<Range<usize>>,
    ) -> Result<Option<Excess>, Stop> {
        let statement = &self.assessed.statements[index];
        let mut attempt = Attempt { statement, index, part, forecasts: true };
        loop {
            let totals = self.changes.totals.clone();
            let table = match self.attempt(connection, transaction, &attempt).await? {
                Checked::Kept => return Ok(None),
                Checked::Exceeded(excess) => return Ok(Some(excess)),
                Checked::RowsMissed(table) => table,
            };
            let repeatable =
                connection.retract_output() && statement.parsed.control != Control::CopyIn;
            if !std::mem::take(&mut attempt.forecasts) || !repeatable {
                return Err(unrecoverable(self.assessed, RecoveryError::Unforeseen(table)));
            }
            self.changes.totals = totals;
        }
    }

    async fn attempt(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        attempt: &Attempt<'_>,
    ) -> Result<Checked, Stop> {
        let (current, to_save) = self.lock(connection, transaction, attempt).await?;
        let measurement = match needs_measuring(&current) {
            true => Some(Measurement::begin(connection.session(), &current).await?),
            false => None,
        };
        self.begin(connection, transaction, attempt.statement, &current).await?;
        let sent = if measurement.is_none() && to_save.is_none() {
            self.save_and_send(connection, transaction, attempt, &current, None).await?;
            return Ok(Checked::Kept);
        } else if is_copy_freeze(attempt.statement) {
            // The savepoint must come after it, so only failing the transaction takes its rows back.
            let shown =
                self.save_and_send(connection, transaction, attempt, &current, to_save).await?;
            STATEMENT.begin(connection.session(), &[]).await.map_err(std::io::Error::other)?;
            Ok(shown)
        } else {
            STATEMENT.begin(connection.session(), &[]).await?;
            self.save_and_send(connection, transaction, attempt, &current, to_save).await
        };
        let checked = match sent {
            Ok(shown) => {
                let measurement = measurement.map(|measurement| (measurement, shown));
                self.check_and_save(
                    connection.session(),
                    transaction,
                    attempt,
                    &current,
                    measurement,
                )
                .await
            }
            Err(stop) => Err(stop),
        };
        statement_savepoint::end(connection, checked, |checked| matches!(checked, Checked::Kept))
            .await
    }

    /// Takes the locks that the snapshot needs. Gives the statement's assessment as of now.
    async fn lock(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        &Attempt { statement, index, forecasts, .. }: &Attempt<'_>,
    ) -> Result<(Assessment, Option<WhatToSave>), Stop> {
        let current = match index {
            // Nothing has run since it was inspected.
            0 => statement.assessment.clone(),
            _ => self.resolve_names(connection, transaction, statement).await?,
        };
        if self.recording.is_none() || !statement.is_saved() {
            return Ok((current, None));
        }
        let (session, bound) = (connection.session(), forecasts.then_some(self.bound));
        let to_save = WhatToSave::of(session, self.policy, statement, &current, bound).await?;
        recovery::lock(session, &to_save.subject(&current))
            .await
            .map_err(|e| unrecoverable(self.assessed, e))?;
        // Whoever held the lock before may have changed what the names mean.
        Ok((self.resolve_names(connection, transaction, statement).await?, Some(to_save)))
    }

    /// Refuses the statement if it now reaches a table, or runs an operation, that was not decided on.
    async fn resolve_names(
        &self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        statement: &AssessedStatement<'_>,
    ) -> Result<Assessment, Stop> {
        let view = transaction.catalog(connection, false).await?;
        let (mut current, facts) = statement
            .reach(connection.session(), &view.catalog.code, &statement.from_text, None)
            .await?;
        current.facts = Some(facts);
        let foreseen = |table: &Reached| {
            self.changes.allowed.lists(table) || transaction.effects.created.contains(&table.oid)
        };
        let new_operation = (current.operations.iter()).find(|(operation, level)| {
            *level >= RiskLevel::High && !statement.assessment.does(*operation)
        });
        let new_table = current.permanent_tables().find(|table| !foreseen(table));
        let change = match (new_table, new_operation) {
            _ if self.changes.assessed_tables.is_unbounded() => return Ok(current),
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
            Some(approval) => Refusal { hint: hint.into(), ..Refusal::void(&change, approval) },
            None => Refusal::unable(format!("{}: {change}", statement.assessment.operation), hint),
        }))
    }

    /// Notes what a statement is about to do to the transaction, and claims the token.
    pub async fn begin(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        statement: &AssessedStatement<'_>,
        current: &Assessment,
    ) -> Result<(), Stop> {
        if statement.run_mode == RunMode::Inspected && current.changes_catalog() {
            let ddl =
                if current.level >= RiskLevel::High { Ddl::Permanent } else { Ddl::Temporary };
            transaction.effects.ddl = transaction.effects.ddl.max(Some(ddl));
        }
        if statement.run_mode == RunMode::Inspected && current.runs_code() {
            transaction.ran_code(connection);
            transaction.effects.expect_deferred(&self.changes.assessed_tables);
        }
        if statement.is_allowed_outright() {
            return Ok(());
        }
        self.token.claim(connection, transaction).await
    }

    /// Finds the rows that the operator was shown, saves the old rows, and sends the statement.
    async fn save_and_send(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        attempt: &Attempt<'_>,
        current: &Assessment,
        to_save: Option<WhatToSave>,
    ) -> Result<ShownRows, Stop> {
        let (parsed, keys) = (attempt.statement.parsed, self.changes.shown_keys(attempt.index));
        let shown =
            ShownRows::find(connection.session(), current, parsed, self.bound, &keys).await?;
        if let Some((recording, to_save)) = self.recording.as_mut().zip(to_save) {
            recording
                .before(connection.session(), &to_save.subject(current))
                .await
                .map_err(|e| unrecoverable(self.assessed, e))?;
            // It can be run again only if the client has seen none of its output.
            if matches!(to_save.grain, Granularity::Rows(_)) && parsed.control != Control::CopyIn {
                connection.withhold_output();
            }
        }
        transaction.run(connection, &parsed.control, attempt.part.clone()).await.map(|()| shown)
    }

    /// Checks what the statement changed, and saves the new rows.
    async fn check_and_save(
        &mut self,
        session: &mut dyn Session,
        transaction: &mut TransactionState,
        &Attempt { statement, index, .. }: &Attempt<'_>,
        current: &Assessment,
        measurement: Option<(Measurement, ShownRows)>,
    ) -> Result<Checked, Stop> {
        if let Some((measurement, shown)) = measurement {
            let changes =
                measurement.end(session, current, &mut transaction.effects.created).await?;
            let among_shown = shown.changed(session).await?;
            if let Err(excess) = self.changes.check(index, current, changes, &among_shown) {
                self.approval.inspect(|approval| transaction.claims.exceeded(&approval.id));
                return Ok(Checked::Exceeded(excess));
            }
        }
        let Some(recording) = self.recording.as_mut().filter(|_| statement.is_saved()) else {
            return Ok(Checked::Kept);
        };
        // The manifest is stored once, by the last write before anything can commit.
        let more_follow = (self.assessed.statements[index + 1..].iter())
            .take_while(|later| !is_transaction_control(&later.parsed.control))
            .any(AssessedStatement::is_saved);
        let saved = match more_follow {
            true => recording.between(session).await,
            false => recording.after(session).await,
        };
        match saved {
            Ok(()) => Ok(Checked::Kept),
            Err(RecoveryError::Unforeseen(table)) => Ok(Checked::RowsMissed(table)),
            Err(error) => Err(unrecoverable(self.assessed, error)),
        }
    }
}
