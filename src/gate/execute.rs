//! Runs a decided message a statement at a time.
//!
//! Each held statement runs inside a transaction block, after its token is
//! claimed and its snapshot is brought up to date under lock. The client hears
//! that it completed only once the snapshot is durable.

use std::collections::HashSet;
use std::ops::Range;

use jiff::Timestamp;

use super::claims::Claim;
use super::connection::{Connection, Form, Stop, Transaction};
use super::hold::{approved_effects, unrecoverable, void};
use super::plan::{Plan, Step, lasting};
use super::screen::moves_transaction;
use super::transaction::Stake;
use super::{Caller, Refusal};
use crate::approval::Outcome;
use crate::catalog::{self, Session};
use crate::policy::Decision;
use crate::recovery::{self, Recording};
use crate::risk::{Assessment, Atomicity, Effect};
use crate::sql::Control;
use crate::store::Approval;

/// An older snapshot could miss rows that a DROP or TRUNCATE destroys. The first
/// two commands end the transaction that a Parse may have begun.
const BEGIN_FRESH: [&str; 3] = ["BEGIN", "ROLLBACK", "BEGIN ISOLATION LEVEL READ COMMITTED"];
const MARK: &str = "SAVEPOINT pghold_statement";
const TAKE_BACK: &str = "ROLLBACK TO SAVEPOINT pghold_statement";
const RELEASE: &str = "RELEASE SAVEPOINT pghold_statement";

pub enum Ended {
    Completed,
    /// This step changed so many rows, which is more than its rule allows.
    Exceeded {
        step: usize,
        rows: u64,
    },
}

pub struct Execution<'a> {
    caller: &'a Caller,
    plan: &'a Plan<'a>,
    approval: Option<&'a Approval>,
    /// An operator's approval lifts a rule's cap on rows.
    capped: bool,
    recording: Option<Recording<'a>>,
    /// The effects on lasting relations that were decided on.
    decided: HashSet<(u32, Effect)>,
    /// Every relation from before the message, if it may make and then change one.
    preexisting: Option<HashSet<u32>>,
    claimed: bool,
}

impl<'a> Execution<'a> {
    pub fn new(
        caller: &'a Caller,
        plan: &'a Plan<'a>,
        approval: Option<&'a Approval>,
        capped: bool,
    ) -> Self {
        let snapshot = approval.and_then(|approval| approval.request.snapshot_id.as_ref());
        Self {
            caller,
            plan,
            approval,
            capped,
            recording: snapshot.map(|id| caller.gate.recovery.record(id)),
            decided: match approval {
                Some(approval) => approved_effects(&approval.request),
                None => plan.tables().map(|table| (table.oid, table.effect)).collect(),
            },
            preexisting: None,
            claimed: false,
        }
    }

    /// Leaves the last completion unacknowledged, and an adopted transaction open.
    pub async fn run(
        mut self,
        connection: &mut dyn Connection,
        stake: &mut Stake,
        form: Form,
    ) -> Result<Ended, Stop> {
        let steps = &self.plan.steps;
        let several = form == Form::Query && self.plan.script.statements.len() > 1;
        for (index, step) in steps.iter().enumerate() {
            connection.acknowledge();
            let control = &step.statement.control;
            let outside = step.assessment.atomicity == Atomicity::OutsideTransaction
                && connection.transaction() == Transaction::Idle;
            // Postgres runs the statements of one Query in one transaction.
            if (several && !moves_transaction(control)) || (!step.is_plain() && !outside) {
                let begin: &[&str] =
                    if self.destroys_whole_tables() { &BEGIN_FRESH } else { &["BEGIN"] };
                stake.open(connection, begin).await?;
            }
            let in_block = connection.transaction() == Transaction::Block;
            if step.writes && in_block {
                self.prepare(connection.session(), index, step).await?;
            }
            if !step.is_plain() {
                self.claim(connection, stake).await?;
            }
            let part = several.then(|| step.statement.span.clone());
            if in_block && (self.cap(step).is_some() || self.saves(step)) {
                if let Some(rows) = self.run_checked(connection, stake, step, part).await? {
                    return Ok(Ended::Exceeded { step: index, rows });
                }
            } else {
                forget_prepared(connection, control);
                stake.run(connection, control, part).await?;
            }
            if outside && !in_block {
                let claims = stake.claims.end();
                stake.settle(claims, Outcome::Committed).await;
            }
        }
        Ok(Ended::Completed)
    }

    /// Runs a statement that may have to be taken back. Gives its row count if that is over the cap.
    async fn run_checked(
        &mut self,
        connection: &mut dyn Connection,
        stake: &mut Stake,
        step: &Step<'_>,
        part: Option<Range<usize>>,
    ) -> Result<Option<u64>, Stop> {
        // COPY FREEZE does not work within a new savepoint. There it comes after,
        // and failing the transaction is what takes the rows back.
        let control = &step.statement.control;
        let copy = *control == Control::CopyIn;
        // A suspended portal has made all its changes, and has no tag to say how many.
        let tag_tells = copy || (is_bare_write(&step.statement.text) && !connection.limits_rows());
        let before = match self.cap(step) {
            Some(_) if !tag_tells => Some(rows_changed(connection.session(), step).await?),
            _ => None,
        };
        if !copy {
            connection.session().batch(&[MARK]).await?;
        }
        let ran = stake.run(connection, control, part).await;
        if copy {
            if let Err(stop) = ran {
                return Err(stop);
            }
            connection.session().batch(&[MARK]).await?;
        }
        let checked = match ran {
            Ok(tag) => self.check(connection.session(), step, &tag, before).await,
            Err(stop) => Err(stop),
        };
        // A savepoint of pghold's left behind would let the client roll back to
        // it and keep an unchecked write, so failing to clear it ends the connection.
        let clear: &[&str] = match checked {
            Err(Stop::Io(_)) => &[],
            Ok(None) => &[RELEASE],
            _ => &[TAKE_BACK, RELEASE],
        };
        if !clear.is_empty() {
            connection.session().batch(clear).await.map_err(std::io::Error::other)?;
        }
        checked
    }

    async fn check(
        &mut self,
        session: &mut dyn Session,
        step: &Step<'_>,
        tag: &str,
        counted_before: Option<u64>,
    ) -> Result<Option<u64>, Stop> {
        let mut rows = rows_in(tag);
        if let Some(before) = counted_before {
            rows = rows.max(rows_changed(session, step).await?.saturating_sub(before));
        }
        if self.cap(step).is_some_and(|cap| rows > cap) {
            return Ok(Some(rows));
        }
        if self.saves(step)
            && let Some(recording) = &mut self.recording
        {
            recording.after(session).await.map_err(|e| unrecoverable(self.plan, e))?;
        }
        Ok(None)
    }

    fn cap(&self, step: &Step<'_>) -> Option<u64> {
        match step.decision {
            Decision::Allow { max_rows, .. } if self.capped => max_rows,
            _ => None,
        }
    }

    fn destroys_whole_tables(&self) -> bool {
        let by_row = |effect| matches!(effect, Effect::Insert | Effect::Update | Effect::Delete);
        self.recording.is_some() && self.plan.tables().any(|table| !by_row(table.effect))
    }

    /// An approval that promised a snapshot gets one, even if the tables have shrunk since.
    fn saves(&self, step: &Step<'_>) -> bool {
        let held = step.writes && !step.is_plain();
        self.recording.is_some() && (step.needs_snapshot() || (held && !self.plan.needs_snapshot()))
    }

    /// Checks that the names still mean what was decided on, and saves what is about to go.
    async fn prepare(
        &mut self,
        session: &mut dyn Session,
        index: usize,
        step: &Step<'_>,
    ) -> Result<(), Stop> {
        let writes = self.plan.steps.iter().filter(|step| step.writes).count();
        if writes > 1 && self.preexisting.is_none() {
            self.preexisting = Some(relations(session).await?);
        }
        // Nothing has run since the first statement was inspected.
        let mut current =
            if index == 0 { step.assessment.clone() } else { self.resolve(session, step).await? };
        if self.saves(step) {
            recovery::lock(session, &current).await.map_err(|e| unrecoverable(self.plan, e))?;
            // Whoever held the lock before may have changed what the names mean.
            current = self.resolve(session, step).await?;
            if let Some(recording) = &mut self.recording {
                recording
                    .before(session, &current)
                    .await
                    .map_err(|e| unrecoverable(self.plan, e))?;
            }
        }
        Ok(())
    }

    async fn resolve(
        &self,
        session: &mut dyn Session,
        step: &Step<'_>,
    ) -> Result<Assessment, Stop> {
        let mut current = step.assessment.clone();
        current.facts = Some(catalog::reach(session, &step.assessment, None).await?);
        let made_here = |oid| self.preexisting.as_ref().is_some_and(|all| !all.contains(oid));
        let stray = lasting(&current)
            .find(|t| !self.decided.contains(&(t.oid, t.effect)) && !made_here(&t.oid));
        let Some(table) = stray.map(|table| table.display_name()) else { return Ok(current) };
        let change = format!("it would reach {table}, which was not foreseen");
        let hint = "Nothing was changed. Send the statements one at a time, without a token.";
        Err(Stop::from(match self.approval {
            Some(approval) => Refusal { hint: hint.into(), ..void(&change, approval) },
            None => Refusal::unable(format!("{}: {change}", step.assessment.operation), hint),
        }))
    }

    /// Marks the token as used, durably, before its statement is sent.
    async fn claim(
        &mut self,
        connection: &mut dyn Connection,
        stake: &mut Stake,
    ) -> Result<(), Stop> {
        let Some(approval) = self.approval.filter(|approval| !stake.claims.holds(&approval.id))
        else {
            return Ok(());
        };
        let approvals = &self.caller.gate.approvals;
        let in_block = connection.transaction() == Transaction::Block;
        let irreversible = |step: &Step<'_>| step.assessment.atomicity == Atomicity::Irreversible;
        let reversible = in_block && !self.plan.steps.iter().any(irreversible);
        let xid = if reversible { Some(transaction_id(connection.session()).await?) } else { None };
        if approvals.claim(&approval.id, xid, Timestamp::now()).await? {
            stake.claims.add(Claim { id: approval.id.clone(), reversible });
        } else if !self.claimed || !self.is_spent(approval).await? {
            return Err(Refusal::spent(approval).into());
        }
        self.claimed = true;
        Ok(())
    }

    /// An earlier transaction of this same message has committed under the token.
    async fn is_spent(&self, approval: &Approval) -> Result<bool, Stop> {
        let current =
            self.caller.gate.approvals.by_token(approval.id.as_str(), Timestamp::now()).await?;
        Ok(current.is_some_and(|current| current.execution == crate::store::Execution::Committed))
    }
}

pub fn forget_prepared(connection: &mut dyn Connection, control: &Control) {
    match control {
        Control::Prepare(name) => connection.forget_prepared(Some(name)),
        Control::Deallocate(name) => connection.forget_prepared(name.as_deref()),
        Control::DiscardAll => connection.forget_prepared(None),
        _ => {}
    }
}

/// The count that ends a command tag such as `INSERT 0 5`.
fn rows_in(tag: &str) -> u64 {
    tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

/// Under WITH, EXPLAIN ANALYZE or EXECUTE a write need not show in the command tag.
fn is_bare_write(text: &str) -> bool {
    let first = text.split_whitespace().next().unwrap_or_default();
    ["INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|word| first.eq_ignore_ascii_case(word))
}

/// Postgres's running count for the tables that a statement reaches.
async fn rows_changed(session: &mut dyn Session, step: &Step<'_>) -> Result<u64, Stop> {
    let oids: std::collections::BTreeSet<u32> = lasting(&step.assessment).map(|t| t.oid).collect();
    // OID 0 has no rows, and keeps the array from being empty.
    let array = oids.iter().fold("{0".to_owned(), |array, oid| format!("{array},{oid}")) + "}";
    let rows = session.query(include_str!("rows_changed.sql"), &[&array]).await?;
    rows.concat().into_iter().flatten().find_map(|count| count.parse().ok()).ok_or_else(|| {
        let message = "with track_counts off, pghold cannot count what this statement changes";
        Refusal::unable(message, "Send it as a plain write, with no WITH and no row limit.").into()
    })
}

async fn transaction_id(session: &mut dyn Session) -> Result<u64, Stop> {
    let rows =
        session.query("SELECT pg_catalog.pg_current_xact_id()::pg_catalog.text", &[]).await?;
    let xid = rows.concat().into_iter().flatten().find_map(|xid| xid.parse().ok());
    xid.ok_or_else(|| Stop::postgres("XX000", "Postgres gave no transaction ID"))
}

async fn relations(session: &mut dyn Session) -> Result<HashSet<u32>, Stop> {
    let rows = session.query("SELECT oid::pg_catalog.text FROM pg_catalog.pg_class", &[]).await?;
    Ok(rows.into_iter().flatten().flatten().filter_map(|oid| oid.parse().ok()).collect())
}
