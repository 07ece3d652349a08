//! The limits on HTTP clients, as set by the flags of `serve`.

use std::time::Duration;

use axum::http::StatusCode;

use crate::api::error::ApiError;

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
    pub fn too_slow(&self) -> ApiError {
        let limit = self.http_request_timeout;
        let message =
            format!("the request did not arrive within {limit:?} (--http-request-timeout)");
        ApiError::new(StatusCode::REQUEST_TIMEOUT, "request_timeout", message)
    }
}
