//! The list of Postgres backends that pghold opened, for clients or for itself. Bypass detection
//! uses it to tell them from direct connections.
//!
//! A backend can outlive its connection, since it finishes its statement first. So it stays listed
//! until a check has seen that it is gone.

use std::collections::BTreeSet;
use std::sync::Arc;

use dashmap::DashMap;
use serde::{Deserialize, Serialize};

/// A backend's role and process ID. There is no server address, since one server can have many.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Backend {
    pub role: String,
    pub pid: i32,
}

#[derive(Default)]
pub struct Backends {
    /// Each backend's number of open connections. It can exceed one if two servers use the same
    /// pid.
    listed: DashMap<Backend, usize>,
}

/// Marks a listed backend as connected, until it is dropped.
pub struct ListedBackend {
    backends: Arc<Backends>,
    backend: Backend,
}

impl Backends {
    pub fn list_backend(self: &Arc<Self>, backend: Backend) -> ListedBackend {
        *self.listed.entry(backend.clone()).or_default() += 1;
        ListedBackend { backends: self.clone(), backend }
    }

    /// Lists a backend that another pghold process opened, since it may outlive that process.
    pub fn list_foreign(&self, backend: Backend) {
        self.listed.entry(backend).or_default();
    }

    pub fn contains(&self, backend: &Backend) -> bool {
        self.listed.contains_key(backend)
    }

    pub fn all(&self) -> BTreeSet<Backend> {
        self.listed.iter().map(|entry| entry.key().clone()).collect()
    }

    /// The listed backends to which this process has no connection.
    pub fn disconnected(&self) -> Vec<Backend> {
        let disconnected = self.listed.iter().filter(|entry| *entry.value() == 0);
        disconnected.map(|entry| entry.key().clone()).collect()
    }

    /// Removes a backend from the list, unless a new connection has the same pid.
    pub fn forget(&self, backend: &Backend) {
        self.listed.remove_if(backend, |_, connections| *connections == 0);
    }
}

impl ListedBackend {
    pub fn pid(&self) -> i32 {
        self.backend.pid
    }
}

impl Drop for ListedBackend {
    fn drop(&mut self) {
        if let Some(mut connections) = self.backends.listed.get_mut(&self.backend) {
            *connections -= 1;
        }
    }
}
