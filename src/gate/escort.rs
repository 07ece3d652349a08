//! The slow path: takes one message from assessment to its end.
//!
//! The relay is at rest meanwhile: every earlier message has been answered, and
//! no later one is read.

use std::sync::Arc;

use jiff::Timestamp;

use super::connection::{Connection, Form, Message, Stop, Transaction};
use super::passage::{Passage, Trail};
use super::screen::Watch;
use super::transaction::Stake;
use super::{Caller, RefusalKind};
use crate::approval::Outcome;
use crate::risk::Operation;
use crate::risk::RiskLevel;

/// One connection's state in the gate.
pub struct Escort {
    caller: Arc<Caller>,
    stake: Stake,
}

impl Escort {
    pub fn new(caller: Arc<Caller>) -> Self {
        Self { stake: Stake::new(caller.clone()), caller }
    }

    pub fn watch(&self) -> Watch {
        self.stake.watch()
    }

    /// Whether it must see the next Sync.
    pub fn has_adopted(&self) -> bool {
        self.stake.is_adopted()
    }

    /// On an error the transaction is as a server error would have left it.
    pub async fn handle(
        &mut self,
        connection: &mut dyn Connection,
        message: &Message,
    ) -> Result<(), Stop> {
        let started = Timestamp::now();
        let mut trail = Trail {
            operation: Operation::Unknown,
            level: RiskLevel::High,
            approval: None,
            observed: None,
            edit: None,
        };
        let passage = Passage {
            caller: &self.caller,
            policy: self.caller.gate.policy.load_full(),
            message,
            connection,
            stake: &mut self.stake,
            trail: &mut trail,
        };
        let mut result = passage.run().await;
        if result.is_ok() && matches!(message.form, Form::Query | Form::Call) {
            result = self.stake.commit(connection).await;
        }
        if let Err(Stop::Refused(refusal)) = &mut result {
            refusal.risk_level = trail.level;
            trail.approval = refusal.approval_id.clone().or(trail.approval);
        }
        // A statement's record is made when it is executed.
        if message.form != Form::Parse || result.is_err() {
            self.audit(message, &trail, started, &result);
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
        self.stake.commit(connection).await
    }

    /// Call once the upstream connection is closed, which rolls its transaction back.
    pub async fn close(mut self) {
        self.stake.end(Outcome::RolledBack).await;
        let Caller { gate, agent, connection, .. } = &*self.caller;
        if let Some(id) = connection.get()
            && let Err(error) = gate.approvals.end_grants(agent, id, Timestamp::now()).await
        {
            tracing::error!(agent = agent.id, %error, "cannot end the grant of a closed connection");
        }
    }

    /// Leaves the transaction as a server error would.
    pub async fn fail(&mut self, connection: &mut dyn Connection) -> std::io::Result<()> {
        if self.stake.is_adopted() {
            return self.stake.roll_back(connection).await;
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
        trail: &Trail,
        started: Timestamp,
        result: &Result<(), Stop>,
    ) {
        let error = result.as_ref().err().map(|stop| match stop {
            Stop::Refused(refusal) => refusal.message.as_str(),
            Stop::Postgres(error) => &error.message,
            Stop::Failed(message) => message,
            Stop::Io(_) => "the connection was lost",
        });
        let sql = trail
            .edit
            .as_deref()
            .map_or_else(|| message.syntax.encoding.decode(&message.text), Into::into);
        let mut record = self.caller.record(
            &sql,
            (trail.operation, trail.level),
            (started, Timestamp::now()),
            error,
        );
        if let Err(Stop::Refused(refusal)) = result {
            record.status = refusal.status.status();
        }
        record.observed = trail.observed.map(RefusalKind::status);
        record.approval_id = trail.approval.as_ref();
        self.caller.audit(&record);
    }
}
