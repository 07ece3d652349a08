//! What all connections share: the `Gate`, and its caches.

pub mod catalog_cache;
pub mod classified;
pub mod earlier_runs;
pub mod gate;
pub mod live_claims;
pub mod shape_cache;
