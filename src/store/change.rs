//! A batch of changes to store in one transaction, and the feed that announces them in this
//! process.

use std::sync::Arc;

use tokio::sync::broadcast;

use super::document::Document;
use super::entry::Entry;
use super::pack::Pack;
use super::records::approval::Approval;
use super::records::request::Agent;

/// A subscriber that falls this many events behind is told that it lagged.
const BACKLOG: usize = 1024;

#[derive(Default)]
pub struct Batch {
    /// The next revision of an approval.
    pub approval: Option<Approval>,
    pub documents: Vec<Document>,
    /// An agent whose strikes are cleared.
    pub pardon: Option<Agent>,
    pub events: Vec<Pack>,
}

/// An audit event that is durable.
#[derive(Debug)]
pub struct Change {
    pub entry: Entry<'static>,
    /// The approval as the event's transaction left it, or a later revision.
    pub approval: Option<Approval>,
    /// This node made it.
    pub local: bool,
}

#[derive(Clone)]
pub(super) struct ChangeFeed(broadcast::Sender<Arc<Change>>);

impl ChangeFeed {
    pub fn new() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Arc<Change>> {
        self.0.subscribe()
    }

    /// Call after the commit.
    pub fn announce(&self, approval: Option<&Approval>, event: &Pack, local: bool) {
        for entry in event.entries().into_iter().flatten() {
            let _ = self.0.send(Arc::new(Change { entry, approval: approval.cloned(), local }));
        }
    }
}
