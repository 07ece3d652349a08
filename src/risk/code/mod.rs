//! A map of the user-defined code in a database, and of the names through which a statement can run
//! it.
//!
//! The map is a graph: an edge says that using one object can run another. Names are looked up
//! across all schemas, so one map is valid for every role and `search_path`.

mod build;
mod exposure;
mod map;
mod routine;

pub use build::Inventory;
pub use exposure::Exposure;
pub use map::{Aspect, CodeMap, Key, Node, is_indirect};
pub use routine::Routine;
