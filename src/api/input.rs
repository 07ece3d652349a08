//! Extractors for what a request carries, which fail in the API's own shape.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::ApiError;

pub const MAX_BODY_BYTES: usize = 64 * 1024;

/// The `{id}` of the path: an approval ID, a snapshot ID or a code.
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

/// The query string of a route that takes none. Ignoring `?dry_run=true` would do real harm.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct NoParameters {}

/// An optional JSON object. The content type is not looked at, since `curl -d` sends the wrong one.
pub struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Default> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        if axum::extract::Query::<NoParameters>::try_from_uri(request.uri()).is_err() {
            return Err(ApiError::bad_request("this route takes a JSON body, not a query string"));
        }
        let bytes = Bytes::from_request(request, state).await.map_err(|e| match e.status() {
            status @ StatusCode::PAYLOAD_TOO_LARGE => {
                let message = format!("the body is over the limit of {MAX_BODY_BYTES} bytes");
                ApiError::new(status, "body_too_large", message)
            }
            _ => ApiError::bad_request(e.body_text()),
        })?;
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
