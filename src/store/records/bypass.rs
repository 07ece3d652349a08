//! What nodes share in order to detect connections that bypass the gateway.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::store::document::Record;
use crate::store::ids::AlertId;
use crate::upstream::Backend;

/// The backends of one pghold process. The record expires unless that process renews it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeBackends {
    pub node: String,
    pub backends: BTreeSet<Backend>,
    pub at: Timestamp,
    pub until: Timestamp,
}

impl Record for NodeBackends {
    const KIND: &'static str = "presence";

    fn primary_key(&self) -> [&str; 3] {
        ["", "", &self.node]
    }

    fn made_at(&self) -> Timestamp {
        self.at
    }

    fn ends_at(&self) -> Timestamp {
        self.until
    }
}

/// A role that an agent has logged in as by pass-through, so the agent knows its password.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AgentRole {
    pub role: String,
    pub at: Timestamp,
    pub until: Timestamp,
}

impl Record for AgentRole {
    const KIND: &'static str = "agent_role";

    fn primary_key(&self) -> [&str; 3] {
        ["", "", &self.role]
    }

    fn made_at(&self) -> Timestamp {
        self.at
    }

    fn ends_at(&self) -> Timestamp {
        self.until
    }
}

/// The latest alert about one role at one address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BypassRecord {
    pub workspace: String,
    pub role: String,
    pub address: String,
    pub alert: AlertId,
    /// The sessions that the alert covers.
    pub sessions: BTreeSet<SessionId>,
    pub at: Timestamp,
}

/// A pid, and its start where Postgres shows that.
pub type SessionId = (i32, Option<i64>);

impl Record for BypassRecord {
    const KIND: &'static str = "sighting";

    fn primary_key(&self) -> [&str; 3] {
        [&self.workspace, &self.role, &self.address]
    }

    fn made_at(&self) -> Timestamp {
        self.at
    }

    fn ends_at(&self) -> Timestamp {
        self.at
    }
}
