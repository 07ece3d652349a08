//! The slow path: takes one message from assessment to its end.
//!
//! The relay is at rest meanwhile: every earlier message has been answered, and
//! no later one is read.

use std::sync::Arc;

use jiff::Timestamp;

use super::message_run::{AuditNote, MessageRun};
use crate::approval::Outcome;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Stop, Transaction};
use crate::gate::fast_path::TransactionFlags;
use crate::gate::refusal::RefusalKind;
use crate::gate::transaction::state::TransactionState;
use crate::risk::{Operation, RiskLevel};

/// One connection's state in the gate.
pub struct SlowPath {
    caller: Arc<Caller>,
    transaction: TransactionState,
}

impl SlowPath {
    pub fn new(caller: Arc<Caller>) -> Self {
        Self { transaction: TransactionState::new(caller.clone()), caller }
    }

    pub fn flags(&self) -> TransactionFlags {
        self.transaction.flags()
    }

    /// Whether it must see the next Sync.
    pub fn has_adopted(&self) -> bool {
        self.transaction.gateway_began()
    }

    /// On an error the transaction is as a server error would have left it.
    pub async fn handle(
        &mut self,
        connection: &mut dyn Connection,
        message: &Message,
    ) -> Result<(), Stop> {
        let started = Timestamp::now();
        let mut audit = AuditNote {
            operation: Operation::Unknown,
            level: RiskLevel::High,
            approval: None,
            observed: None,
            edit: None,
        };
        let run = MessageRun {
            caller: &self.caller,
            policy: self.caller.gate.policy.load_full(),
            message,
            connection,
            transaction: &mut self.transaction,
            audit: &mut audit,
        };
        let mut result = run.run().await;
        if result.is_ok() && matches!(message.form, Form::Query | Form::Call) {
            result = self.transaction.commit(connection).await;
        }
        if let Err(Stop::Refused(refusal)) = &mut result {
            refusal.risk_level = audit.level;
            audit.approval = refusal.approval_id.clone().or(audit.approval);
        }
        // A statement's record is made when it is executed.
        if message.form != Form::Parse || result.is_err() {
            self.audit(message, &audit, started, &result);
        }
        match &result {
            Ok(()) => connection.acknowledge(),
            Err(Stop::Io(_)) => {}
            Err(stop) => {
                if matches!(stop, Stop::Refused(refusal) if refusal.strike) {
                    self.strike().await;
                }
                self.fail(connection).await?;
            }
        }
        result
    }

    /// The client's Sync: where Postgres would have committed what pghold adopted.
    pub async fn sync(&mut self, connection: &mut dyn Connection) -> Result<(), Stop> {
        self.transaction.commit(connection).await
    }

    /// Call once the upstream connection is closed, which rolls its transaction back.
    pub async fn close(mut self) {
        self.transaction.end(Outcome::RolledBack).await;
        let Caller { gate, agent, connection, .. } = &*self.caller;
        if let Some(id) = connection.get()
            && let Err(error) = gate.approvals.end_grants(agent, id, Timestamp::now()).await
        {
            tracing::error!(agent = agent.id, %error, "cannot end the grant of a closed connection");
        }
    }

    /// Leaves the transaction as a server error would.
    pub async fn fail(&mut self, connection: &mut dyn Connection) -> std::io::Result<()> {
        if self.transaction.gateway_began() {
            return self.transaction.roll_back(connection).await;
        }
        match connection.transaction() {
            Transaction::Implicit | Transaction::Block => connection.fail_transaction().await,
            Transaction::Idle | Transaction::Failed => Ok(()),
        }
    }

    async fn strike(&self) {
        let agent = &self.caller.agent;
        if let Err(error) = self.caller.gate.approvals.strike(agent, Timestamp::now()).await {
            tracing::error!(agent = agent.id, %error, "cannot store a strike");
        }
    }

    fn audit(
        &self,
        message: &Message,
        audit: &AuditNote,
        started: Timestamp,
        result: &Result<(), Stop>,
    ) {
        let error = result.as_ref().err().map(|stop| match stop {
            Stop::Refused(refusal) => refusal.message.as_str(),
            Stop::Postgres(error) => &error.message,
            Stop::Failed(message) => message,
            Stop::Io(_) => "the connection was lost",
        });
        let sql = audit
            .edit
            .as_deref()
            .map_or_else(|| message.syntax.encoding.decode(&message.text), Into::into);
        let mut record = self.caller.record(
            &sql,
            (audit.operation, audit.level),
            (started, Timestamp::now()),
            error,
        );
        if let Err(Stop::Refused(refusal)) = result {
            record.status = refusal.status.status();
        }
        record.observed = audit.observed.map(RefusalKind::status);
        record.approval_id = audit.approval.as_ref();
        self.caller.audit(&record);
    }
}
