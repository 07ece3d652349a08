//! x

pub mod auto_approve;
pub mod hold;
pub mod limits;
pub mod wait;
