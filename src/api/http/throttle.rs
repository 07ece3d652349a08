//! Rate limits: requests for each token, and wrong tokens for each address.
//!
//! Behind a load balancer all clients share an address, so a right token is
//! never turned away for what others have sent.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;

use super::caller::{self, WEBSOCKET_PATH};
use super::limits::Limits;
use crate::api::error::ApiError;
use crate::gate::Gate;
use crate::wire::{Rate, RetryAfter};

pub struct Throttle {
    gate: Arc<Gate>,
    /// By the token's name.
    requests: Rate<String>,
    failures: Rate<IpAddr>,
}

impl Throttle {
    pub fn new(gate: Arc<Gate>, limits: Limits) -> Arc<Self> {
        let requests = Rate::new(limits.max_requests_per_minute);
        Arc::new(Self { gate, requests, failures: Rate::new(limits.max_failed_logins) })
    }
}

pub async fn admit(
    State(throttle): State<Arc<Throttle>>,
    Extension(address): Extension<IpAddr>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let Throttle { gate, requests, failures } = &*throttle;
    // Find the token as the routes do: only the WebSocket's accepts it as a subprotocol.
    let offered = caller::subprotocol_secret(request.headers())
        .filter(|_| request.uri().path() == WEBSOCKET_PATH);
    let secret = offered.or_else(|| caller::secret(request.headers()));
    let Some(secret) = secret.filter(|_| request.uri().path() != "/health") else {
        return Ok(next.run(request).await);
    };
    let identity = gate.tokens.load().by_secret(secret.trim());
    if let Some(identity) = identity {
        requests.take(identity.name.clone(), Instant::now()).map_err(|wait| {
            let limit =
                format!("{} requests a minute (--max-requests-per-minute)", requests.per_minute);
            refuse("rate_limited", format!("this token is over its limit of {limit}"), wait)
        })?;
        return Ok(next.run(request).await);
    }
    let response = next.run(request).await;
    if response.status() == StatusCode::UNAUTHORIZED {
        failures.take(address, Instant::now()).map_err(|wait| {
            let message = format!(
                "this gateway does not know that token, and this address is over the limit of {} \
                wrong ones a minute (--max-failed-logins)",
                failures.per_minute
            );
            refuse("too_many_failed_logins", message, wait)
        })?;
        tracing::warn!(%address, "an HTTP request gave an unknown token");
    }
    Ok(response)
}

fn refuse(code: &'static str, message: String, RetryAfter(seconds): RetryAfter) -> ApiError {
    ApiError::new(StatusCode::TOO_MANY_REQUESTS, code, message).retry_after(seconds)
}
