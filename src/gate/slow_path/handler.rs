//! What the relay calls for a message that the fast path did not pass.
//!
//! Meanwhile the connection is idle: every earlier message has been answered, and no later one is read.

use std::sync::Arc;

use jiff::Timestamp;

use super::message_run::{AuditNote, MessageRun};
use crate::approval::Outcome;
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Stop, Transaction};
use crate::gate::fast_path::{LONG_TEXT, TransactionFlags};
use crate::gate::refusal::RefusalKind;
use crate::gate::session_statements::rolls_back;
use crate::gate::transaction::state::TransactionState;
use crate::risk::{Operation, RiskLevel};
use crate::sql::{Bounds, Control, Script, ScriptError};

/// One connection's slow path.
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
            would_refuse: None,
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
        let mut result = run.dispatch().await;
        if result.is_ok() && matches!(message.form, Form::Query | Form::Call) {
            result = self.transaction.commit(connection).await;
        }
        if let Err(Stop::Refused(refusal)) = &mut result {
            refusal.risk_level = audit.level;
            audit.approval = refusal.approval_id.clone().or(audit.approval);
        }
        // A prepared statement is audited at each Execute, and its Parse only if that fails.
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

    /// The client's Sync: it commits a transaction that pghold began, as Postgres would have.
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
        record.observed = audit.would_refuse.map(RefusalKind::status);
        record.approval_id = audit.approval.as_ref();
        self.caller.audit(&record);
    }
}

impl MessageRun<'_> {
    async fn dispatch(mut self) -> Result<(), Stop> {
        let script = match parse_text(self.message, self.caller.gate.bounds).await? {
            Ok(script) => script,
            Err(ScriptError::Lex(error)) => return self.refuse_unreadable(error).await,
            Err(over @ ScriptError::TooDeep(_)) => {
                return Err(Stop::postgres("54001", over.to_string()));
            }
            Err(over @ ScriptError::TooMany(_)) => {
                return Err(Stop::postgres("54000", over.to_string()));
            }
        };
        let assessed = self.assess_text(&script, &script.statements);
        if self.message.form == Form::Parse {
            return self.run_parse(&assessed).await;
        }
        if !script.statements.iter().all(|statement| rolls_back(&statement.control)) {
            // A COMMIT after approved writes counts as a write.
            let has_written = !self.transaction.claims.is_empty();
            self.check_suspension(if has_written { RiskLevel::High } else { RiskLevel::Safe })?;
        }
        if self.message.form == Form::Resume {
            return self.resume_portal(assessed).await;
        }
        if !self.needs_catalog(&assessed) {
            return self.execute(&assessed, None).await.map(drop);
        }
        let statements = self.run_leading_statements(&script.statements).await?;
        self.judge_and_run(&script, statements).await
    }

    fn needs_catalog(&self, assessed: &AssessedMessage<'_>) -> bool {
        let idle = self.connection.transaction() == Transaction::Idle;
        let asks = |statement: &AssessedStatement<'_>| {
            !statement.from_text.mentions.is_empty()
                || (statement.from_text.moves_cursor() && self.transaction.flags().cursors_run_code)
                || (idle && statement.parsed.control == Control::Begin)
        };
        !assessed.is_harmless()
            || !self.message.bound.parameters.is_empty()
            || assessed.statements.iter().any(asks)
    }
}

/// A long text is parsed on another thread, so that it does not stall other connections.
async fn parse_text(
    message: &Message,
    bounds: Bounds,
) -> std::io::Result<Result<Script, ScriptError>> {
    let (text, syntax) = (message.text.clone(), message.syntax);
    if text.len() <= LONG_TEXT {
        return Ok(Script::parse_within(&text, syntax, bounds));
    }
    Ok(tokio::task::spawn_blocking(move || Script::parse_within(&text, syntax, bounds)).await?)
}
