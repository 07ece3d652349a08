//! The tools that agents call, over JSON-RPC (`rpc`) or MCP (`mcp`).
//!
//! A tool calls a route's handler, or connects to the relay as an agent would, so it passes the
//! same checks.

pub mod context;
pub mod mcp;
mod query;
mod requests;
pub mod rpc;
mod schema;
mod snapshots;
mod table;
mod values;
