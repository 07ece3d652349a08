//! The nodes that have joined a state in Postgres.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::change::Batch;
use super::document::{Record, Search};
use super::error::StoreError;
use super::interface::Store;

#[derive(Serialize, Deserialize)]
pub struct NodeRecord {
    node: String,
    /// The host and port of its `--upstream`; `None` until it has served.
    upstream: Option<String>,
    at: Timestamp,
}

impl Record for NodeRecord {
    const KIND: &'static str = "member";

    fn primary_key(&self) -> [&str; 3] {
        ["", "", &self.node]
    }

    fn made_at(&self) -> Timestamp {
        self.at
    }

    fn ends_at(&self) -> Timestamp {
        Timestamp::MAX
    }
}

/// Registers this node. Another running node with a different upstream gets only a warning,
/// since that is how the upstream is changed without downtime.
pub async fn register_node(
    store: &(dyn Store + 'static),
    node: &str,
    upstream: Option<&str>,
) -> Result<(), StoreError> {
    for other in store.records::<NodeRecord>(Search::default()).await? {
        if let Some((ours, theirs)) = upstream.zip(other.upstream.as_deref())
            && ours != theirs
            && other.node != node
            && store.is_running(&other.node).await?
        {
            tracing::warn!(
                "node {} has the upstream {theirs}, and this one {ours}: \
                 a token, grant or denial from one does not hold on the other",
                other.node
            );
        }
    }
    let (node, upstream) = (node.to_owned(), upstream.map(str::to_owned));
    let member = store.replacement(NodeRecord { node, upstream, at: Timestamp::now() }).await?;
    store.save(Batch { documents: vec![member], ..Batch::default() }).await.map(drop)
}
