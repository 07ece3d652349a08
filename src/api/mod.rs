//! The HTTP API; docs/api.md describes it.
//!
//! Every handler but `/health` takes a [`Caller`](caller::Caller), and sees
//! only that caller's workspace. Every failure is an [`ApiError`].

mod approvals;
mod audit;
mod caller;
mod classify;
mod error;
mod input;
mod operations;
mod snapshots;
mod undo;
mod view;

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Json, Router, middleware};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::gate::Gate;
use error::ApiError;

pub fn router(gate: Arc<Gate>) -> Router {
    let started = Instant::now();
    Router::new()
        .route("/health", get(move |gate| health(gate, started)))
        .route("/pending", get(approvals::pending))
        .route("/approve/{id}", post(approvals::approve))
        .route("/deny/{id}", post(approvals::deny))
        .route("/audit", get(audit::entries))
        .route("/api/v1/approvals/{id}", get(approvals::show))
        .route("/api/v1/approvals/{id}/lift", post(approvals::lift))
        .route("/api/v1/approvals/{id}/undo", post(undo::undo))
        .route("/api/v1/agents/{id}/rewind", post(undo::rewind))
        .route("/api/v1/snapshots", get(snapshots::list))
        .route("/api/v1/snapshots/{id}", get(snapshots::show))
        .route("/api/v1/snapshots/{id}/verify", post(snapshots::verify))
        .route("/api/v1/snapshots/{id}/restore", post(snapshots::restore))
        .route("/api/v1/operations", get(operations::list))
        .route("/api/v1/operations/{id}", get(operations::show))
        .route("/api/v1/classify", post(classify::classify))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(Extension(operations::Operations::default()))
        .layer(DefaultBodyLimit::max(input::MAX_BODY_BYTES))
        .layer(middleware::map_response(keep_private))
        .with_state(gate)
}

async fn health(State(gate): State<Arc<Gate>>, started: Instant) -> Result<Json<Value>, ApiError> {
    Ok(Json(json!({
        "status": "ok",
        "pending": gate.approvals.count_pending(Timestamp::now()).await?,
        "uptime_seconds": started.elapsed().as_secs(),
    })))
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
    response
}
