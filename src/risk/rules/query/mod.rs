//! Assesses queries and expressions in one pass over their tokens. It finds calls, nested writes,
//! row locks, SELECT INTO and the relations read, at any depth.
//!
//! The pass does not recurse and runs in linear time, so it also works where sqlparser gives no
//! tree.

mod call_site;
mod walk;

pub use walk::{expressions, statement};
