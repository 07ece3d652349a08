//! Marks an approval's token as used, durably, before its statement is sent.

use jiff::Timestamp;

use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::AssessedStatement;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Stop, Transaction};
use crate::gate::refusal::Refusal;
use crate::gate::transaction::claims::Claim;
use crate::gate::transaction::state::TransactionState;
use crate::risk::Atomicity;
use crate::sql::Control;
use crate::store::{Approval, Execution};
use crate::upstream::Session;

/// One message's token. It is claimed once for each transaction that the message runs in.
pub struct Token<'a> {
    caller: &'a Caller,
    assessed: &'a AssessedMessage<'a>,
    approval: Option<&'a Approval>,
    was_claimed: bool,
}

impl<'a> Token<'a> {
    pub fn new(
        caller: &'a Caller,
        assessed: &'a AssessedMessage<'a>,
        approval: Option<&'a Approval>,
    ) -> Self {
        Self { caller, assessed, approval, was_claimed: false }
    }

    /// The claim has the transaction's ID, so that Postgres can be asked how it ended after a crash.
    pub async fn claim(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
    ) -> Result<(), Stop> {
        self.store_claim(connection, transaction, true).await
    }

    /// For the statement at `index`, where pghold must not ask for the transaction's ID.
    /// If a later statement of the transaction can claim the token with the ID, it is left to that.
    pub async fn claim_without_query(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        index: usize,
    ) -> Result<(), Stop> {
        let in_transaction = |statement: &&AssessedStatement<'_>| {
            use Control::{Commit, PrepareTransaction, Rollback};
            !matches!(
                statement.parsed.control,
                Commit { .. } | Rollback { .. } | PrepareTransaction
            )
        };
        let statements = &self.assessed.statements;
        let claims_later = (statements[index + 1..].iter().take_while(in_transaction))
            .any(|later| later.is_query() && !later.is_allowed_outright());
        if statements[index].is_allowed_outright() || claims_later {
            return Ok(());
        }
        self.store_claim(connection, transaction, false).await
    }

    async fn store_claim(
        &mut self,
        connection: &mut dyn Connection,
        transaction: &mut TransactionState,
        with_xid: bool,
    ) -> Result<(), Stop> {
        let unclaimed = self.approval.filter(|approval| !transaction.claims.holds(&approval.id));
        let Some(approval) = unclaimed else { return Ok(()) };
        let (gate, id) = (&self.caller.gate, &approval.id);
        let reversible = connection.transaction() == Transaction::Block
            && (self.assessed.statements.iter())
                .all(|statement| statement.assessment.atomicity != Atomicity::Irreversible);
        let xid = match reversible && with_xid {
            true => Some(transaction_id(connection.session()).await?),
            false => None,
        };
        let live = gate.live_claims.add(id);
        if gate.approvals.claim(id, xid, Timestamp::now()).await? {
            transaction.claims.add(Claim {
                id: id.clone(),
                reversible,
                xid,
                exceeded: false,
                live,
            });
            let connection_id = || self.caller.connection_id();
            gate.approvals.tie_grant(approval, connection_id, Timestamp::now()).await?;
        } else if !self.was_spent_by_this_message(approval).await? {
            return Err(Refusal::spent(approval).into());
        }
        self.was_claimed = true;
        Ok(())
    }

    /// A message with a COMMIT in it goes on under the token that it has just spent.
    async fn was_spent_by_this_message(&self, approval: &Approval) -> Result<bool, Stop> {
        if !self.was_claimed {
            return Ok(false);
        }
        let approvals = &self.caller.gate.approvals;
        let current = approvals.by_token(approval.id.as_str(), Timestamp::now()).await?;
        Ok(current.is_some_and(|current| current.execution == Execution::Committed))
    }
}

async fn transaction_id(session: &mut dyn Session) -> Result<u64, Stop> {
    let rows =
        session.query("SELECT pg_catalog.pg_current_xact_id()::pg_catalog.text", &[]).await?;
    let xid = rows.concat().into_iter().flatten().find_map(|xid| xid.parse().ok());
    xid.ok_or_else(|| Stop::postgres("XX000", "Postgres gave no transaction ID"))
}
