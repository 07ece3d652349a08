//! Assessment and agent to decision, and who is who. Pure.

use std::sync::Arc;
use std::time::Duration;

use crate::risk::{Assessment, Limits};

/// The policy in force. A reload swaps it.
pub type SharedPolicy = Arc<arc_swap::ArcSwap<Policy>>;

#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// Record decisions and enforce none.
    pub observe: bool,
    pub limits: Limits,
    pub impact_analysis_enabled: bool,
    /// Refuse with PH005 when a needed snapshot cannot be had; otherwise hold, marked unrecoverable.
    pub block_unrecoverable_operations: bool,
    pub max_snapshot_age: Duration,
    pub max_blocked_attempts_per_window: u32,
    pub dangerous_retry_window: Duration,
    pub quarantine_duration: Duration,
    pub quarantine_blocks_safe_queries: bool,
    pub hold_mode: HoldMode,
    pub approval_timeout: Duration,
    pub max_pending_per_agent: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum HoldMode {
    #[default]
    Error,
    Wait,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Runs without an operator. A rule may cap the rows that it changes.
    Allow {
        max_rows: Option<u64>,
        snapshot: bool,
    },
    Approve {
        snapshot: bool,
    },
    Block {
        reason: String,
    },
}

impl Policy {
    /// Decides one statement, whatever `observe` says. On the hot path: an
    /// `Allow` allocates nothing. Works with or without `Assessment::facts`.
    pub fn decide(&self, agent: &str, database: &str, assessment: &Assessment) -> Decision {
        todo!()
    }
}

/// The tokens in force.
pub type SharedTokens = Arc<arc_swap::ArcSwap<Tokens>>;

#[derive(Debug, Default)]
pub struct Tokens {}

/// The holder of a token.
#[derive(Debug)]
pub struct Identity {
    pub name: String,
    /// `default` unless the entry names one.
    pub workspace: String,
    /// A Postgres URL that holds a password: never log it.
    pub upstream: Option<String>,
}

pub const DEFAULT_WORKSPACE: &str = "default";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    QueryExecute,
    QueryAnalyze,
    ApprovalRead,
    ApprovalWrite,
    MetadataRead,
    MetricsRead,
    RestorePrepare,
    RestoreWrite,
    Admin,
}

impl Tokens {
    pub fn by_name(&self, name: &str) -> Option<Arc<Identity>> {
        todo!()
    }
    /// Compares in constant time.
    pub fn by_secret(&self, secret: &str) -> Option<Arc<Identity>> {
        todo!()
    }
}

impl Identity {
    pub fn allows(&self, scope: Scope) -> bool {
        todo!()
    }
    /// Compares in constant time.
    pub fn has_secret(&self, secret: &[u8]) -> bool {
        todo!()
    }
    /// `SCRAM-SHA-256$...` as Postgres stores it: derived once from a plain
    /// token, or the entry's `scram`. `None` for a bare hash.
    pub fn scram_verifier(&self) -> Option<&str> {
        todo!()
    }
}
