//! The messages, and the leading statements, that are never held for an operator.

use super::message_run::MessageRun;
use crate::gate::assess::judge::check_syntax;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::RunMode;
use crate::gate::connection::{Form, Stop, Transaction};
use crate::gate::execute::read_only_guard;
use crate::gate::execute::run_statements::Ended;
use crate::gate::refusal::Refusal;
use crate::gate::session_statements::rolls_back;
use crate::gate::shared::earlier_runs::Observed;
use crate::gate::transaction::state::BEGIN;
use crate::risk::{self, Operation, RiskLevel};
use crate::sql::{Control, LexError, Statement};

impl MessageRun<'_> {
    /// Runs the leading statements that must come before any query of pghold's:
    /// those that leave a failed transaction, and a harmless SET, which may be
    /// SET TRANSACTION. Gives the rest.
    pub async fn run_leading_statements<'s>(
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

    /// A Parse runs no code, except the checks of a domain that one of its literals is cast to.
    pub async fn run_parse(&mut self, assessed: &AssessedMessage<'_>) -> Result<(), Stop> {
        if self.policy.observe || self.connection.transaction() == Transaction::Failed {
            return self.send_whole().await;
        }
        let view = self.transaction.catalog(self.connection, false).await?;
        let exposures = || {
            assessed
                .statements
                .iter()
                .map(|statement| view.catalog.code.exposure(&statement.from_text.mentions))
        };
        if !view.may_be_stale && !exposures().any(|exposure| exposure.at_parse) {
            return self.send_whole().await;
        }
        self.transaction.open(self.connection, BEGIN).await?;
        let hazard = exposures().any(|exposure| exposure.at_parse && exposure.hazard);
        if hazard
            || read_only_guard::run(self.connection, self.transaction, &Control::None, None).await?
                != Observed::Nothing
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

    /// An Execute of a portal that the server already has. It was judged when it was made,
    /// so the rest of it may only read.
    pub async fn resume_portal(&mut self, mut assessed: AssessedMessage<'_>) -> Result<(), Stop> {
        for statement in &mut assessed.statements {
            statement.allow();
            if self.transaction.flags().cursors_run_code
                && statement.parsed.control == Control::None
            {
                statement.run_mode = RunMode::Guarded;
            }
        }
        if matches!(self.execute(&assessed, None).await?, Ended::Completed) {
            return Ok(());
        }
        let message = "this portal tried to write after its first rows, and was rolled back";
        Err(Refusal::unable(
            message,
            "Execute the statement with no row limit, to ask for approval.",
        )
        .into())
    }

    /// Text that the lexer rejects gets Postgres's own error, if Postgres has one.
    pub async fn refuse_unreadable(&mut self, error: LexError) -> Result<(), Stop> {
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
}
