//! Prometheus metrics, kept separately for each workspace.
//!
//! Statements are counted when their batch is written, never on a relay thread. Label values are
//! constants in pghold, so a client cannot create new series.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;

use crate::risk::RiskLevel;
use crate::store::{Approval, Change, Entry};

const STATEMENT_SECONDS: [f64; 14] =
    [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1., 5., 30., 300.];
const DECISION_SECONDS: [f64; 10] = [1., 5., 10., 30., 60., 120., 300., 900., 3600., 14400.];
const OUTCOMES: [&str; 5] = ["approved", "denied", "expired", "cancelled", "automatic"];

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// The metrics of each workspace. Workspace names come from the tokens file.
#[derive(Default)]
pub(super) struct WorkspaceMetrics(DashMap<String, Arc<Metrics>>);

impl WorkspaceMetrics {
    pub fn get(&self, name: &str) -> Arc<Metrics> {
        let known = self.0.get(name).map(|metrics| metrics.clone());
        known.unwrap_or_else(|| self.0.entry(name.to_owned()).or_insert_with(Metrics::new).clone())
    }

    /// Counts this node's events since the last call. Other nodes count their own.
    pub fn count(&self, changes: &mut Receiver<Arc<Change>>) {
        loop {
            match changes.try_recv().as_deref() {
                Ok(Change { entry, approval: Some(approval), local: true }) => {
                    self.get(&entry.workspace).event(entry, approval);
                }
                Ok(_) => {}
                Err(TryRecvError::Lagged(count)) => {
                    tracing::warn!("{count} events are missing from the metrics");
                }
                Err(_) => return,
            }
        }
    }
}

pub struct Metrics {
    statements: Family<Labels<2>, Counter>,
    statement_seconds: Family<Labels<1>, Histogram>,
    approvals: Family<Labels<1>, Counter>,
    decision_seconds: Histogram,
    connections: Gauge,
    dropped: Counter,
}

/// Gauge values that are read at each scrape. `None` means that the store did not answer.
pub struct Gauges {
    pub pending: Option<u64>,
    pub quarantined: u64,
    pub snapshot_bytes: Option<u64>,
}

/// Counts as an open connection until dropped.
pub struct OpenConnection(Gauge);

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    fn new() -> Arc<Self> {
        let metrics = Self {
            statements: Family::default(),
            statement_seconds: Family::new_with_constructor(|| Histogram::new(STATEMENT_SECONDS)),
            approvals: Family::default(),
            decision_seconds: Histogram::new(DECISION_SECONDS),
            connections: Gauge::default(),
            dropped: Counter::default(),
        };
        // Start each series at 0, since Prometheus sees no increase in one that first appears at 1.
        for outcome in OUTCOMES {
            metrics.approvals.get_or_create(&[("outcome", outcome)]).inc_by(0);
        }
        Arc::new(metrics)
    }

    pub(super) fn statement(&self, status: &'static str, level: RiskLevel, duration: Duration) {
        let level = ("risk_level", level.name());
        self.statements.get_or_create(&[("status", status), level]).inc();
        self.statement_seconds.get_or_create(&[level]).observe(duration.as_secs_f64());
    }

    /// Counts the event if it is the one that ends a request's wait.
    fn event(&self, entry: &Entry<'_>, approval: &Approval) {
        let outcome = match &*entry.event {
            "approval.granted" if approval.decided_by.is_none() => "automatic",
            "approval.timeout" if entry.status == "approved" => "automatic",
            "approval.granted" => "approved",
            "approval.denied" => "denied",
            // These events also happen to approved tokens, which were counted when approved.
            "approval.timeout" if approval.decided_at.is_none() => "expired",
            "approval.cancelled" if approval.decided_at.is_none() => "cancelled",
            _ => return,
        };
        self.approvals.get_or_create(&[("outcome", outcome)]).inc();
        if let ("approved" | "denied", Some(decided_at)) = (outcome, approval.decided_at) {
            let waited = decided_at.duration_since(approval.created_at);
            self.decision_seconds.observe(waited.as_secs_f64().max(0.));
        }
    }

    pub(super) fn dropped(&self, count: u32) {
        self.dropped.inc_by(count.into());
    }

    pub fn connection(&self) -> OpenConnection {
        self.connections.inc();
        OpenConnection(self.connections.clone())
    }

    /// In the OpenMetrics text format.
    pub fn encode(&self, workspace: &str, levels: &Gauges) -> String {
        let label = ("workspace".into(), workspace.to_owned().into());
        let mut all = Registry::with_prefix_and_labels("pghold", [label].into_iter());
        all.register("statements", "Statements answered", self.statements.clone());
        let help = "Time from a statement to its answer";
        all.register("statement_duration_seconds", help, self.statement_seconds.clone());
        all.register("approvals", "Requests, by how they ended", self.approvals.clone());
        let help = "Time from a request to its approval or denial";
        all.register("time_to_decision_seconds", help, self.decision_seconds.clone());
        all.register("open_connections", "Clients that are logged in", self.connections.clone());
        all.register("audit_dropped", "Statements missing from the audit", self.dropped.clone());
        for (name, help, level) in [
            ("pending_approvals", "Requests that wait for a decision", levels.pending),
            ("quarantined_agents", "Agents in quarantine", Some(levels.quarantined)),
            ("snapshot_bytes", "What snapshots take in storage", levels.snapshot_bytes),
            ("store_up", "Whether the store answered", Some(levels.pending.is_some().into())),
        ] {
            let Some(level) = level else { continue };
            all.register(name, help, ConstGauge::new(i64::try_from(level).unwrap_or(i64::MAX)));
        }
        let mut out = String::new();
        // Writing to a String cannot fail.
        let _ = text::encode(&mut out, &all);
        out
    }
}
