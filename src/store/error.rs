//! Why the store could not be read or written.

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);
