//! Runs an operator's edit in place of the message that presented its token.
//!
//! The edit is inspected on the agent's connection like any message, and held
//! to its own request. Nothing of the agent's text reaches Postgres to be run.

use jiff::Timestamp;

use super::message_run::MessageRun;
use crate::gate::authorize::edit_rules::{check_alike, hold_all};
use crate::gate::authorize::find_approval::Mismatch;
use crate::gate::connection::{Message, Stop, Transaction};
use crate::gate::execute::run_statements::Ended;
use crate::gate::refusal::Refusal;
use crate::gate::shared::earlier_runs::Observed;
use crate::gate::transaction::state::BEGIN;
use crate::sql::{Script, Statement};
use crate::store::Approval;

impl MessageRun<'_> {
    /// `sent` is what is left to run of the agent's message.
    pub async fn run_edit(&mut self, sent: &[Statement], approval: Approval) -> Result<(), Stop> {
        self.audit.approval = Some(approval.id.clone());
        let text =
            match self.connection.substitute(&approval.request.sql, &self.message.bound).await? {
                Ok(text) => text,
                Err(why) => return Err(self.withdraw_edit(&approval, why).await),
            };
        let message = Message { text, bound: self.message.bound.clone(), ..*self.message };
        let script =
            Script::parse(&message.text, message.syntax).map_err(|error| error.to_string());
        let alike = |script: Script| Ok(check_alike(sent, &script.statements).map(|()| script)?);
        let script = match script.and_then(alike) {
            Ok(script) => script,
            Err(why) => return Err(self.withdraw_edit(&approval, &why).await),
        };
        let mut run = MessageRun {
            caller: self.caller,
            policy: self.policy.clone(),
            message: &message,
            connection: self.connection,
            transaction: self.transaction,
            audit: self.audit,
        };
        run.run_edited(&script, approval).await
    }

    /// Withdraws an edit that cannot run, so that the agent can ask anew.
    async fn withdraw_edit(&mut self, approval: &Approval, why: &str) -> Stop {
        let why = format!("the operator's edit was not run: {why}");
        match self.caller.gate.approvals.withdraw(&approval.id, &why, Timestamp::now()).await {
            Ok(()) => Refusal::void(&why, approval).into(),
            Err(error) => error.into(),
        }
    }

    async fn run_edited(&mut self, script: &Script, approval: Approval) -> Result<(), Stop> {
        let was_idle = self.connection.transaction() == Transaction::Idle;
        let mut assessed = self.assess_text(script, &script.statements);
        let inspection = self.inspection(Observed::SkipGuard, true).await?;
        self.transaction.open(self.connection, BEGIN).await?;
        inspection.run(self.connection, &mut assessed).await?;
        if was_idle {
            self.transaction.roll_back(self.connection).await?;
        }
        self.audit.note(&assessed);
        let blocked = assessed.block_reason().map(|why| Mismatch::Void(why.to_owned()));
        if let Some(Mismatch::Void(change) | Mismatch::Exceeds(change)) =
            blocked.or_else(|| self.hold(&assessed).mismatch(&approval))
        {
            return Err(self.withdraw_edit(&approval, &change).await);
        }

        hold_all(&mut assessed);
        self.connection.tell_of_edit(&approval.id, &approval.request.sql);
        self.audit.edit = Some(approval.request.sql.clone());
        let why = match self.execute(&assessed, Some(approval)).await? {
            Ended::Completed => return Ok(()),
            Ended::Exceeded { excess, .. } => excess.to_string(),
            Ended::GuardFailed { .. } => "it tried to write".to_owned(),
        };
        Err(Refusal::exceeded(format!("the operator's edit was rolled back: {why}"), None).into())
    }
}
