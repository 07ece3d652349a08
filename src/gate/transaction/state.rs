//! What pghold knows of the client's transaction, and the transaction blocks that it opens itself.
//!
//! Locks, savepoints and checks before commit need a transaction block. If the client has none,
//! pghold sends BEGIN. It then ends that block where Postgres would have ended the client's
//! implicit transaction: at the end of the Query, or at the next Sync.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;

use super::claims::{Claim, Claims};
use crate::approval::Outcome;
use crate::catalog::Activity;
use crate::gate::allowed_tables::AllowedTables;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Permit, Reply, Stop, Transaction};
use crate::gate::fast_path::TransactionFlags;
use crate::gate::refusal::Refusal;
use crate::gate::shared::catalog_cache::{CachedCatalog, CatalogView};
use crate::sql::Control;
use crate::upstream::Session;

pub const BEGIN: &[&str] = &["BEGIN"];
/// For work that must see every commit so far. The first two commands end the
/// transaction that a Parse may have begun.
pub const BEGIN_READ_COMMITTED: &[&str] =
    &["BEGIN", "ROLLBACK", "BEGIN ISOLATION LEVEL READ COMMITTED"];

pub struct TransactionState {
    caller: Arc<Caller>,
    pub claims: Claims,
    gateway_began: bool,
    pub effects: Effects,
    /// When this connection last committed DDL.
    changed_catalog: Timestamp,
}

/// What the open transaction has done that matters until it ends.
#[derive(Default)]
pub struct Effects {
    /// Its DDL, which no other connection sees yet.
    pub ddl: Option<Ddl>,
    /// The relations that it created. They get other OIDs each time the transaction is run.
    pub created: HashSet<u32>,
    /// What its deferred triggers may change, if it ran a write that can have some.
    deferred: Option<AllowedTables>,
    /// Code has run, and may have left cursors that run more.
    ran_code: bool,
    /// The catalog as only this transaction sees it.
    catalog: Option<Arc<CachedCatalog>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ddl {
    Temporary,
    Permanent,
}

impl Effects {
    /// True only if the transaction has surely run a query.
    pub fn has_run_query(&self) -> bool {
        self.ddl.is_some() || self.ran_code || self.catalog.is_some()
    }

    pub fn expect_deferred(&mut self, reach: &AllowedTables) {
        self.deferred.get_or_insert_default().widen(reach);
    }
}

impl TransactionState {
    pub fn new(caller: Arc<Caller>) -> Self {
        Self {
            caller,
            claims: Claims::default(),
            gateway_began: false,
            effects: Effects::default(),
            changed_catalog: Timestamp::MIN,
        }
    }

    pub fn gateway_began(&self) -> bool {
        self.gateway_began
    }

    /// What the fast path must know of it.
    pub fn flags(&self) -> TransactionFlags {
        let Effects { ddl, ran_code, catalog, .. } = &self.effects;
        TransactionFlags {
            tracked: self.gateway_began
                || !self.claims.is_empty()
                || ddl.is_some()
                || *ran_code
                || catalog.is_some(),
            gateway_began: self.gateway_began,
            cursors_run_code: *ran_code,
            catalog_since: if ddl.is_some() { Timestamp::MAX } else { self.changed_catalog },
        }
    }

    pub fn ran_code(&mut self, connection: &mut dyn Connection) {
        self.effects.ran_code = true;
        connection.distrust_prepared();
    }

    /// The catalog as this connection sees it. `refresh` reads it even if the cached one is recent.
    pub async fn catalog(
        &mut self,
        connection: &mut dyn Connection,
        refresh: bool,
    ) -> Result<CatalogView, Stop> {
        let (caller, now) = (self.caller.clone(), Timestamp::now());
        let shared =
            caller.catalog_cache().with_current(self.flags().catalog_since, now, Arc::clone);
        if let Some(catalog) = shared.clone().filter(|catalog| !refresh && !catalog.is_due(now)) {
            return Ok(CatalogView { catalog, may_be_stale: false });
        }
        let was_idle = connection.transaction() == Transaction::Idle;
        self.open(connection, BEGIN_READ_COMMITTED).await?;
        // Under REPEATABLE READ a query sees an old catalog, while names resolve by the newest.
        let may_be_stale = !was_idle && !is_read_committed(connection.session()).await?;
        if may_be_stale && let Some(catalog) = shared {
            return Ok(CatalogView { catalog, may_be_stale: false });
        }
        let catalog =
            caller.catalog_cache().take(connection.session(), self.effects.catalog.clone()).await?;
        if may_be_stale || self.effects.ddl.is_some() {
            self.effects.catalog = Some(catalog.clone());
        } else {
            caller.catalog_cache().publish(&catalog);
        }
        if was_idle {
            self.roll_back(connection).await?;
        }
        Ok(CatalogView { catalog, may_be_stale })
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

    /// Commits the transaction, if pghold began it.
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

    /// Rolls back the transaction, if pghold began it.
    pub async fn roll_back(&mut self, connection: &mut dyn Connection) -> io::Result<()> {
        if self.gateway_began {
            connection.session().batch(&["ROLLBACK"]).await.map_err(io::Error::other)?;
            self.end(Outcome::RolledBack).await;
        }
        Ok(())
    }

    /// Rolls back even the client's own transaction, so that no savepoint can keep a part of it.
    /// It opens an empty block in its place, which the error that follows then aborts.
    pub async fn roll_back_all(&mut self, connection: &mut dyn Connection) -> io::Result<()> {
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
        if let Some(ddl) = std::mem::take(&mut self.effects).ddl {
            self.changed_catalog = Timestamp::now();
            if ddl == Ddl::Permanent {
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
        self.effects.deferred.is_some() && connection.transaction() == Transaction::Block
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
        if !after.counting {
            return Err(Refusal::track_counts_off().into());
        }
        let Effects { created, deferred, .. } = &self.effects;
        let foreseen = |change: &_| deferred.iter().any(|allowed| allowed.covers(change));
        let changes = after.changes_since(&before);
        let Some(unlisted) =
            changes.iter().find(|change| !created.contains(&change.oid) && !foreseen(change))
        else {
            return Ok(());
        };
        let message = format!(
            "the transaction was rolled back: a deferred trigger changed {}, which was not foreseen",
            unlisted.display_name()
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

pub async fn is_read_committed(session: &mut dyn Session) -> Result<bool, Stop> {
    let level = session.query("SHOW transaction_isolation", &[]).await?.concat();
    Ok(level.iter().flatten().any(|level| level.starts_with("read ")))
}

/// The commands that Postgres would refuse in the client's implicit transaction.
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
