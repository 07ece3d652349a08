//! Opens connections to the state database.

use std::time::Duration;

use tokio::runtime::Handle;

use super::connection::{Connection, failed};
use crate::store::error::StoreError;
use crate::upstream::Upstream;

/// Query timeouts: `QUICK` where an agent or a decision is waiting, and `SLOW` for the rest.
pub(super) const QUICK: Duration = Duration::from_secs(10);
pub(super) const SLOW: Duration = Duration::from_secs(65);

#[derive(Clone)]
pub struct Connector {
    pub(super) url: Upstream,
    pub(super) node: String,
    pub(super) runtime: Handle,
}

impl Connector {
    pub(super) async fn connect(&self, timeout: Duration) -> Result<Connection, StoreError> {
        // Not on the caller's runtime, which may be a busy relay thread's.
        let open = Connection::open(self.url.clone(), self.node.clone(), timeout);
        self.runtime.spawn(open).await.map_err(failed)?
    }
}
