//! Events as they happen, over server-sent events or a WebSocket.

pub mod events;
pub mod socket;
