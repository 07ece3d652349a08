//! Extractors for a request's path, query string and body. Each fails with an `ApiError`.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::timeout;

use super::limits::Limits;
use crate::api::error::ApiError;
use crate::risk::RiskLevel;
use crate::store::Search;

const MAX_WAIT: Duration = Duration::from_secs(3600);
const DEFAULT_LIMIT: u32 = 100;
const MAX_LIMIT: u32 = 1000;

/// The `{id}` of the path. For an approval it is its ID, its snapshot's or its code.
pub struct Id(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Id {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(id)| Self(id)).map_err(|e| ApiError::bad_request(e.body_text()))
    }
}

pub struct Query<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|e| ApiError::bad_request(e.body_text()))
    }
}

/// Rejects any query string on a route that takes a body. Silently ignoring `?dry_run=true` would
/// run the real undo.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct NoParameters {}

/// A body within the limit. The content type is not looked at, since `curl -d` sends the wrong one.
pub struct RawBody(pub Bytes);

impl<S: Send + Sync> FromRequest<S> for RawBody {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        if axum::extract::Query::<NoParameters>::try_from_uri(request.uri()).is_err() {
            return Err(ApiError::bad_request("this route takes a JSON body, not a query string"));
        }
        let limits = request.extensions().get::<Limits>().copied();
        let limits = limits.ok_or_else(|| ApiError::bad_request("this route takes no body"))?;
        let limit = limits.max_body_bytes;
        let read = timeout(limits.http_request_timeout, Bytes::from_request(request, state)).await;
        read.map_err(|_| limits.too_slow())?.map(Self).map_err(|e| match e.status() {
            status @ StatusCode::PAYLOAD_TOO_LARGE => {
                let message =
                    format!("the body is over the limit of {limit} bytes (--max-body-bytes)");
                ApiError::new(status, "body_too_large", message)
            }
            _ => ApiError::bad_request(e.body_text()),
        })
    }
}

/// An optional JSON object.
pub struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Default> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let RawBody(bytes) = RawBody::from_request(request, state).await?;
        let parsed = parse(&bytes).map_err(|e| ApiError::bad_request(format!("bad body: {e}")));
        parsed.map(Self)
    }
}

fn parse<T: DeserializeOwned + Default>(bytes: &[u8]) -> Result<T, String> {
    let text = crate::text::decode(bytes)?;
    if text.trim().is_empty() {
        return Ok(T::default());
    }
    match serde_json::from_str(&text).map_err(|e| format!("it is not JSON: {e}"))? {
        Value::Null => Ok(T::default()),
        object @ Value::Object(_) => {
            serde_path_to_error::deserialize(object).map_err(|e| e.to_string())
        }
        _ => Err("it must be a JSON object".into()),
    }
}

#[derive(serde::Serialize, serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    /// Seconds to hold the answer back for, until there is news; an hour at most.
    pub wait: Option<f64>,
}

impl Wait {
    pub fn duration(&self) -> Result<Duration, ApiError> {
        let wait = Duration::try_from_secs_f64(self.wait.unwrap_or(0.))
            .map_err(|_| ApiError::bad_request("wait must be a number of seconds, 0 or more"))?;
        Ok(wait.min(MAX_WAIT))
    }
}

/// Treats a blank value as absent, since HTML forms send their empty fields too.
pub fn given(value: Option<String>) -> Option<String> {
    value.filter(|value| !value.trim().is_empty())
}

/// One of `choices`, in any letter case.
pub fn choice<T>(
    field: &str,
    text: &str,
    choices: impl IntoIterator<Item = (String, T)>,
) -> Result<T, ApiError> {
    let mut names = Vec::new();
    for (name, value) in choices {
        if name.eq_ignore_ascii_case(text.trim()) {
            return Ok(value);
        }
        names.push(name);
    }
    Err(ApiError::bad_request(format!("{field}: {text:?} is not one of {}", names.join(", "))))
}

pub fn level(field: &str, text: &str) -> Result<RiskLevel, ApiError> {
    choice(field, text, RiskLevel::ALL.map(|level| (level.to_string(), level)))
}

/// A search of the workspace's records. `status` is `all`, or else the word `in_force` (the
/// default), which selects those in force now.
pub fn search(
    workspace: &str,
    status: Option<String>,
    in_force: &str,
    agent_id: Option<String>,
) -> Result<Search, ApiError> {
    let choices = [(in_force.to_owned(), Some(Timestamp::now())), ("all".to_owned(), None)];
    let at = choice("status", given(status).as_deref().unwrap_or(in_force), choices)?;
    Ok(Search {
        at,
        agent_id: given(agent_id),
        limit: Some(MAX_LIMIT),
        ..Search::within(workspace)
    })
}

/// Checks a page's number and size, and fills in their defaults.
pub fn page(page: Option<u32>, limit: Option<u32>) -> Result<(u32, u32), ApiError> {
    let (page, limit) = (page.unwrap_or(1), limit.unwrap_or(DEFAULT_LIMIT));
    if page == 0 {
        return Err(ApiError::bad_request("page starts at 1"));
    }
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(ApiError::bad_request(format!("limit must be from 1 to {MAX_LIMIT}")));
    }
    Ok((page, limit))
}

/// An RFC 3339 time, or a date, which stands for its start in UTC.
pub fn time(parameter: &str, text: &str) -> Result<Timestamp, ApiError> {
    let midnight = || format!("{text}T00:00:00Z").parse().ok();
    // The `+` of an offset arrives as a space unless the client escaped it.
    let with_plus = || text.rsplit_once(' ').and_then(|(a, b)| format!("{a}+{b}").parse().ok());
    text.parse().ok().or_else(midnight).or_else(with_plus).ok_or_else(|| {
        ApiError::bad_request(format!(
            "{parameter}: {text:?} is not a time; write 2030-01-31T09:00:00Z or 2030-01-31"
        ))
    })
}

/// Reads a JSON object. serde alone would take a list for a struct too.
pub fn object<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    if !text.starts_with('{') {
        return Err("expected a JSON object".into());
    }
    let read = serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text));
    // Drop serde's line and column, which count from this fragment and not from the body.
    read.map_err(|e| e.to_string()).map_err(|why| match why.rsplit_once(" at line ") {
        Some((cause, _)) => cause.to_owned(),
        None => why,
    })
}
