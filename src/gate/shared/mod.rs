//! x

pub mod catalog_cache;
pub mod gate;
pub mod live_claims;
pub mod observed;
