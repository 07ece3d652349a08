//! The `audit` table.

pub mod chain;
pub mod read;
pub mod search;
pub mod write;
