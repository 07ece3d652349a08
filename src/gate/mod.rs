//! The one decision path: assess, decide, snapshot, hold, run, check.
//!
//! The `Screen` passes what is harmless by its shape. Everything else goes to
//! the connection's `Escort`, and reaches Postgres only with a `Permit`, which
//! nothing outside this module can make.

mod allowance;
pub mod bypass;
mod caller;
mod claims;
mod classify;
mod connection;
mod doubts;
mod drain;
mod edit;
mod escort;
mod execute;
mod fence;
mod guard;
mod hold;
mod impact;
mod inspect;
mod licence;
mod maintain;
mod measure;
mod passage;
mod plan;
mod reconnect;
mod refusal;
mod request;
mod revise;
mod rewind;
mod saving;
mod scratch;
mod screen;
mod settle;
mod snapshots;
mod step;
mod survey;
mod transaction;
mod undo;
mod wait;

use std::sync::Arc;
use std::time::Duration;

pub use caller::Caller;
pub use classify::Verdict;
pub use connection::{
    Connection, Form, Interruption, Message, Permit, PostgresError, Reply, Stop, Transaction,
};
pub use drain::{Drain, Stage};
pub use escort::Escort;
pub use fence::{Breach, Fence};
pub use refusal::{Refusal, RefusalKind};
pub use revise::EditError;
pub use rewind::Rewound;
pub use screen::{Reading, Screen};
pub use undo::{Order, UndoFailure, Undone};

use crate::approval::Approvals;
use crate::catalog::Upstream;
use crate::policy::{SharedPolicy, SharedTokens};
use crate::recovery::Recovery;
use crate::sql::Bounds;

pub struct Gate {
    pub upstream: Upstream,
    pub policy: SharedPolicy,
    pub tokens: SharedTokens,
    pub approvals: Arc<Approvals>,
    pub recovery: Recovery,
    pub lock_timeout: Duration,
    pub bounds: Bounds,
    pub drain: Drain,
    /// Set if the state is in Postgres.
    pub fence: Option<Fence>,
    pub bypass: bypass::Watch,
    shapes: screen::ShapeCache,
    databases: survey::Databases,
    doubts: doubts::Doubts,
    attended: settle::Attended,
}

impl Gate {
    pub fn new(
        upstream: Upstream,
        policy: SharedPolicy,
        tokens: SharedTokens,
        approvals: Arc<Approvals>,
        recovery: Recovery,
        lock_timeout: Duration,
    ) -> Self {
        Self {
            upstream,
            policy,
            tokens,
            approvals,
            recovery,
            lock_timeout,
            bounds: Bounds::NONE,
            drain: Drain::default(),
            fence: None,
            bypass: bypass::Watch::default(),
            shapes: screen::ShapeCache::default(),
            databases: survey::Databases::default(),
            doubts: doubts::Doubts::default(),
            attended: settle::Attended::default(),
        }
    }
}
