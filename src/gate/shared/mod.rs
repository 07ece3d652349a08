//! What all connections share: the `Gate`, and its caches.

pub mod catalog_cache;
pub mod classified;
pub mod gate;
pub mod live_claims;
pub mod observed;
pub mod shape_cache;
