//! The flags of each operator command, the call that it makes and the text that it prints.

pub mod agents;
pub mod alerts;
pub mod audit;
pub mod decide;
pub mod grants;
pub mod pause;
pub mod pending;
pub mod recovery;
pub mod suggestions;
