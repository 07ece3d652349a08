//! The escort's stake in the client's transaction.
//!
//! Locks, savepoints and checks before commit need a transaction block. Where
//! the client has none, pghold opens one and *adopts* the client's implicit
//! transaction: it ends the block where Postgres would have ended that.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;

use super::claims::{Claim, Claims};
use crate::approval::Outcome;
use crate::catalog::Activity;
use crate::gate::authorize::limits::AllowedTables;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Permit, Reply, Stop, Transaction};
use crate::gate::execute::measure::counting;
use crate::gate::fast_path::TransactionFlags;
use crate::gate::refusal::Refusal;
use crate::gate::shared::catalog_cache::CachedCatalog;
use crate::sql::Control;
use crate::upstream::Session;

pub const BEGIN: &[&str] = &["BEGIN"];
/// For work that must see every commit so far. The first two commands end the
/// transaction that a Parse may have begun.
pub const BEGIN_FRESH: &[&str] = &["BEGIN", "ROLLBACK", "BEGIN ISOLATION LEVEL READ COMMITTED"];

/// Comes before a statement that may have to be taken back.
pub const STATEMENT_SAVEPOINT: &str = "SAVEPOINT pghold_statement";

pub struct TransactionState {
    caller: Arc<Caller>,
    pub claims: Claims,
    gateway_began: bool,
    pub work: Work,
    /// When this connection last committed DDL.
    changed_catalog: Timestamp,
}

/// What the open transaction has done that matters until it ends.
#[derive(Default)]
pub struct Work {
    /// Its DDL, which no other connection sees yet.
    pub ddl: Option<Ddl>,
    /// The relations that it made. A replay makes them anew, under other OIDs.
    pub created: HashSet<u32>,
    /// What its deferred triggers may change, if it ran a write that can have some.
    deferred: Option<AllowedTables>,
    /// Code has run, and may have left cursors that run more.
    ran_code: bool,
    /// The catalog as only this transaction sees it.
    survey: Option<Arc<CachedCatalog>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ddl {
    Temporary,
    Lasting,
}

impl Work {
    /// True only if the transaction has surely run a query.
    pub fn has_begun(&self) -> bool {
        self.ddl.is_some() || self.ran_code || self.survey.is_some()
    }

    pub fn expect_deferred(&mut self, reach: &AllowedTables) {
        self.deferred.get_or_insert_default().widen(reach);
    }
}

/// A survey, and whether the catalog may hold more than it shows.
pub struct CatalogView {
    pub survey: Arc<CachedCatalog>,
    pub doubtful: bool,
}

impl TransactionState {
    pub fn new(caller: Arc<Caller>) -> Self {
        Self {
            caller,
            claims: Claims::default(),
            gateway_began: false,
            work: Work::default(),
            changed_catalog: Timestamp::MIN,
        }
    }

    pub fn gateway_began(&self) -> bool {
        self.gateway_began
    }

    /// What the screen must know of it.
    pub fn flags(&self) -> TransactionFlags {
        let Work { ddl, ran_code, survey, .. } = &self.work;
        TransactionFlags {
            tracked: self.gateway_began
                || !self.claims.is_empty()
                || ddl.is_some()
                || *ran_code
                || survey.is_some(),
            gateway_began: self.gateway_began,
            cursors_run_code: *ran_code,
            catalog_since: if ddl.is_some() { Timestamp::MAX } else { self.changed_catalog },
        }
    }

    pub fn ran_code(&mut self, connection: &mut dyn Connection) {
        self.work.ran_code = true;
        connection.distrust_prepared();
    }

    /// The code that this connection can reach. `anew` asks the catalog even if the shared survey is recent.
    pub async fn survey(
        &mut self,
        connection: &mut dyn Connection,
        anew: bool,
    ) -> Result<CatalogView, Stop> {
        let (caller, now) = (self.caller.clone(), Timestamp::now());
        let shared =
            caller.catalog_cache().with_current(self.flags().catalog_since, now, Arc::clone);
        if let Some(survey) = shared.clone().filter(|survey| !anew && !survey.is_due(now)) {
            return Ok(CatalogView { survey, doubtful: false });
        }
        let was_idle = connection.transaction() == Transaction::Idle;
        self.open(connection, BEGIN_FRESH).await?;
        // Queries on the catalog see the transaction's snapshot, while names resolve by the newest.
        let doubtful = !was_idle && !is_read_committed(connection.session()).await?;
        if doubtful && let Some(survey) = shared {
            return Ok(CatalogView { survey, doubtful: false });
        }
        let survey =
            caller.catalog_cache().take(connection.session(), self.work.survey.clone()).await?;
        if doubtful || self.work.ddl.is_some() {
            self.work.survey = Some(survey.clone());
        } else {
            caller.catalog_cache().publish(&survey);
        }
        if was_idle {
            self.roll_back(connection).await?;
        }
        Ok(CatalogView { survey, doubtful })
    }

    /// Makes sure that a block is open. `begin` is used if nothing has run yet.
    pub async fn open(
        &mut self,
        connection: &mut dyn Connection,
        begin: &[&str],
    ) -> Result<(), Stop> {
        let begin = match connection.transaction() {
            Transaction::Idle => begin,
            Transaction::Implicit => BEGIN,
            Transaction::Block | Transaction::Failed => return Ok(()),
        };
        self.gateway_began = true;
        Ok(connection.session().batch(begin).await?)
    }

    /// Commits an adopted transaction.
    pub async fn commit(&mut self, connection: &mut dyn Connection) -> Result<(), Stop> {
        if !self.gateway_began {
            return Ok(());
        }
        self.check_deferred(connection).await?;
        // Taken first: if the connection is lost now, the tokens stay spent.
        let claims = self.claims.end();
        let failed = connection.transaction() == Transaction::Failed;
        let ended = connection.commit().await;
        let outcome = match ended {
            Err(Stop::Io(_)) => None,
            Ok(()) if !failed => Some(Outcome::Committed),
            _ => Some(Outcome::RolledBack),
        };
        self.ended(claims, outcome).await;
        ended
    }

    /// Rolls back an adopted transaction.
    pub async fn roll_back(&mut self, connection: &mut dyn Connection) -> io::Result<()> {
        if self.gateway_began {
            connection.session().batch(&["ROLLBACK"]).await.map_err(io::Error::other)?;
            self.end(Outcome::RolledBack).await;
        }
        Ok(())
    }

    /// Takes back the whole transaction, so that no savepoint can keep a part of it.
    /// An empty block is left in its place, for the error that follows to fail.
    pub async fn forfeit(&mut self, connection: &mut dyn Connection) -> io::Result<()> {
        connection.session().batch(&["ROLLBACK", "BEGIN"]).await.map_err(io::Error::other)?;
        let gateway_began = self.gateway_began;
        self.end(Outcome::RolledBack).await;
        self.gateway_began = gateway_began;
        Ok(())
    }

    /// For a transaction that has ended, or can no longer commit.
    pub async fn end(&mut self, outcome: Outcome) {
        let claims = self.claims.end();
        self.ended(claims, Some(outcome)).await;
    }

    /// With no known outcome, the tokens stay spent.
    async fn ended(&mut self, claims: Vec<Claim>, outcome: Option<Outcome>) {
        self.gateway_began = false;
        if let Some(ddl) = std::mem::take(&mut self.work).ddl {
            self.changed_catalog = Timestamp::now();
            if ddl == Ddl::Lasting {
                self.caller.catalog_cache().invalidate();
            }
        }
        if let Some(outcome) = outcome {
            self.settle(claims, outcome).await;
        }
    }

    /// Runs a statement of the client's, and follows what it does to the transaction.
    pub async fn run(
        &mut self,
        connection: &mut dyn Connection,
        control: &Control,
        part: Option<Range<usize>>,
    ) -> Result<(), Stop> {
        if self.gateway_began
            && let Some(command) = needs_block(control)
        {
            return Err(Stop::postgres(
                "25P01",
                format!("{command} can only be used in transaction blocks"),
            ));
        }
        if self.gateway_began
            && matches!(control, Control::Commit { .. } | Control::Rollback { .. })
        {
            connection.warn("25P01", "there is no transaction in progress");
        }
        let may_commit = matches!(control, Control::Commit { .. } | Control::PrepareTransaction);
        if may_commit {
            self.check_deferred(connection).await?;
        }
        let watched = *control == Control::SetConstraints && self.has_deferred(connection);
        let before =
            if watched { Some(Activity::read(connection.session(), true).await?) } else { None };
        let in_doubt = may_commit.then(|| std::mem::take(&mut self.claims));
        let reply = connection
            .run(Permit::new(part, self.gateway_began && *control == Control::Begin))
            .await;
        if let Some(claims) = in_doubt.filter(|_| !matches!(reply, Err(Stop::Io(_)))) {
            self.claims = claims;
        }
        let tag = match reply? {
            Reply::Completed(tag) => tag,
            Reply::Failed(message) => {
                if connection.transaction() == Transaction::Idle {
                    self.end(Outcome::RolledBack).await;
                }
                return Err(Stop::Failed(message));
            }
        };
        if let Some(before) = before {
            self.check_fired(connection.session(), before).await?;
        }
        match control {
            Control::Begin => self.gateway_began = false,
            Control::Commit { .. } | Control::Rollback { .. } | Control::PrepareTransaction => {
                let outcome = match tag.as_str() {
                    "COMMIT" => Some(Outcome::Committed),
                    "ROLLBACK" => Some(Outcome::RolledBack),
                    // Prepared: another connection decides.
                    _ => None,
                };
                let claims = self.claims.end();
                self.ended(claims, outcome).await;
            }
            Control::Savepoint(name) => self.claims.savepoint(name),
            Control::Release(name) => self.claims.release(name),
            Control::RollbackTo(name) => {
                let undone = self.claims.rollback_to(name);
                self.settle(undone, Outcome::RolledBack).await;
            }
            _ => {}
        }
        Ok(())
    }

    fn has_deferred(&self, connection: &dyn Connection) -> bool {
        self.work.deferred.is_some() && connection.transaction() == Transaction::Block
    }

    /// Fires deferred triggers just before COMMIT would, while their effects can
    /// still be measured. A failure ends the transaction, as a failed COMMIT does.
    async fn check_deferred(&mut self, connection: &mut dyn Connection) -> Result<(), Stop> {
        if !self.has_deferred(connection) {
            return Ok(());
        }
        let checked = self.fire_deferred(connection.session()).await;
        if !matches!(checked, Ok(()) | Err(Stop::Io(_))) {
            self.gateway_began = true;
            self.roll_back(connection).await?;
        }
        checked
    }

    async fn fire_deferred(&mut self, session: &mut dyn Session) -> Result<(), Stop> {
        let before = Activity::read(session, true).await?;
        session.batch(&["SET CONSTRAINTS ALL IMMEDIATE"]).await?;
        self.check_fired(session, before).await
    }

    async fn check_fired(
        &mut self,
        session: &mut dyn Session,
        before: Activity,
    ) -> Result<(), Stop> {
        let after = before.again(session).await?;
        counting(&after)?;
        let Work { created, deferred, .. } = &self.work;
        let foreseen = |change: &_| deferred.iter().any(|allowed| allowed.covers(change));
        let changes = after.changes_since(&before);
        let Some(stray) =
            changes.iter().find(|change| !created.contains(&change.oid) && !foreseen(change))
        else {
            return Ok(());
        };
        let message = format!(
            "the transaction was rolled back: a deferred trigger changed {}, which was not foreseen",
            stray.display_name()
        );
        Err(Refusal::exceeded(message, None).into())
    }

    async fn settle(&self, claims: Vec<Claim>, outcome: Outcome) {
        let approvals = &self.caller.gate.approvals;
        for Claim { id, xid, exceeded, .. } in
            claims.iter().filter(|claim| claim.reversible || outcome == Outcome::Committed)
        {
            let mut settled = approvals.settle(id, *xid, outcome, Timestamp::now()).await.map(drop);
            if *exceeded && settled.is_ok() {
                settled =
                    approvals.withdraw(id, "it did more than was approved", Timestamp::now()).await;
            }
            if let Err(error) = settled {
                tracing::error!(%id, %error, ?outcome, "cannot record an outcome");
            }
        }
    }
}

/// Ends the `STATEMENT_SAVEPOINT`, keeping the statement only if its `outcome` has no objection.
///
/// A savepoint of pghold's left behind would let the client roll back to it and
/// keep an unchecked write, so failing to clear it ends the connection.
pub async fn end_statement_savepoint<T>(
    connection: &mut dyn Connection,
    outcome: Result<Option<T>, Stop>,
) -> Result<Option<T>, Stop> {
    const RELEASE: &str = "RELEASE SAVEPOINT pghold_statement";
    let clear: &[&str] = match outcome {
        Err(Stop::Io(_)) => return outcome,
        Ok(None) => &[RELEASE],
        _ => &["ROLLBACK TO SAVEPOINT pghold_statement", RELEASE],
    };
    connection.session().batch(clear).await.map_err(io::Error::other)?;
    outcome
}

pub async fn is_read_committed(session: &mut dyn Session) -> Result<bool, Stop> {
    let level = session.query("SHOW transaction_isolation", &[]).await?.concat();
    Ok(level.iter().flatten().any(|level| level.starts_with("read ")))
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
