//! Commands that work on local files, and need no running gateway.

pub mod check;
pub mod state;
pub mod token;
