//! Refuses new requests during shutdown, and lets running ones finish.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::api::error::ApiError;
use crate::drain::{Drain, Stage};
use crate::gate::Gate;

/// Paths that are still served during the drain, since they monitor or pause the running work.
const SERVED_WHILE_DRAINING: [&str; 3] = ["/metrics", "/admin/", "/api/v1/operations"];

/// Lets running requests finish. New ones get a 503, `/health` included, so that clients and load
/// balancers move to another node.
pub async fn admit(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Response {
    // Register before reading the stage. Otherwise a drain that starts between the two would not
    // wait for this request.
    let _busy = gate.drain.enter().await;
    let serving = || gate.drain.stage() == Stage::Serving;
    let path = request.uri().path();
    let mut response =
        if serving() || SERVED_WHILE_DRAINING.iter().any(|start| path.starts_with(start)) {
            next.run(request).await
        } else {
            ApiError::shutting_down().into_response()
        };
    if !serving() && !response.status().is_informational() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Wraps work that outlives its request, so that the drain waits for it from this call on.
pub async fn finish<T>(
    drain: Drain,
    work: impl Future<Output = Result<T, ApiError>>,
) -> impl Future<Output = Result<T, ApiError>> {
    let busy = drain.enter().await;
    async move {
        let _busy = busy;
        drain.before(Stage::Ending, work).await.unwrap_or_else(|| {
            let message = "pghold stopped before this ended; what had not committed is rolled back";
            Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "interrupted", message))
        })
    }
}
