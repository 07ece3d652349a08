//! Durable state behind one interface.

mod ids;
mod record;

pub use ids::*;
pub use record::*;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);
