//! The buttons under a message, and what each carries.
//!
//! No button approves a statement that its message does not show whole.

use serde_json::{Value, json};

use crate::notify::workspace::WorkspaceApprovals;
use crate::store::{Approval, ApprovalId, Status};

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Approve = 0,
    Deny = 1,
    /// Sends a request in a message of its own, where it has more room.
    Show = 2,
}

pub struct Button {
    pub action: Action,
    /// The key of its `TrackedMessage`.
    pub tracked: u64,
    /// A bit mask of the message's requests that it applies to.
    positions: u64,
    /// The content hash of those requests, as they were shown.
    pub content_hash: u64,
}

impl Button {
    /// At most 40 bytes, of the 64 that Telegram allows.
    fn data(&self) -> String {
        format!(
            "{}:{:x}:{:x}:{:x}",
            self.action as u8, self.tracked, self.positions, self.content_hash
        )
    }

    pub fn parse(data: &str) -> Option<Self> {
        let numbers: Option<Vec<u64>> =
            data.split(':').map(|hex| u64::from_str_radix(hex, 16).ok()).collect();
        let [action, tracked, positions, content_hash] = numbers?.try_into().ok()?;
        let actions = [Action::Approve, Action::Deny, Action::Show];
        let action = actions.into_iter().find(|&known| known as u64 == action)?;
        Some(Self { action, tracked, positions, content_hash })
    }

    /// Selects the requests that it applies to from those of its message.
    pub fn chosen(&self, ids: &[ApprovalId]) -> Vec<ApprovalId> {
        let chosen =
            ids.iter().enumerate().filter(|(position, _)| self.positions >> position & 1 == 1);
        chosen.map(|(_, id)| id.clone()).collect()
    }
}

/// A row for each pending request, and one for all of them.
pub fn keyboard(
    workspace: &WorkspaceApprovals,
    tracked: u64,
    approvals: &[Approval],
    whole: &[bool],
) -> Vec<Vec<Value>> {
    let button = |action, label: &str, positions: &[usize]| {
        let text = match positions {
            [only] => format!("{label} {}", approvals[*only].code),
            _ => format!("{label} all {}", positions.len()),
        };
        let content_hash =
            workspace.content_hash(positions.iter().map(|&position| &approvals[position]));
        let positions = positions.iter().map(|position| 1 << position).sum();
        json!({"text": text, "callback_data": Button { action, tracked, positions, content_hash }.data()})
    };
    let row = |positions: &[usize]| {
        let first = if positions.iter().all(|&position| whole[position]) {
            Some(button(Action::Approve, "Approve", positions))
        } else {
            (positions.len() == 1 && approvals.len() > 1)
                .then(|| button(Action::Show, "Show", positions))
        };
        first.into_iter().chain([button(Action::Deny, "Deny", positions)]).collect()
    };
    let pending: Vec<usize> = (0..approvals.len())
        .filter(|&position| approvals[position].status == Status::Pending)
        .collect();
    pending.chunks(1).chain((pending.len() > 1).then_some(&pending[..])).map(row).collect()
}
