//! The HTTP API; docs/api.md describes it, and /openapi.json is made from the handlers.
//!
//! Every handler that shows or changes anything takes a [`Caller`](caller::Caller),
//! and sees only that caller's workspace. Every failure is an [`ApiError`].

mod admin;
mod agents;
mod alerts;
mod approvals;
mod audit;
mod caller;
mod classify;
mod decisions;
mod draining;
mod error;
mod events;
mod grants;
mod input;
mod mcp;
mod metrics;
mod openapi;
mod operations;
mod rpc;
mod server;
mod snapshots;
mod socket;
mod throttle;
mod tools;
mod tuning;
mod ui;
mod undo;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::response::Response;
use axum::{Extension, Router, middleware};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::gate::Gate;
use crate::wire::RelayPool;
use error::ApiError;
pub use mcp::{Mcp, Toolbox};
pub use rpc::RpcError;
pub use server::serve;
use throttle::Throttle;

/// On every answer, with pghold's version.
pub const VERSION_HEADER: &str = "pghold-version";

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_http_connections: usize,
    pub max_requests_per_minute: u32,
    pub max_failed_logins: u32,
    pub http_request_timeout: Duration,
    pub http_send_timeout: Duration,
    pub max_body_bytes: usize,
    pub max_result_rows: u32,
    pub max_result_bytes: usize,
    pub query_timeout: Duration,
}

impl Limits {
    fn too_slow(&self) -> ApiError {
        let limit = self.http_request_timeout;
        let message =
            format!("the request did not arrive within {limit:?} (--http-request-timeout)");
        ApiError::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", message)
    }
}

/// `listen` are the addresses at which agents reach the `relay_pool`.
pub fn router(
    gate: Arc<Gate>,
    relay_pool: RelayPool,
    listen: Vec<String>,
    limits: Limits,
) -> Router {
    let operations = operations::Operations::default();
    let tools =
        tools::Tools { relay_pool, listen: listen.into(), operations: operations.clone(), limits };
    let (router, paths) = OpenApiRouter::new()
        .routes(routes!(admin::health))
        .routes(routes!(admin::whoami))
        .routes(routes!(admin::status))
        .routes(routes!(admin::pause))
        .routes(routes!(admin::resume))
        .routes(routes!(approvals::pending))
        .routes(routes!(approvals::list))
        .routes(routes!(approvals::show))
        .routes(routes!(decisions::approve))
        .routes(routes!(decisions::deny))
        .routes(routes!(decisions::decide))
        .routes(routes!(decisions::decide_all))
        .routes(routes!(decisions::cancel))
        .routes(routes!(decisions::lift))
        .routes(routes!(grants::list))
        .routes(routes!(grants::revoke))
        .routes(routes!(tuning::suggestions))
        .routes(routes!(tuning::reset))
        .routes(routes!(agents::list))
        .routes(routes!(agents::quarantine))
        .routes(routes!(agents::release))
        .routes(routes!(alerts::list))
        .routes(routes!(alerts::acknowledge))
        .routes(routes!(events::stream))
        .routes(routes!(socket::open))
        .routes(routes!(undo::undo))
        .routes(routes!(undo::rewind))
        .routes(routes!(snapshots::list))
        .routes(routes!(snapshots::show))
        .routes(routes!(snapshots::verify))
        .routes(routes!(snapshots::restore))
        .routes(routes!(operations::list))
        .routes(routes!(operations::show))
        .routes(routes!(classify::classify))
        .routes(routes!(audit::entries))
        .routes(routes!(audit::export))
        .routes(routes!(audit::verify))
        .routes(routes!(metrics::scrape))
        .routes(routes!(rpc::call))
        .split_for_parts();
    router
        .route("/openapi.json", openapi::serve(paths))
        .route("/mcp", axum::routing::any(mcp::serve))
        .merge(ui::routes())
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(Extension(operations))
        .layer(Extension(tools))
        .layer(Extension(limits))
        .layer(Extension(admin::Started(Instant::now())))
        .layer(DefaultBodyLimit::max(limits.max_body_bytes))
        .layer(middleware::from_fn_with_state(Throttle::new(gate.clone(), limits), throttle::admit))
        .layer(middleware::from_fn_with_state(gate.clone(), draining::admit))
        .layer(middleware::map_response(keep_private))
        .with_state(gate)
}

async fn no_route(uri: Uri) -> ApiError {
    ApiError::not_found(format!("there is no route {}", uri.path()))
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    let message =
        format!("{} does not take {method}; the Allow header says what it takes", uri.path());
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
}

/// Answers hold text that agents wrote: no cache may keep it, and no browser may take it for a page.
async fn keep_private(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(VERSION_HEADER, HeaderValue::from_static(env!("CARGO_PKG_VERSION")));
    response
}
