//! The escort's stake in the client's transaction.
//!
//! Locks, savepoints and checks before commit need a transaction block. Where
//! the client has none, pghold opens one and *adopts* the client's implicit
//! transaction: it ends the block where Postgres would have ended that.

use std::io;
use std::sync::Arc;

use jiff::Timestamp;

use super::Caller;
use super::claims::{Claim, Claims};
use super::connection::{Connection, Permit, Reply, Stop, Transaction};
use crate::approval::Outcome;
use crate::catalog::SessionError;
use crate::sql::Control;

pub struct Stake {
    caller: Arc<Caller>,
    pub claims: Claims,
    adopted: bool,
}

impl Stake {
    pub fn new(caller: Arc<Caller>) -> Self {
        Self { caller, claims: Claims::default(), adopted: false }
    }

    pub fn is_adopted(&self) -> bool {
        self.adopted
    }

    pub fn is_empty(&self) -> bool {
        !self.adopted && self.claims.is_empty()
    }

    /// Makes sure that a block is open. `begin` is used if nothing has run yet.
    pub async fn open(
        &mut self,
        connection: &mut dyn Connection,
        begin: &[&str],
    ) -> Result<(), Stop> {
        let begin = match connection.transaction() {
            Transaction::Idle => begin,
            Transaction::Implicit => &["BEGIN"],
            Transaction::Block | Transaction::Failed => return Ok(()),
        };
        self.adopted = true;
        Ok(connection.session().batch(begin).await?)
    }

    /// Commits an adopted transaction.
    pub async fn commit(&mut self, connection: &mut dyn Connection) -> Result<(), Stop> {
        if !std::mem::take(&mut self.adopted) {
            return Ok(());
        }
        // Taken first: if the connection is lost now, the tokens stay spent.
        let claims = self.claims.end();
        let failed = connection.transaction() == Transaction::Failed;
        match connection.commit().await {
            Err(Stop::Io(error)) => Err(error.into()),
            ended => {
                let outcome =
                    if ended.is_ok() && !failed { Outcome::Committed } else { Outcome::RolledBack };
                self.settle(claims, outcome).await;
                ended
            }
        }
    }

    /// Rolls back an adopted transaction.
    pub async fn roll_back(&mut self, connection: &mut dyn Connection) -> io::Result<()> {
        if std::mem::take(&mut self.adopted) {
            connection.session().batch(&["ROLLBACK"]).await.map_err(|error| match error {
                SessionError::Io(error) => error,
                error => io::Error::other(error),
            })?;
            self.abandon().await;
        }
        Ok(())
    }

    /// Frees the tokens of a transaction that can no longer commit.
    pub async fn abandon(&mut self) {
        let claims = self.claims.end();
        self.settle(claims, Outcome::RolledBack).await;
    }

    /// Runs a statement of the client's, and follows what it does to the transaction.
    pub async fn run(
        &mut self,
        connection: &mut dyn Connection,
        control: &Control,
        part: Option<std::ops::Range<usize>>,
    ) -> Result<String, Stop> {
        if self.adopted
            && let Some(command) = needs_block(control)
        {
            return Err(Stop::postgres(
                "25P01",
                format!("{command} can only be used in transaction blocks"),
            ));
        }
        if self.adopted && matches!(control, Control::Commit { .. } | Control::Rollback { .. }) {
            connection.warn("25P01", "there is no transaction in progress");
        }
        let permit = Permit::new(part, self.adopted && *control == Control::Begin);
        let may_commit = matches!(control, Control::Commit { .. } | Control::PrepareTransaction);
        let in_doubt = may_commit.then(|| std::mem::take(&mut self.claims));
        let reply = connection.run(permit).await;
        if let Some(claims) = in_doubt.filter(|_| !matches!(reply, Err(Stop::Io(_)))) {
            self.claims = claims;
        }
        let tag = match reply? {
            Reply::Completed(tag) => tag,
            Reply::Failed(message) => {
                if connection.transaction() == Transaction::Idle {
                    self.adopted = false;
                    self.abandon().await;
                }
                return Err(Stop::Failed(message));
            }
        };
        match control {
            Control::Begin => self.adopted = false,
            Control::Commit { .. } | Control::Rollback { .. } | Control::PrepareTransaction => {
                self.adopted = false;
                let claims = self.claims.end();
                match tag.as_str() {
                    "COMMIT" => self.settle(claims, Outcome::Committed).await,
                    "ROLLBACK" => self.settle(claims, Outcome::RolledBack).await,
                    // Prepared: another connection decides, so the tokens stay spent.
                    _ => {}
                }
            }
            Control::Savepoint(name) => self.claims.savepoint(name),
            Control::Release(name) => self.claims.release(name),
            Control::RollbackTo(name) => {
                let undone = self.claims.rollback_to(name);
                self.settle(undone, Outcome::RolledBack).await;
            }
            _ => {}
        }
        Ok(tag)
    }

    pub async fn settle(&self, claims: Vec<Claim>, outcome: Outcome) {
        for Claim { id, .. } in
            claims.iter().filter(|claim| claim.reversible || outcome == Outcome::Committed)
        {
            if let Err(error) =
                self.caller.gate.approvals.settle(id, outcome, Timestamp::now()).await
            {
                tracing::error!(%id, %error, ?outcome, "cannot record an outcome; the token stays spent");
            }
        }
    }
}

/// Commands that an implicit transaction refuses, and pghold's block would not.
fn needs_block(control: &Control) -> Option<&'static str> {
    match control {
        Control::Savepoint(_) => Some("SAVEPOINT"),
        Control::Release(_) => Some("RELEASE SAVEPOINT"),
        Control::RollbackTo(_) => Some("ROLLBACK TO SAVEPOINT"),
        Control::Commit { chain: true } => Some("COMMIT AND CHAIN"),
        Control::Rollback { chain: true } => Some("ROLLBACK AND CHAIN"),
        _ => None,
    }
}
