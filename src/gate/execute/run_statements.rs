//! Runs a decided message, a statement at a time.

pub use super::check_changes::Measured;
use super::read_only_guard;
use super::run_write::Writer;
use crate::approval::Outcome;
use crate::gate::allowed_tables::Excess;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::{AssessedStatement, RunMode};
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Stop, Transaction};
use crate::gate::session_statements::is_transaction_control;
use crate::gate::shared::earlier_runs::Observed;
use crate::gate::transaction::state::{
    BEGIN, BEGIN_READ_COMMITTED, TransactionState, is_read_committed,
};
use crate::policy::Policy;
use crate::risk::Atomicity;
use crate::sql::Control;
use crate::store::Approval;

/// How a run ended. Unless it completed, the statement at `index` was rolled back
/// and those after it have not run.
pub enum Ended {
    Completed,
    /// A read failed the read-only guard.
    GuardFailed {
        index: usize,
        observed: Observed,
    },
    /// A write changed more than was allowed. `measured` has it and the statements before it.
    Exceeded {
        index: usize,
        excess: Excess,
        measured: Measured,
    },
}

pub struct Execution<'a> {
    assessed: &'a AssessedMessage<'a>,
    message: &'a Message,
    writer: Writer<'a>,
}

impl<'a> Execution<'a> {
    pub fn new(
        caller: &'a Caller,
        policy: &'a Policy,
        message: &'a Message,
        assessed: &'a AssessedMessage<'a>,
        approval: Option<&'a Approval>,
    ) -> Self {
        let writer = Writer::new(caller, policy, assessed, &message.bound, approval);
        Self { assessed, message, writer }
    }

    /// The client is not yet told that the last statement completed, and a
    /// transaction that pghold began is left open.
    pub async fn run(
        mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
    ) -> Result<Ended, Stop> {
        let outcome = self.run_statements(connection, transaction).await;
        if matches!(outcome, Err(Stop::Io(_))) {
            return outcome;
        }
        // However it ended, the statements that did run may still be committed.
        match self.writer.make_snapshot_durable().await {
            Ok(()) => outcome,
            Err(stop) => {
                transaction.roll_back_all(connection).await?;
                outcome.and(Err(stop))
            }
        }
    }

    async fn run_statements(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
    ) -> Result<Ended, Stop> {
        let several = self.message.form == Form::Query && self.assessed.script.statements.len() > 1;
        let begin = if self.writer.saves_whole_tables() { BEGIN_READ_COMMITTED } else { BEGIN };
        for (index, statement) in self.assessed.statements.iter().enumerate() {
            connection.acknowledge();
            let control = &statement.parsed.control;
            let outside_block = statement.assessment.atomicity == Atomicity::OutsideTransaction
                && connection.transaction() == Transaction::Idle
                && !several;
            // Postgres runs the statements of one Query in one transaction.
            if (several && !is_transaction_control(control))
                || (statement.needs_block() && !outside_block)
            {
                transaction.open(connection, begin).await?;
            }
            if is_transaction_control(control) {
                self.writer.make_snapshot_durable().await?;
            }
            forget_prepared(connection, control);
            let part = several.then(|| statement.parsed.span.clone());
            match statement.run_mode {
                RunMode::Guarded => {
                    let observed =
                        read_only_guard::run(connection, transaction, control, part).await?;
                    if observed != Observed::Nothing {
                        return Ok(Ended::GuardFailed { index, observed });
                    }
                }
                RunMode::Inspected if must_not_query(connection, statement).await? => {
                    self.writer.token.claim_without_query(connection, transaction, index).await?;
                    transaction.run(connection, control, part).await?;
                }
                RunMode::Inspected if connection.transaction() == Transaction::Block => {
                    if let Some(excess) =
                        self.writer.write(connection, transaction, index, part).await?
                    {
                        let measured = self.writer.take_measured();
                        return Ok(Ended::Exceeded { index, excess, measured });
                    }
                }
                RunMode::Inspected | RunMode::Direct => {
                    self.writer
                        .begin(connection, transaction, statement, &statement.assessment)
                        .await?;
                    transaction.run(connection, control, part).await?;
                }
            }
            if outside_block {
                transaction.end(Outcome::Committed).await;
            }
        }
        Ok(Ended::Completed)
    }
}

/// True for a LOCK or a SET under REPEATABLE READ or SERIALIZABLE. A query of pghold's would take
/// the transaction's MVCC snapshot, and the statement itself does not. It changes no rows, so
/// there is nothing to measure or save.
async fn must_not_query(
    connection: &mut dyn Connection,
    statement: &AssessedStatement<'_>,
) -> Result<bool, Stop> {
    Ok(!statement.is_query()
        && connection.transaction() == Transaction::Block
        && !is_read_committed(connection.session()).await?)
}

/// Tells the relay which prepared statements this statement may replace or remove.
pub fn forget_prepared(connection: &mut dyn Connection, control: &Control) {
    match control {
        Control::Prepare(name) => connection.forget_prepared(Some(name)),
        Control::Deallocate(name) => connection.forget_prepared(name.as_deref()),
        Control::DiscardAll => connection.forget_prepared(None),
        _ => {}
    }
}
