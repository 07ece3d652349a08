//! The pending requests, and which one the operator is on.
//!
//! Updates never change the selected request. If it is decided elsewhere, expires or is edited, it
//! stays in place, marked as gone, until the operator moves. An edit counts as a new request.

use crate::approval::view::ApprovalView;
use crate::cli::operator::output::render::{json_name, one_line};
use crate::cli::operator::output::request::decided_by;
use crate::store::{ApprovalId, Status};

#[derive(Default)]
pub struct Queue {
    rows: Vec<ApprovalView>,
    cursor: Option<usize>,
    /// What became of the row under the cursor, if it is no longer pending.
    gone: Option<String>,
}

/// Identifies a request together with its edit, since an edited request must be read again.
pub fn identity(approval: &ApprovalView) -> (ApprovalId, Option<String>) {
    (approval.id.clone(), approval.modified_sql.clone())
}

impl Queue {
    pub fn rows(&self) -> &[ApprovalView] {
        &self.rows
    }

    pub fn cursor(&self) -> Option<usize> {
        self.cursor
    }

    pub fn current(&self) -> Option<&ApprovalView> {
        self.rows.get(self.cursor?)
    }

    /// Such as `K7M2QX was approved by admin`.
    pub fn gone(&self) -> Option<String> {
        Some(format!("{} {}", one_line(&self.current()?.code), self.gone.as_ref()?))
    }

    /// The rows that are still pending, each with its index.
    pub fn pending(&self) -> impl Iterator<Item = (usize, &ApprovalView)> {
        let gone = self.gone.as_ref().and(self.cursor);
        self.rows.iter().enumerate().filter(move |&(at, _)| Some(at) != gone)
    }

    pub fn load(&mut self, pending: Vec<ApprovalView>) {
        let mut before = std::mem::replace(&mut self.rows, pending);
        let Some(was_at) = self.cursor else { return };
        let current = before.swap_remove(was_at);
        let key = identity(&current);
        self.cursor = self.rows.iter().position(|row| identity(row) == key);
        if self.cursor.is_some() {
            return;
        }
        let edit = self.rows.iter().position(|row| row.id == current.id);
        let outcome = if edit.is_some() { "was edited" } else { "is no longer pending" };
        self.gone.get_or_insert_with(|| outcome.into());
        let was_above = |row: &&ApprovalView| before[..was_at].iter().any(|old| old.id == row.id);
        let at = edit.unwrap_or_else(|| self.rows.iter().take_while(was_above).count());
        self.rows.insert(at, current);
        self.cursor = Some(at);
    }

    /// Removes a request that is no longer pending. If it is selected, records what became of it.
    pub fn end(&mut self, approval: &ApprovalView) {
        let others = |row: &&ApprovalView| row.id != approval.id;
        if self.current().is_some_and(|row| !others(&row)) {
            self.gone = Some(match approval.status {
                Status::Expired => "has expired".into(),
                status => format!("was {}{}", json_name(status), decided_by(approval)),
            });
        }
        let rest = self.pending().map(|(_, row)| row).filter(others).cloned().collect();
        self.load(rest);
    }

    /// Moves to a row that still waits, or to none.
    pub fn select(&mut self, mut place: Option<usize>) {
        if let (Some(_), Some(left)) = (self.gone.take(), self.cursor) {
            self.rows.remove(left);
            place = place.map(|at| if at > left { at - 1 } else { at });
        }
        self.cursor = place;
    }

    /// Moves to the next or previous row, and returns whether the selection changed.
    pub fn step(&mut self, down: bool) -> bool {
        let places = || self.pending().map(|(at, _)| Some(at));
        let below = places().find(|&at| at > self.cursor).flatten();
        let above = places().filter(|&at| at < self.cursor).last().flatten();
        let (ahead, behind) = if down { (below, above) } else { (above, below) };
        let is_unselected = self.gone.is_some() || self.cursor.is_none();
        if is_unselected || ahead.is_some() {
            self.select(ahead.or(behind));
        }
        is_unselected || ahead.is_some()
    }
}
