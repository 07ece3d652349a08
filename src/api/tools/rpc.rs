//! JSON-RPC 2.0 at `POST /`: `tools/list` and `tools/call`.
//!
//! A request with no `id` is a notification by the specification. It is
//! answered all the same, with a null `id`, since clients leave it out.

use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::context::Tools;
use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::{RawBody, object};

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const METHOD_NOT_FOUND: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;
const SERVER_ERROR: i32 = -32000;

/// The most requests in a batch. Each may hold a whole result in memory.
const MAX_BATCH: usize = 20;

#[derive(Deserialize, ToSchema)]
#[schema(as = RpcRequest)]
struct Request {
    /// `2.0`
    jsonrpc: String,
    /// `tools/list` or `tools/call`
    method: String,
    /// For `tools/call`: `name` and `arguments`.
    #[schema(value_type = Option<Object>)]
    params: Option<Box<RawValue>>,
}

#[derive(Deserialize)]
struct Envelope {
    id: Option<Box<RawValue>>,
}

#[derive(Serialize, ToSchema)]
pub struct RpcResponse {
    jsonrpc: &'static str,
    /// The request's, as it was written.
    #[schema(value_type = Value)]
    id: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    result: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<RpcError>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RpcError {
    pub code: i32,
    pub message: String,
    /// The error as the other routes give one.
    #[schema(value_type = Object)]
    pub data: Value,
}

impl RpcError {
    fn new(code: i32, name: &str, message: String) -> Self {
        Self { code, data: json!({"error": name, "message": message}), message }
    }

    pub fn server(name: &str, message: String) -> Self {
        Self::new(SERVER_ERROR, name, message)
    }

    /// From the JSON of an `ApiError`.
    pub fn of(data: Value) -> Self {
        let is_invalid = matches!(data["error"].as_str(), Some("bad_request" | "unknown_tool"));
        let message = data["message"].as_str().unwrap_or_default().to_owned();
        Self { code: if is_invalid { INVALID_PARAMS } else { SERVER_ERROR }, message, data }
    }
}

impl From<ApiError> for RpcError {
    fn from(error: ApiError) -> Self {
        Self::of(json!(error))
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub enum Answer {
    One(RpcResponse),
    Batch(Vec<RpcResponse>),
}

/// JSON-RPC 2.0, one request or a list of them; each tool has its own scope
#[utoipa::path(post, path = "/", tag = "tools", request_body = Request, security(("token" = [])),
    responses((status = OK, body = RpcResponse)))]
pub async fn call(
    mut caller: Caller,
    Extension(tools): Extension<Tools>,
    RawBody(body): RawBody,
) -> Result<Json<Answer>, ApiError> {
    let refuse = |code, name, message| {
        Ok(Json(Answer::One(RpcResponse::new(None, Err(RpcError::new(code, name, message))))))
    };
    let read =
        |text: String| serde_json::from_str::<Box<RawValue>>(&text).map_err(|e| e.to_string());
    let whole = match crate::text::decode(&body).and_then(read) {
        Ok(whole) => whole,
        Err(why) => {
            return refuse(PARSE_ERROR, "parse_error", format!("the body is not JSON: {why}"));
        }
    };
    let Ok(batch) = serde_json::from_str::<Vec<&RawValue>>(whole.get()) else {
        let response = answer(&caller, &tools, &whole).await;
        return match response.error.as_ref().filter(|error| error.data["error"] == "forbidden") {
            Some(error) => Err(ApiError::forbidden(&error.message)),
            None => Ok(Json(Answer::One(response))),
        };
    };
    if !(1..=MAX_BATCH).contains(&batch.len()) {
        let message = format!("a batch holds 1 to {MAX_BATCH} requests");
        return refuse(INVALID_REQUEST, "invalid_request", message);
    }
    let mut responses = Vec::new();
    for request in batch {
        responses.push(match caller.renew() {
            Ok(()) => answer(&caller, &tools, request).await,
            Err(error) => RpcResponse::new(id_of(request).unwrap_or(None), Err(error.into())),
        });
    }
    Ok(Json(Answer::Batch(responses)))
}

impl RpcResponse {
    fn new(id: Option<Box<RawValue>>, outcome: Result<Value, RpcError>) -> Self {
        let (result, error) = outcome.map_or_else(|e| (None, Some(e)), |value| (Some(value), None));
        Self { jsonrpc: "2.0", id, result, error }
    }
}

fn id_of(request: &RawValue) -> Result<Option<Box<RawValue>>, String> {
    let id = object::<Envelope>(request.get())?.id;
    match id.as_ref().is_some_and(|id| id.get().starts_with(['{', '[', 't', 'f'])) {
        true => Err("id must be a string, a number or null".into()),
        false => Ok(id),
    }
}

async fn answer(caller: &Caller, tools: &Tools, text: &RawValue) -> RpcResponse {
    let invalid = |why| Err(RpcError::new(INVALID_REQUEST, "invalid_request", why));
    let id = match id_of(text) {
        Ok(id) => id,
        Err(why) => return RpcResponse::new(None, invalid(why)),
    };
    let outcome = match object::<Request>(text.get()) {
        Ok(request) if request.jsonrpc != "2.0" => invalid("jsonrpc must be \"2.0\"".into()),
        Ok(Request { method, params, .. }) => {
            dispatch(caller, tools, &method, params.as_deref().map_or("{}", RawValue::get)).await
        }
        Err(why) => invalid(why),
    };
    RpcResponse::new(id, outcome)
}

#[derive(Deserialize)]
struct CallParams {
    name: String,
    arguments: Option<Box<RawValue>>,
}

/// `params` stays text until a tool reads it, so that no number loses a digit.
pub async fn dispatch(
    caller: &Caller,
    tools: &Tools,
    method: &str,
    params: &str,
) -> Result<Value, RpcError> {
    match method {
        "tools/list" => Ok(json!({"tools": super::table::list(caller)})),
        "tools/call" => {
            let CallParams { name, arguments } =
                object(params).map_err(|why| ApiError::bad_request(format!("params: {why}")))?;
            Ok(tools
                .call(caller.clone(), &name, arguments.as_deref().map_or("{}", RawValue::get))
                .await?)
        }
        _ => {
            let message = format!("there is no method {method:?}; use tools/list or tools/call");
            Err(RpcError::new(METHOD_NOT_FOUND, "method_not_found", message))
        }
    }
}
