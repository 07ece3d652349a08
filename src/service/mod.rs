//! What runs beside the statements' path: undo, rewind, restore, edits, housekeeping and
//! bypass detection.

pub mod approve_edit;
pub mod bypass;
pub mod classify;
pub mod housekeeping;
pub mod reconnect;
pub mod restore;
pub mod rewind;
pub mod settle_claims;
pub mod undo;

pub use approve_edit::EditError;
pub use classify::Assessed;
pub use rewind::Rewound;
pub use undo::{UndoFailure, UndoRequest, Undone};
