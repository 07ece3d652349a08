//! The table of routes, and the middleware around them.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::response::Response;
use axum::{Extension, Router, middleware};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::error::ApiError;
use super::http::limits::Limits;
use super::http::server::VERSION_HEADER;
use super::http::throttle::{self, Throttle};
use super::http::{draining, openapi};
use super::live::{events, socket};
use super::routes::{
    admin, agents, alerts, approvals, audit, classify, decisions, grants, metrics, operations,
    snapshots, tuning, undo,
};
use super::tools::context::Tools;
use super::tools::{mcp, rpc};
use super::ui;
use crate::gate::Gate;
use crate::wire::RelayPool;

/// `listen` has the addresses on which the gateway accepts Postgres connections.
pub fn router(
    gate: Arc<Gate>,
    relay_pool: RelayPool,
    listen: Vec<String>,
    limits: Limits,
) -> Router {
    let operations = operations::Operations::default();
    let tools = Tools { relay_pool, listen: listen.into(), operations: operations.clone(), limits };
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
        .layer(middleware::map_response(add_headers))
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

/// Adds the version. Responses hold text that agents wrote, so also forbids caching them and
/// sniffing them as HTML.
async fn add_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(VERSION_HEADER, HeaderValue::from_static(env!("CARGO_PKG_VERSION")));
    response
}
