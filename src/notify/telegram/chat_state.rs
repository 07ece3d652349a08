//! The chat's messages that are yet to be sent, or that can still change or be answered.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;
use tokio::sync::broadcast::error::RecvError;

use crate::notify::message::MAX_REQUESTS;
use crate::notify::workspace::Changes;
use crate::store::ApprovalId;

const MAX_TRACKED: usize = 1000;

#[derive(Clone, PartialEq)]
pub enum Content {
    Requests(Vec<ApprovalId>),
    /// Asks for the reason to deny the requests that have this content hash.
    ReasonPrompt(Vec<ApprovalId>, u64),
    /// The agent, and the text.
    Alert(String, String),
}

impl Content {
    pub fn ids(&self) -> &[ApprovalId] {
        match self {
            Self::Requests(ids) | Self::ReasonPrompt(ids, _) => ids,
            Self::Alert(..) => &[],
        }
    }
}

#[derive(Clone)]
pub struct TrackedMessage {
    /// Random, so that a button from before a restart matches no message.
    pub key: u64,
    pub content: Content,
    /// Telegram's ID for it, once it has been sent.
    pub message_id: Option<i64>,
    /// What was last sent for it.
    pub shown: String,
    outdated: bool,
}

#[derive(Default)]
pub struct ChatState {
    /// Oldest first.
    messages: Mutex<VecDeque<TrackedMessage>>,
    changed: Notify,
}

impl ChatState {
    fn messages(&self) -> MutexGuard<'_, VecDeque<TrackedMessage>> {
        self.messages.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add(&self, content: Content) {
        let mut messages = self.messages();
        if messages.iter().any(|tracked| tracked.message_id.is_none() && tracked.content == content)
        {
            return;
        }
        if messages.len() == MAX_TRACKED {
            tracing::warn!("too many messages are open; the oldest is given up");
            messages.pop_front();
        }
        let key = RandomState::new().hash_one(());
        messages.push_back(TrackedMessage {
            key,
            content,
            message_id: None,
            shown: String::new(),
            outdated: true,
        });
        self.changed.notify_one();
    }

    /// One agent's requests, in as few messages as will hold them.
    pub fn add_requests(&self, ids: Vec<ApprovalId>) {
        ids.chunks(MAX_REQUESTS).for_each(|some| self.add(Content::Requests(some.to_vec())));
    }

    pub fn find(&self, test: impl Fn(&TrackedMessage) -> bool) -> Option<Content> {
        self.messages().iter().find(|tracked| test(tracked)).map(|tracked| tracked.content.clone())
    }

    pub fn written(&self, key: u64, message_id: i64, shown: String) {
        if let Some(tracked) = self.messages().iter_mut().find(|tracked| tracked.key == key) {
            (tracked.message_id, tracked.shown) = (Some(message_id), shown);
        }
    }

    pub fn remove(&self, key: u64) {
        self.messages().retain(|tracked| tracked.key != key);
    }

    /// Waits for a message that needs sending or editing. New messages go before edits, since an
    /// agent is waiting on them.
    pub async fn next_outdated(&self) -> TrackedMessage {
        loop {
            {
                let mut messages = self.messages();
                let outdated = messages.iter_mut().filter(|tracked| tracked.outdated);
                if let Some(tracked) = outdated.min_by_key(|tracked| tracked.message_id.is_some()) {
                    tracked.outdated = false;
                    return tracked.clone();
                }
            }
            self.changed.notified().await;
        }
    }

    /// Marks a message as outdated when one of its requests changes, on this node or another.
    pub async fn watch(&self, mut changes: Changes) {
        loop {
            let changed = match changes.recv().await {
                Ok(change) => match &change.approval {
                    Some(approval) => Some(approval.id.clone()),
                    None => continue,
                },
                Err(RecvError::Lagged(_)) => None,
                Err(RecvError::Closed) => return,
            };
            for tracked in self.messages().iter_mut() {
                tracked.outdated |=
                    changed.as_ref().is_none_or(|id| tracked.content.ids().contains(id));
            }
            self.changed.notify_one();
        }
    }
}
