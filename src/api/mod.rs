//! The HTTP API; docs/api.md describes it, and /openapi.json is made from the handlers.
//!
//! Every handler that shows or changes anything takes a [`Caller`](http::caller::Caller),
//! and sees only that caller's workspace. Every failure is an [`ApiError`].

mod error;
mod http;
mod live;
mod router;
mod routes;
mod tools;
pub mod types;
mod ui;

pub use error::ApiError;
pub use http::input::Wait;
pub use http::limits::Limits;
pub use http::server::{VERSION_HEADER, serve};
pub use router::router;
pub use tools::mcp::{Mcp, ToolBackend};
pub use tools::rpc::RpcError;
