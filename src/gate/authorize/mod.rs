//! Decides whether a message that policy holds may run now.
//!
//! `find_approval` looks for an operator's decision on it, and `auto_approve` for a grant.
//! If there is neither, `snapshot_and_hold` files a request. `row_limits` says how much an
//! approval covers.

mod auto_approve;
pub mod edit_rules;
pub mod find_approval;
pub mod row_limits;
pub mod snapshot_and_hold;
pub mod wait;
