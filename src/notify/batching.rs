//! Turns changes into notifications. Each agent's events are batched for a time window, then
//! queued.
//!
//! The queue is bounded, and drops its oldest notification when it is full.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::time::{Instant, sleep_until};

use super::message::MAX_REQUESTS;
use super::workspace::{Changes, WorkspaceApprovals};
use crate::store::{Approval, ApprovalId, Change};

pub const REQUESTED: &str = "approval.requested";
pub const MODIFIED: &str = "approval.modified";
const ALERT: &str = "alert.raised";

/// In the order in which they happen to an approval, which is also the order in which a batch is
/// sent.
const EVENTS: [&str; 7] = [
    REQUESTED,
    MODIFIED,
    "approval.endorsed",
    "approval.granted",
    "approval.denied",
    "approval.timeout",
    "approval.cancelled",
];

const QUEUE: usize = 256;
/// The most bytes that a notification keeps of a statement, and of all its parameters together.
const MAX_TEXT: usize = 16 * 1024;

/// One event, for up to `MAX_REQUESTS` of an agent's requests; or an alert.
pub struct Notification {
    pub event: &'static str,
    pub at: Timestamp,
    pub agent_id: String,
    /// Redacted, and in their state just after the event.
    pub approvals: Vec<Approval>,
    /// The approvals whose text was truncated.
    pub truncated: Vec<ApprovalId>,
    pub alert: Option<String>,
}

impl Notification {
    pub fn ids(&self) -> Vec<ApprovalId> {
        self.approvals.iter().map(|approval| approval.id.clone()).collect()
    }
}

pub struct Notifications(broadcast::Receiver<Arc<Notification>>);

impl Notifications {
    pub async fn next(&mut self) -> Option<Arc<Notification>> {
        receive(&mut self.0).await
    }
}

/// Receives the next value. If the receiver has fallen behind, logs the loss and carries on.
pub async fn receive<T: Clone>(from: &mut broadcast::Receiver<T>) -> Option<T> {
    loop {
        match from.recv().await {
            Ok(value) => return Some(value),
            Err(RecvError::Lagged(lost)) => tracing::warn!("fell behind; {lost} were not sent"),
            Err(RecvError::Closed) => return None,
        }
    }
}

/// Returns the notifications, and the future that produces them, which must be polled alongside
/// their reader. Without `decisions`, only new requests and alerts are reported.
pub fn open(
    workspace: &WorkspaceApprovals,
    changes: Changes,
    window: Duration,
    decisions: bool,
) -> (Notifications, impl Future<Output = ()>) {
    let (queue, notifications) = broadcast::channel(QUEUE);
    let events = if decisions { &EVENTS[..] } else { &EVENTS[..1] };
    (
        Notifications(notifications),
        Batcher { workspace, events, window, queue, batches: VecDeque::new() }.run(changes),
    )
}

struct Batcher<'a> {
    workspace: &'a WorkspaceApprovals,
    events: &'static [&'static str],
    window: Duration,
    queue: broadcast::Sender<Arc<Notification>>,
    /// One for each agent, ordered by when they are due.
    batches: VecDeque<Batch>,
}

struct Batch {
    agent_id: String,
    due: Instant,
    /// Indexed like `EVENTS`.
    notifications: [Option<Notification>; EVENTS.len()],
}

impl Batcher<'_> {
    async fn run(mut self, mut changes: Changes) {
        loop {
            let due = self.batches.front().map(|batch| batch.due);
            tokio::select! {
                change = receive(&mut changes) => match change {
                    Some(change) if self.workspace.announces(&change) => self.add(&change),
                    Some(_) => {}
                    None => return,
                },
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => self.close(0),
            }
        }
    }

    fn add(&mut self, change: &Change) {
        let entry = &change.entry;
        let notification = |event| Notification {
            event,
            at: entry.at,
            agent_id: entry.agent_id.to_string(),
            approvals: Vec::new(),
            truncated: Vec::new(),
            alert: None,
        };
        if entry.event == ALERT {
            return self
                .send(Notification { alert: Some(entry.note.to_string()), ..notification(ALERT) });
        }
        let kind = self.events.iter().position(|event| entry.event == *event);
        let (Some(kind), Some(approval)) = (kind, &change.approval) else { return };

        let open = self.batches.iter().position(|batch| batch.agent_id == entry.agent_id);
        let index = open.unwrap_or_else(|| {
            let (agent_id, due) = (entry.agent_id.to_string(), Instant::now() + self.window);
            self.batches.push_back(Batch { agent_id, due, notifications: Default::default() });
            self.batches.len() - 1
        });
        let notification = self.batches[index].notifications[kind]
            .get_or_insert_with(|| notification(EVENTS[kind]));
        let mut approval = self.workspace.approvals.redacted(approval);
        if truncate(&mut approval) {
            notification.truncated.push(approval.id.clone());
        }
        notification.approvals.push(approval);
        // A full message is sent without waiting for the window to end.
        if notification.approvals.len() == MAX_REQUESTS || self.window.is_zero() {
            self.close(index);
        }
    }

    fn close(&mut self, index: usize) {
        if let Some(batch) = self.batches.remove(index) {
            batch
                .notifications
                .into_iter()
                .flatten()
                .for_each(|notification| self.send(notification));
        }
    }

    fn send(&self, notification: Notification) {
        // This fails only once the reader has stopped.
        let _ = self.queue.send(Arc::new(notification));
    }
}

/// Shortens an approval's texts to `MAX_TEXT`. Returns whether anything was removed.
fn truncate(approval: &mut Approval) -> bool {
    let shorten = |text: &mut String, room: usize| {
        let end = (0..=room.min(text.len())).rfind(|&at| text.is_char_boundary(at)).unwrap_or(0);
        let was_longer = end < text.len();
        text.truncate(end);
        text.shrink_to_fit();
        was_longer
    };
    let mut cut = shorten(&mut approval.request.sql, MAX_TEXT);
    if let Some(original) = &mut approval.original {
        cut |= shorten(&mut original.sql, MAX_TEXT);
    }
    let mut room = MAX_TEXT;
    approval.request.parameters.retain_mut(|value| {
        let fits = room > 0;
        cut |= !fits || value.as_mut().is_some_and(|text| shorten(text, room));
        room = room.saturating_sub(value.as_ref().map_or(0, String::len) + size_of::<String>());
        fits
    });
    approval.request.parameters.shrink_to_fit();
    cut
}
