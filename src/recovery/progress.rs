//! The progress of a long verification, undo or restore, for whoever polls it.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

#[derive(Default)]
pub struct Progress(Mutex<Position>);

/// `rows_done` of the `rows_total` saved rows have been through this phase.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Position {
    pub phase: Activity,
    pub rows_done: u64,
    pub rows_total: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Activity {
    #[default]
    Starting,
    Verifying,
    Restoring,
}

impl Progress {
    pub fn position(&self) -> Position {
        *self.lock()
    }

    pub(super) fn begin(&self, phase: Activity, rows_total: u64) {
        *self.lock() = Position { phase, rows_done: 0, rows_total };
    }

    /// Counts the rows that end in this piece of COPY data.
    pub(super) fn pass(&self, data: &[u8]) {
        let rows = memchr::memchr_iter(b'\n', data).count() as u64;
        let mut position = self.lock();
        position.rows_done = position.rows_total.min(position.rows_done + rows);
    }

    pub(super) fn finish(&self) {
        let mut position = self.lock();
        position.rows_done = position.rows_total;
    }

    fn lock(&self) -> MutexGuard<'_, Position> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
