//! The kinds of pooling, and a cache of what `pooler_check` found.

use std::time::Instant;

use dashmap::DashMap;

use super::identity::LoginName;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pooling {
    /// The process ID given at login is the backend's.
    Direct,
    /// A proxy, or a pooler in session mode.
    Session,
    /// A pooler in transaction or statement mode.
    Shared,
}

/// An address, a login and a database: a pooler can have a mode for each.
pub type Pool = (String, LoginName, String);

#[derive(Default)]
pub struct PoolingCache {
    /// The pools last found not to be shared.
    pub checked: DashMap<Pool, (Instant, Pooling)>,
    /// By address: whether the last connection checked was given a pooler's process ID at login.
    pub hides_pids: DashMap<String, bool>,
}
