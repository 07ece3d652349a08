//! x

pub mod claims;
pub mod state;
