//! The one shape of a failure: `{"error": code, "message": text}`.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::approval::DecisionError;
use crate::service::EditError;
use crate::store::StoreError;

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Error)]
pub struct ApiError {
    #[serde(skip)]
    pub status: StatusCode,
    pub error: String,
    pub message: String,
    #[serde(skip)]
    retry_after: Option<u16>,
    #[serde(flatten)]
    #[schema(ignore)]
    details: Box<Map<String, Value>>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self {
            status,
            error: code.into(),
            message: message.into(),
            retry_after: None,
            details: Box::default(),
        }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn unstored_suspension(error: StoreError) -> Self {
        let message = format!(
            "this is in force on this node alone, since pghold cannot use its store ({error}). \
             When that is mended it is stored and reaches every node, unless this one has restarted"
        );
        Self { message, ..error.into() }
    }

    pub fn forbidden(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }

    pub fn shutting_down() -> Self {
        let message = "pghold is shutting down; try another node, or this one after its restart";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "shutting_down", message).retry_after(1)
    }

    pub fn retry_after(self, seconds: u16) -> Self {
        Self { retry_after: Some(seconds), ..self }
    }

    /// Reads the fields beside `error` and `message`. `None` if they are not a `T`.
    pub fn details<T: DeserializeOwned>(&self) -> Option<T> {
        T::deserialize(&*self.details).ok()
    }

    /// Adds a field beside `error` and `message`.
    pub fn with(mut self, field: &str, value: Value) -> Self {
        self.details.insert(field.to_owned(), value);
        self
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        if self.status == StatusCode::UNAUTHORIZED {
            let scheme = HeaderValue::from_static("Bearer");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, scheme);
        }
        if let Some(seconds) = self.retry_after {
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        response
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        tracing::error!("the store failed: {error}");
        let message =
            format!("pghold cannot use its store ({error}); try again when that is mended");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "store_unavailable", message)
    }
}

impl From<DecisionError> for ApiError {
    fn from(error: DecisionError) -> Self {
        let message = error.to_string();
        match error {
            DecisionError::OwnRequest => Self::forbidden(message),
            DecisionError::AlreadyDecided(_) => {
                Self::new(StatusCode::CONFLICT, "already_decided", message)
            }
            DecisionError::NoDenial(_) => Self::new(StatusCode::CONFLICT, "not_denied", message),
            DecisionError::ReasonRequired => {
                Self::new(StatusCode::BAD_REQUEST, "reason_required", message)
            }
            DecisionError::AlreadyEndorsed(_) => {
                Self::new(StatusCode::CONFLICT, "already_approved", message)
            }
            DecisionError::Edited(_) => Self::new(StatusCode::CONFLICT, "edited", message),
            DecisionError::NoShape(_) => Self::bad_request(message),
            DecisionError::Store(error) => error.into(),
        }
    }
}

impl From<EditError> for ApiError {
    fn from(error: EditError) -> Self {
        let message = error.to_string();
        match error {
            EditError::Refused(_) => Self::new(StatusCode::BAD_REQUEST, "bad_edit", message),
            EditError::Unrecoverable(_) => {
                Self::new(StatusCode::CONFLICT, "recovery_unavailable", message)
            }
            EditError::Unreachable(_) => {
                Self::new(StatusCode::SERVICE_UNAVAILABLE, "upstream_unavailable", message)
            }
            EditError::Decision(error) => error.into(),
        }
    }
}
