//! The Postgres backends that are this process's, whether relayed or its own.
//!
//! A backend can outlive its connection, as it finishes its statement first. So
//! one stays listed until somebody has seen that it is gone.

use std::collections::BTreeSet;
use std::sync::Arc;

use dashmap::DashMap;
use serde::{Deserialize, Serialize};

/// It names no server, since one server goes by many names.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Backend {
    pub role: String,
    pub pid: i32,
}

#[derive(Default)]
pub struct Backends {
    /// Each with its number of open connections, which two servers can make more than one.
    listed: DashMap<Backend, usize>,
}

/// An open connection to a backend.
pub struct ListedBackend {
    backends: Arc<Backends>,
    backend: Backend,
}

impl Backends {
    pub fn list_backend(self: &Arc<Self>, backend: Backend) -> ListedBackend {
        *self.listed.entry(backend.clone()).or_default() += 1;
        ListedBackend { backends: self.clone(), backend }
    }

    /// Lists a backend of another pghold process, which it may outlive too.
    pub fn adopt(&self, backend: Backend) {
        self.listed.entry(backend).or_default();
    }

    pub fn contains(&self, backend: &Backend) -> bool {
        self.listed.contains_key(backend)
    }

    pub fn all(&self) -> BTreeSet<Backend> {
        self.listed.iter().map(|entry| entry.key().clone()).collect()
    }

    /// Those that this process has no connection to.
    pub fn loose(&self) -> Vec<Backend> {
        let loose = self.listed.iter().filter(|entry| *entry.value() == 0);
        loose.map(|entry| entry.key().clone()).collect()
    }

    /// Does nothing if its pid has come into use again.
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
