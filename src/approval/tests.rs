//! Tests of an approval's life, on a virtual clock.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use jiff::Timestamp;

use super::time::before;
use super::*;
use crate::policy::Policy;
use crate::risk::RiskLevel;
use crate::store::tests::{Backend, agent, at, everything, on_both, request};
use crate::store::{Approval, Execution, Filter, Request, Status};

const OPS: Operator<'_> = Operator { name: "ops", approver: None, note: None };

async fn start() -> (Backend, Approvals) {
    start_on(Backend::sqlite()).await
}

async fn start_on(backend: Backend) -> (Backend, Approvals) {
    let policy = Policy {
        approval_timeout: Duration::from_secs(300),
        max_pending_per_agent: 3,
        max_blocked_attempts_per_window: 3,
        dangerous_retry_window: Duration::from_secs(600),
        quarantine_duration: Duration::from_secs(60),
        ..Policy::default()
    };
    let policy = Arc::new(ArcSwap::from_pointee(policy));
    let approvals =
        Approvals::on(backend.open().await.into(), policy, AuditLimits::NONE, at(0)).await.unwrap();
    (backend, approvals)
}

/// Simulates a restart: only what is in the store survives.
async fn restart(old: Approvals, now: Timestamp) -> Approvals {
    Approvals::on(old.store, old.policy, AuditLimits::NONE, now).await.unwrap()
}

async fn file(approvals: &Approvals, sql: &str, now: Timestamp) -> Approval {
    match approvals.file(request("bot", sql), now).await.unwrap() {
        Filed::New(approval) => approval,
        _ => panic!("{sql} was not filed"),
    }
}

async fn decided(approvals: &Approvals, sql: &str, verdict: Verdict) -> Approval {
    let approval = file(approvals, sql, at(0)).await;
    approvals.decide(&approval, verdict, OPS, at(0)).await.unwrap()
}

async fn standing(approvals: &Approvals, sql: &str, now: Timestamp) -> Option<Status> {
    approvals
        .standing(&agent("bot"), None, "shop", sql, now)
        .await
        .unwrap()
        .map(|found| found.status)
}

fn quarantined_until(approvals: &Approvals, agent: &Agent, now: Timestamp) -> Option<Timestamp> {
    approvals.quarantine_of(agent, now)?.until
}

/// Oldest first.
async fn events(approvals: &Approvals) -> Vec<String> {
    let entries = approvals.audit().entries(everything()).await.unwrap();
    entries.into_iter().rev().map(|entry| entry.event.into()).collect()
}

fn record<'a>(agent: &'a Agent, sql: &'a str, status: &'static str) -> StatementRecord<'a> {
    StatementRecord {
        at: at(0),
        agent,
        database: "shop",
        sql,
        operation: crate::risk::Operation::Select,
        risk_level: RiskLevel::Safe,
        status,
        observed: None,
        duration: Duration::from_micros(40),
        error: None,
        approval_id: None,
    }
}

async fn racing_requests_for_one_statement_share_one_approval(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let filed = join_all((0..8).map(|_| approvals.file(request("bot", "a"), at(0)))).await;
    let [only] = &approvals.pending("default", at(0)).await.unwrap()[..] else { panic!() };
    let existing = |filed: &&_| matches!(filed, Ok(Filed::Existing(a)) if a.id == only.id);
    assert_eq!(filed.iter().filter(existing).count(), 7);

    let elsewhere = Request { database: "other".into(), ..request("bot", "a") };
    let abroad = Request { workspace: "other".into(), ..request("bot", "a") };
    for different in [request("other", "a"), request("bot", "b"), elsewhere, abroad] {
        assert!(matches!(approvals.file(different, at(0)).await, Ok(Filed::New(_))));
    }
}

async fn an_agent_has_room_again_once_its_requests_expire(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let filed = ["a", "b", "c", "d"].map(|sql| approvals.file(request("bot", sql), at(0)));
    let filed = join_all(filed).await;
    assert_eq!(filed.iter().filter(|filed| matches!(filed, Ok(Filed::TooMany))).count(), 1);
    assert!(!approvals.has_room(&agent("bot"), at(299)).await.unwrap());
    assert!(approvals.has_room(&agent("other"), at(299)).await.unwrap());
    assert!(approvals.has_room(&agent("bot"), at(300)).await.unwrap());
}

async fn a_request_expires_once_whether_it_is_read_or_swept(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let read = file(&approvals, "a", at(0)).await;
    file(&approvals, "b", at(0)).await;
    approvals.expire_due(at(299)).await.unwrap();
    assert_eq!(standing(&approvals, "b", at(299)).await, Some(Status::Pending));
    assert_eq!(standing(&approvals, "b", at(300)).await, None);

    let late = approvals.decide(&read, Verdict::Approve, OPS, at(300)).await;
    assert!(matches!(late, Err(DecisionError::AlreadyDecided(a)) if a.status == Status::Expired));
    approvals.expire_due(at(300)).await.unwrap();
    approvals.expire_due(at(301)).await.unwrap();
    assert_eq!(events(&approvals).await[2..], ["approval.timeout"; 2]);
}

async fn a_token_works_from_the_decision_until_the_timeout(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let approval = file(&approvals, "a", at(0)).await;
    let id = &approval.id;
    assert!(!approvals.claim(id, None, at(1)).await.unwrap());
    approvals.decide(&approval, Verdict::Approve, OPS, at(200)).await.unwrap();
    assert!(approvals.claim(id, None, at(499)).await.unwrap());

    approvals.expire_due(at(900)).await.unwrap();
    assert_eq!(approvals.get(id, at(900)).await.unwrap().status, Status::Approved);
    approvals.settle(id, None, Outcome::RolledBack, at(900)).await.unwrap();
    assert!(!approvals.claim(id, None, at(900)).await.unwrap());
    assert_eq!(approvals.get(id, at(900)).await.unwrap().status, Status::Expired);
}

async fn one_racing_claim_wins_and_only_a_rollback_frees_the_token(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let id = &decided(&approvals, "a", Verdict::Approve).await.id;
    for outcome in [Outcome::RolledBack, Outcome::Committed] {
        let claims = join_all((0..8).map(|xid| approvals.claim(id, Some(xid), at(1)))).await;
        assert_eq!(claims.iter().filter(|claim| matches!(claim, Ok(true))).count(), 1);
        assert_eq!(standing(&approvals, "a", at(1)).await, None);
        let xid = approvals.open_claims().await.unwrap()[0].xid;
        approvals.settle(id, xid, outcome, at(1)).await.unwrap();
    }
    approvals.settle(id, None, Outcome::RolledBack, at(2)).await.unwrap();
    approvals.withdraw(id, "gone", at(2)).await.unwrap();
    assert!(!approvals.claim(id, None, at(2)).await.unwrap());
    assert_eq!(
        events(&approvals).await.join(" "),
        "approval.requested approval.granted execution.started execution.rolled_back \
         execution.started execution.committed"
    );
}

async fn a_late_outcome_for_an_earlier_claim_leaves_a_later_one_alone(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let id = &decided(&approvals, "a", Verdict::Approve).await.id;
    approvals.claim(id, Some(8), at(1)).await.unwrap();
    let stale = approvals.settle(id, Some(7), Outcome::RolledBack, at(2)).await.unwrap();
    assert_eq!(stale.execution, Execution::Claimed);
    let ended = approvals.settle(id, Some(8), Outcome::RolledBack, at(2)).await.unwrap();
    assert_eq!((ended.status, ended.execution), (Status::Approved, Execution::Unused));

    // Two nodes ask about a transaction that a crash lost, and its ID goes to the next claim.
    approvals.claim(id, Some(9), at(3)).await.unwrap();
    let seen = approvals.get(id, at(3)).await.unwrap();
    approvals.settle_observed(&seen, Outcome::RolledBack, at(4)).await.unwrap();
    assert!(approvals.claim(id, Some(9), at(5)).await.unwrap());
    let late = approvals.settle_observed(&seen, Outcome::RolledBack, at(6)).await.unwrap();
    assert_eq!(late.execution, Execution::Claimed);
}

async fn a_denial_applies_until_someone_else_lifts_it(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let denied = decided(&approvals, "a", Verdict::Deny).await;
    let later = at(100_000_000);
    approvals.forget_old(later).await.unwrap();
    assert_eq!(standing(&approvals, "a", later).await, Some(Status::Denied));

    let itself = Operator { name: "bot", ..OPS };
    assert!(matches!(approvals.lift(&denied, itself, later).await, Err(DecisionError::OwnRequest)));
    approvals.lift(&denied, OPS, later).await.unwrap();
    assert!(matches!(approvals.lift(&denied, OPS, later).await, Err(DecisionError::NoDenial(_))));
    assert!(!approvals.claim(&denied.id, None, later).await.unwrap());
    assert_ne!(file(&approvals, "a", later).await.id, denied.id);
}

async fn a_denial_outranks_a_token_that_a_rollback_freed(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let id = &decided(&approvals, "a", Verdict::Approve).await.id;
    approvals.claim(id, None, at(0)).await.unwrap();
    decided(&approvals, "a", Verdict::Deny).await;
    approvals.settle(id, None, Outcome::RolledBack, at(1)).await.unwrap();
    assert_eq!(standing(&approvals, "a", at(1)).await, Some(Status::Denied));
}

async fn a_short_code_finds_an_approval_but_is_not_a_token(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let Approval { code, .. } = file(&approvals, "a", at(0)).await;
    assert!(approvals.find("default", &code.to_lowercase(), at(0)).await.unwrap().is_some());
    assert!(approvals.find("other", &code, at(0)).await.unwrap().is_none());
    assert!(approvals.by_token(&code, at(0)).await.unwrap().is_none());
}

async fn what_policy_allowed_leaves_no_token_behind(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let id = &approvals.file_allowed(request("bot", "a"), None, at(0)).await.unwrap().id;
    assert_eq!(standing(&approvals, "a", at(0)).await, None);
    assert!(approvals.claim(id, None, at(0)).await.unwrap());
    approvals.settle(id, None, Outcome::RolledBack, at(0)).await.unwrap();
    assert!(!approvals.claim(id, None, at(0)).await.unwrap());
}

async fn a_waiting_client_wakes_for_a_decision_a_withdrawal_or_expiry(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let now = Timestamp::now();
    let (a, b) = (file(&approvals, "a", now).await, file(&approvals, "b", now).await);
    let c = file(&approvals, "c", before(now, Duration::from_millis(299_900))).await;
    let (woken, ()) = tokio::join!(join_all([&a, &b, &c].map(|x| approvals.decided(x))), async {
        approvals.decide(&a, Verdict::Approve, OPS, now).await.unwrap();
        approvals.withdraw(&b.id, "the client left", now).await.unwrap();
    });
    let statuses: Vec<_> = woken.into_iter().map(|woken| woken.unwrap().status).collect();
    assert_eq!(statuses, [Status::Approved, Status::Cancelled, Status::Expired]);
}

async fn only_snapshots_of_statements_that_never_ran_are_unneeded(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let in_doubt = decided(&approvals, "in doubt", Verdict::Approve).await;
    approvals.claim(&in_doubt.id, Some(1), at(0)).await.unwrap();
    let cancelled = decided(&approvals, "cancelled", Verdict::Approve).await;
    approvals.withdraw(&cancelled.id, "gone", at(0)).await.unwrap();
    let denied = decided(&approvals, "denied", Verdict::Deny).await;
    let unused = decided(&approvals, "unused", Verdict::Approve).await;
    file(&approvals, "pending", at(200)).await;
    approvals.expire_due(at(300)).await.unwrap();

    let unneeded = approvals.unneeded_snapshots().await.unwrap();
    assert_eq!(unneeded.len(), 3);
    for approval in [cancelled, denied, unused] {
        let id = approval.snapshot().unwrap();
        assert!(unneeded.contains(id));
        approvals.snapshot_removed(id, at(300)).await.unwrap();
    }
    assert_eq!(approvals.unneeded_snapshots().await.unwrap(), []);
}

async fn the_fourth_strike_in_the_window_quarantines_across_restarts(backend: Backend) {
    let (_backend, approvals) = start_on(backend).await;
    let bot = agent("bot");
    for second in [0, 500, 550, 600] {
        assert_eq!(approvals.strike(&bot, at(second)).await.unwrap(), None);
    }
    let approvals = restart(approvals, at(601)).await;
    assert_eq!(approvals.strike(&bot, at(601)).await.unwrap(), Some(at(661)));
    assert_eq!(approvals.strike(&bot, at(602)).await.unwrap(), None);

    let approvals = restart(approvals, at(603)).await;
    assert_eq!(quarantined_until(&approvals, &bot, at(660)), Some(at(661)));
    assert_eq!(quarantined_until(&approvals, &agent("other"), at(660)), None);
    assert_eq!(quarantined_until(&approvals, &bot, at(661)), None);
    for expected in [None, None, None, Some(at(722))] {
        assert_eq!(approvals.strike(&bot, at(662)).await.unwrap(), expected);
    }
    assert_eq!(events(&approvals).await, ["agent.quarantined", "alert.raised"].repeat(2));
}

async fn a_failing_store_approves_nothing_and_still_quarantines(backend: Backend) {
    let (backend, approvals) = start_on(backend).await;
    let (bot, token) = (agent("bot"), decided(&approvals, "a", Verdict::Approve).await);
    backend.break_writes(true);
    assert!(approvals.file(request("bot", "b"), at(0)).await.is_err());
    assert!(approvals.claim(&token.id, None, at(0)).await.is_err());
    for _ in 0..4 {
        assert!(approvals.strike(&bot, at(0)).await.is_err());
    }
    assert_eq!(quarantined_until(&approvals, &bot, at(1)), Some(at(60)));

    approvals.audit().statement(&record(&bot, "SELECT 1", "executed"));
    approvals.audit().flush().await;
    assert_eq!(approvals.audit().dropped(), 1);

    assert!(approvals.sync_suspensions(at(1)).await.is_err());
    assert_eq!(quarantined_until(&approvals, &bot, at(1)), Some(at(60)));
    backend.break_writes(false);
    approvals.sync_suspensions(at(2)).await.unwrap();
    assert_eq!(quarantined_until(&restart(approvals, at(3)).await, &bot, at(3)), Some(at(60)));
}

on_both!(
    racing_requests_for_one_statement_share_one_approval,
    an_agent_has_room_again_once_its_requests_expire,
    a_request_expires_once_whether_it_is_read_or_swept,
    a_token_works_from_the_decision_until_the_timeout,
    one_racing_claim_wins_and_only_a_rollback_frees_the_token,
    a_late_outcome_for_an_earlier_claim_leaves_a_later_one_alone,
    a_denial_applies_until_someone_else_lifts_it,
    a_denial_outranks_a_token_that_a_rollback_freed,
    a_short_code_finds_an_approval_but_is_not_a_token,
    what_policy_allowed_leaves_no_token_behind,
    a_waiting_client_wakes_for_a_decision_a_withdrawal_or_expiry,
    only_snapshots_of_statements_that_never_ran_are_unneeded,
    the_fourth_strike_in_the_window_quarantines_across_restarts,
    a_failing_store_approves_nothing_and_still_quarantines,
);

#[tokio::test]
async fn the_audit_keeps_no_password_and_only_the_start_of_a_long_statement() {
    let (_backend, approvals) = start().await;
    let (bot, secret) = (agent("bot"), "ALTER ROLE a PASSWORD 'zqx' 'zqx'");
    file(&approvals, secret, at(-1)).await;
    let error = Some("syntax error at or near \"'zqx'\"");
    approvals.audit().statement(&StatementRecord { error, ..record(&bot, secret, "failed") });
    let long = "€".repeat(10_000);
    approvals.audit().statement(&StatementRecord { at: at(1), ..record(&bot, &long, "executed") });

    let entries = approvals.audit().entries(everything()).await.unwrap();
    assert_eq!(entries.iter().map(|e| e.truncated).collect::<Vec<_>>(), [true, false, false]);
    assert_eq!(entries[0].sql, "€".repeat(audit::MAX_SQL_BYTES / 3));
    assert!(!format!("{entries:?}").contains("zqx"));
}

/// The test's one thread never yields to the writer, so the buffer fills.
#[tokio::test]
async fn a_full_buffer_drops_reads_first_and_counts_them() {
    let (_backend, approvals) = start().await;
    let (bot, audit, sql) = (agent("bot"), approvals.audit(), "x".repeat(8000));
    for _ in 0..2500 {
        audit.statement(&record(&bot, &sql, "executed"));
    }
    audit.statement(&record(&bot, &sql, "blocked"));

    let count = async |status: &str| {
        let filter = Filter { status: Some(status.into()), ..everything() };
        audit.entries(filter).await.unwrap().len() as u64
    };
    assert!(audit.dropped() > 0);
    assert_eq!(count("executed").await + audit.dropped(), 2500);
    assert_eq!(count("blocked").await, 1);
}

#[tokio::test]
#[ignore = "a benchmark: cargo test --release audit_costs -- --ignored --nocapture"]
async fn audit_costs_for_a_million_statements() {
    const BATCH: usize = 6250;
    let (_backend, approvals) = start().await;
    let (bot, audit) = (agent("bot"), approvals.audit());
    let select = |n| format!("SELECT abalance FROM pgbench_accounts WHERE aid = {};", n * 7919);
    let statements: Vec<_> = (0..BATCH).map(select).collect();
    let (mut now, mut recording, mut writing) = (at(0), Duration::ZERO, Duration::ZERO);
    for _ in 0..1_000_000 / BATCH {
        let started = std::time::Instant::now();
        for sql in &statements {
            now += Duration::from_nanos(32_123);
            audit.statement(&StatementRecord { at: now, ..record(&bot, sql, "executed") });
        }
        let recorded = started.elapsed();
        audit.flush().await;
        recording += recorded;
        writing += started.elapsed() - recorded;
    }
    println!("record {:?}, write {:?}, each", recording / 1_000_000, writing / 1_000_000);
    for offset in [0, 999_900] {
        let filter = Filter { agent_id: Some("bot".into()), offset, limit: 100, ..everything() };
        let started = std::time::Instant::now();
        assert_eq!(audit.entries(filter).await.unwrap().len(), 100);
        println!("the page at {offset}: {:?}", started.elapsed());
    }
}
