//! The records that the store keeps as JSON.
//!
//! That JSON is the stored format: a new field needs a default, and none is renamed.

pub mod agents;
pub mod approval;
pub mod bypass;
pub mod grant;
pub mod impact;
pub mod long_operation;
pub mod request;
