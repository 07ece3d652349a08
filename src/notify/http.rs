//! Posts JSON to an outside service: paced, retried, and never redirected.
//!
//! A service's URL is often its secret, so no `Failure` holds any part of it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use percent_encoding::percent_decode_str;
use reqwest::header::{CONTENT_TYPE, RETRY_AFTER};
use reqwest::{Client, RequestBuilder, StatusCode, Url};
use serde_json::Value;
use tokio::time::{Instant, sleep_until};

use super::utf16::fit;
use crate::text::printable;
use crate::upstream;

const TIMEOUT: Duration = Duration::from_secs(15);
const ATTEMPTS: u32 = 9;
/// Doubled after each attempt, which makes about two minutes in all.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);
const MAX_ANSWER: usize = 2 << 20;
/// The most characters of a response that are logged.
const MAX_EXPLANATION: usize = 300;

pub struct Endpoint {
    client: Client,
    url: Url,
}

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Failure {
    cause: String,
    /// The same request may succeed later.
    transient: bool,
    /// The service rejected the request's content, with status 400.
    pub bad_request: bool,
    retry_after: Option<Duration>,
}

pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

impl Endpoint {
    pub fn new(url: Url) -> Result<Self, String> {
        // This fails only if a provider is installed already.
        let _ = Arc::unwrap_or_clone(upstream::crypto()).install_default();
        let mut builder = Client::builder()
            .user_agent(concat!("pghold/", env!("CARGO_PKG_VERSION")))
            .timeout(TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if is_loopback(&url) {
            builder = builder.no_proxy();
        }
        if url.scheme() == "http" {
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build().map_err(|e| format!("cannot start HTTP: {}", cause(e)))?;
        Ok(Self { client, url })
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// A request to the URL, or to a `method` under it.
    pub fn post(&self, method: Option<&str>, body: String) -> RequestBuilder {
        let mut url = self.url.clone();
        if let (Some(method), Ok(mut path)) = (method, url.path_segments_mut()) {
            path.push(method);
        }
        self.client.post(url).header(CONTENT_TYPE, "application/json").body(body)
    }

    /// Makes one attempt. A response that is not JSON is returned as a string.
    pub async fn send(&self, request: RequestBuilder) -> Result<Value, Failure> {
        let unanswered =
            |e| Failure { cause: cause(e), transient: true, bad_request: false, retry_after: None };
        let mut response = request.send().await.map_err(unanswered)?;
        let mut body = Vec::new();
        while let Ok(Some(chunk)) = response.chunk().await
            && body.len() < MAX_ANSWER
        {
            body.extend_from_slice(&chunk);
        }
        let answer: Value =
            serde_json::from_slice(&body).unwrap_or_else(|_| String::from_utf8_lossy(&body).into());
        let status = response.status();
        if status.is_success() {
            return Ok(answer);
        }
        let header = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok());
        // Telegram puts it in the body.
        let in_body = answer["parameters"]["retry_after"].as_u64().map(Duration::from_secs);
        let busy = [StatusCode::TOO_MANY_REQUESTS, StatusCode::REQUEST_TIMEOUT].contains(&status);
        Err(Failure {
            cause: match self.explanation(&answer) {
                Some(why) => format!("the answer was {status}: {why}"),
                None => format!("the answer was {status}"),
            },
            bad_request: status == StatusCode::BAD_REQUEST,
            transient: busy || status.is_server_error(),
            retry_after: header.and_then(|text| retry_after(text, Timestamp::now())).max(in_body),
        })
    }

    /// The service's error message, with any word that may repeat the URL masked.
    fn explanation(&self, answer: &Value) -> Option<String> {
        // Where Telegram, Slack and most other services put the message.
        let pointers = ["/description", "", "/error/message", "/message", "/error", "/detail"];
        let text = pointers.iter().find_map(|place| answer.pointer(place)?.as_str())?.trim();
        let url = self.url.as_str().to_lowercase();
        let decoded = percent_decode_str(&url).decode_utf8_lossy();
        let runs = url.split(|c: char| !c.is_ascii_alphanumeric()).filter(|run| run.len() > 5);
        let segments = decoded.split(['/', ':', '?', '&', '=', '@']);
        let secrets: Vec<&str> = runs.chain(segments.clone().filter(|s| s.len() > 5)).collect();
        let masked = |word| {
            let lower = str::to_lowercase(word);
            let bare = lower.trim_matches(|c: char| !c.is_alphanumeric());
            let echoes = lower.contains(['/', '%'])
                || secrets.iter().any(|secret| lower.contains(secret))
                // The scheme is no secret.
                || segments.clone().skip(1).any(|segment| !bare.is_empty() && segment == bare);
            if echoes { "***" } else { word }
        };
        let words: Vec<&str> = text.split_whitespace().take(MAX_EXPLANATION).map(masked).collect();
        let is_page = text.starts_with('<');
        (!words.is_empty() && !is_page).then(|| fit(&printable(&words.join(" ")), MAX_EXPLANATION))
    }
}

/// Sends one request at a time, within a service's rate limit.
pub struct PacedSender {
    gap: Duration,
    not_before: Instant,
}

impl PacedSender {
    /// Leaves at least `gap` between requests.
    pub fn new(gap: Duration) -> Self {
        Self { gap, not_before: Instant::now() }
    }

    pub async fn ready(&self) {
        sleep_until(self.not_before).await;
    }

    /// Retries until an attempt succeeds or fails permanently, or `ATTEMPTS` have been made. Logs
    /// each failure.
    pub async fn deliver(
        &mut self,
        endpoint: &Endpoint,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Value, Failure> {
        let mut attempt = 0;
        loop {
            attempt += 1;
            self.ready().await;
            let outcome = endpoint.send(request()).await;
            let asked = outcome.as_ref().err().and_then(|failure| failure.retry_after);
            let pause = self.gap.max(asked.unwrap_or_default().min(MAX_RETRY_AFTER));
            self.not_before = Instant::now() + pause;
            match outcome {
                Ok(answer) => return Ok(answer),
                Err(failure) if failure.transient && attempt < ATTEMPTS => {
                    let pause = pause.max(FIRST_BACKOFF * (1 << (attempt - 1)));
                    tracing::warn!("{failure}; trying again in {pause:?}");
                    self.not_before = Instant::now() + pause;
                }
                Err(failure) => {
                    tracing::warn!("{failure}; giving up");
                    return Err(failure);
                }
            }
        }
    }
}

/// The header is a number of seconds, or a date.
fn retry_after(header: &str, now: Timestamp) -> Option<Duration> {
    header.trim().parse().map(Duration::from_secs).ok().or_else(|| {
        now.duration_until(DateTimeParser::new().parse_timestamp(header).ok()?).try_into().ok()
    })
}

/// The innermost error says what happened, and only the outermost has the URL.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let chain = std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2030-01-01T00:00:00Z".parse().unwrap();
        for (header, seconds) in [
            ("30", Some(30)),
            ("Tue, 01 Jan 2030 00:02:00 GMT", Some(120)),
            ("Mon, 31 Dec 2029 00:00:00 GMT", None),
            ("-1", None),
        ] {
            assert_eq!(retry_after(header, now), seconds.map(Duration::from_secs), "{header}");
        }
    }
}
