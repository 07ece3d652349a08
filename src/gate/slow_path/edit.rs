//! Runs an operator's edit in place of the message that presented its token.
//!
//! The edit is inspected on the agent's connection like any message, and held
//! to its own request. Nothing of the agent's text reaches Postgres to be run.

use jiff::Timestamp;

use super::message_run::MessageRun;
use crate::gate::assess::inspect::Inspection;
use crate::gate::assess::message::{AssessedMessage, ConnectionFacts};
use crate::gate::assess::statement::Observed;
use crate::gate::authorize::hold::{Growth, void};
use crate::gate::connection::{Message, Stop, Transaction};
use crate::gate::execute::run::{Cause, Halt};
use crate::gate::fast_path::{moves_transaction, needs_lockstep};
use crate::gate::refusal::Refusal;
use crate::gate::transaction::state::BEGIN;
use crate::policy::Decision;
use crate::sql::{Control, Script, Statement};
use crate::store::Approval;

impl MessageRun<'_> {
    /// `sent` is what is left to run of the agent's message.
    pub async fn run_edit(&mut self, sent: &[Statement], approval: Approval) -> Result<(), Stop> {
        self.audit.approval = Some(approval.id.clone());
        let text =
            match self.connection.substitute(&approval.request.sql, &self.message.bound).await? {
                Ok(text) => text,
                Err(why) => return Err(self.give_up(&approval, why).await),
            };
        let message = Message { text, bound: self.message.bound.clone(), ..*self.message };
        let script =
            Script::parse(&message.text, message.syntax).map_err(|error| error.to_string());
        let alike = |script: Script| Ok(check_alike(sent, &script.statements).map(|()| script)?);
        let script = match script.and_then(alike) {
            Ok(script) => script,
            Err(why) => return Err(self.give_up(&approval, &why).await),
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
    async fn give_up(&mut self, approval: &Approval, why: &str) -> Stop {
        let why = format!("the operator's edit was not run: {why}");
        match self.caller.gate.approvals.withdraw(&approval.id, &why, Timestamp::now()).await {
            Ok(()) => void(&why, approval).into(),
            Err(error) => error.into(),
        }
    }

    async fn run_edited(&mut self, script: &Script, approval: Approval) -> Result<(), Stop> {
        let was_idle = self.connection.transaction() == Transaction::Idle;
        let mut assessed = self.assessed(script, &script.statements);
        let known = self.transaction.survey(self.connection, true).await?;
        let facts_known = ConnectionFacts {
            known: &known,
            bound: &self.message.bound,
            cursors_run_code: self.transaction.flags().cursors_run_code,
            observed: Some(Observed::None),
        };
        self.transaction.open(self.connection, BEGIN).await?;
        let (caller, policy, message) = (self.caller, &*self.policy, self.message);
        Inspection { caller, policy, message, facts_known: &facts_known }
            .run(self.connection, &mut assessed)
            .await?;
        if was_idle {
            self.transaction.roll_back(self.connection).await?;
        }
        (self.audit.operation, self.audit.level) = (assessed.operation(), assessed.level());
        let blocked = assessed.block_reason().map(|why| Growth::Void(why.to_owned()));
        if let Some(Growth::Void(change) | Growth::Exceeds(change)) =
            blocked.or_else(|| self.hold(&assessed).growth(&approval))
        {
            return Err(self.give_up(&approval, &change).await);
        }

        hold_all(&mut assessed);
        self.connection.tell_of_edit(&approval.id, &approval.request.sql);
        self.audit.edit = Some(approval.request.sql.clone());
        let why = match self.execute(&assessed, Some(approval)).await? {
            None => return Ok(()),
            Some(Halt { cause: Cause::Exceeded(excess, _), .. }) => excess.to_string(),
            Some(Halt { cause: Cause::Tripped(_), .. }) => "it tried to write".to_owned(),
        };
        Err(Refusal::exceeded(format!("the operator's edit was rolled back: {why}"), None).into())
    }
}

/// An edit runs under its approval, and spends it, even where policy would let it through.
pub fn hold_all(assessed: &mut AssessedMessage<'_>) {
    for step in assessed.steps.iter_mut().filter(|step| !concerns_client(&step.statement.control)) {
        if let Decision::Allow { snapshot, .. } = step.decision {
            step.decision = Decision::Approve { snapshot };
        }
    }
}

/// The client keeps track of these, and would go wrong if an edit added or left out one.
fn concerns_client(control: &Control) -> bool {
    moves_transaction(control) || (needs_lockstep(control) && *control != Control::CopyIn)
}

pub fn check_alike(sent: &[Statement], edit: &[Statement]) -> Result<(), &'static str> {
    let controls = |statements: &[Statement]| -> Vec<Control> {
        let all = statements.iter().map(|statement| statement.control.clone());
        all.filter(|control| concerns_client(control) || *control == Control::CopyIn).collect()
    };
    if edit.iter().all(|statement| concerns_client(&statement.control)) {
        Err("the edit has no statement to run")
    } else if controls(sent) != controls(edit) {
        Err("an edit must keep the original's transaction control, PREPARE, DEALLOCATE and \
             COPY FROM STDIN, and add none")
    } else {
        Ok(())
    }
}
