//! One message on its way through the slow path, and the steps that every kind of message shares.

use std::sync::Arc;

use jiff::Timestamp;

use crate::gate::assess::judge::Inspection;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::RunMode;
use crate::gate::authorize::snapshot_and_hold::Hold;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Message, Permit, Reply, Stop};
use crate::gate::execute::run_statements::{Ended, Execution, forget_prepared};
use crate::gate::refusal::{Refusal, RefusalKind};
use crate::gate::shared::earlier_runs::Observed;
use crate::gate::transaction::state::TransactionState;
use crate::policy::Policy;
use crate::risk::{Operation, RiskLevel};
use crate::sql::{Script, Statement};
use crate::store::{Approval, ApprovalId};

/// What the audit will say of a message, filled in as it becomes known.
pub struct AuditNote {
    pub operation: Operation,
    pub level: RiskLevel,
    pub approval: Option<ApprovalId>,
    /// What would have happened, under a policy that only observes.
    pub would_refuse: Option<RefusalKind>,
    /// The text that ran in place of the agent's.
    pub edit: Option<String>,
}

impl AuditNote {
    pub fn note(&mut self, assessed: &AssessedMessage<'_>) {
        (self.operation, self.level) = (assessed.operation(), assessed.level());
    }
}

pub struct MessageRun<'a> {
    pub caller: &'a Caller,
    pub policy: Arc<Policy>,
    pub message: &'a Message,
    pub connection: &'a mut dyn Connection,
    pub transaction: &'a mut TransactionState,
    pub audit: &'a mut AuditNote,
}

impl<'a> MessageRun<'a> {
    /// Assesses `statements` from their text alone.
    pub fn assess_text<'s>(
        &mut self,
        script: &'s Script,
        statements: &'s [Statement],
    ) -> AssessedMessage<'s> {
        let assessed = AssessedMessage::new(script, statements, self.caller, &self.policy);
        self.audit.note(&assessed);
        assessed
    }

    /// For the agent's own connection. `refresh` reads the catalog even if the cached one is recent.
    pub async fn inspection(
        &mut self,
        observed: Observed,
        refresh: bool,
    ) -> Result<Inspection<'a>, Stop> {
        Ok(Inspection {
            caller: self.caller,
            policy: self.policy.clone(),
            message: self.message,
            view: self.transaction.catalog(self.connection, refresh).await?,
            cursors_run_code: self.transaction.flags().cursors_run_code,
            observed,
        })
    }

    pub fn hold<'h>(&'h self, assessed: &'h AssessedMessage<'h>) -> Hold<'h> {
        let (bound, created) = (&self.message.bound, &self.transaction.effects.created);
        Hold { caller: self.caller, policy: &self.policy, assessed, bound, created }
    }

    /// Sends the message in one piece if nothing in it needs watching, and else a statement at a time.
    pub async fn execute(
        &mut self,
        assessed: &AssessedMessage<'_>,
        approval: Option<Approval>,
    ) -> Result<Ended, Stop> {
        let whole = assessed.statements.len() == assessed.script.statements.len();
        let untracked = !self.transaction.flags().tracked
            && assessed.statements.iter().all(|statement| {
                statement.is_allowed_outright() && statement.run_mode == RunMode::Direct
            });
        if whole && (untracked || assessed.statements.is_empty()) {
            assessed
                .statements
                .iter()
                .for_each(|statement| forget_prepared(self.connection, &statement.parsed.control));
            return self.send_whole().await.map(|()| Ended::Completed);
        }
        self.audit.approval = approval.as_ref().map(|approval| approval.id.clone());
        let execution =
            Execution::new(self.caller, &self.policy, self.message, assessed, approval.as_ref());
        execution.run(self.connection, self.transaction).await
    }

    pub async fn send_whole(&mut self) -> Result<(), Stop> {
        match self.connection.run(Permit::new(None, false)).await? {
            Reply::Completed(_) => Ok(()),
            Reply::Failed(message) => Err(Stop::Failed(message)),
        }
    }

    /// Refuses while the agent is quarantined or the gateway is paused.
    pub fn check_suspension(&self, level: RiskLevel) -> Result<(), Stop> {
        match self.caller.suspension(level, Timestamp::now()) {
            Some(suspension) => Err(Refusal::suspended(&suspension).into()),
            None => Ok(()),
        }
    }
}
