//! What both capture and undo need to know about tables.

pub mod describe;
pub mod foreign_keys;
pub mod locks;
pub mod rights;
pub mod sequences;
