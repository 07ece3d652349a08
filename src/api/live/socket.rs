//! The WebSocket: requests go out and decisions come in, each as `{"type", "data"}`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::HeaderMap;
use axum::response::Response;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, interval_at};

use super::events::Subscription;
use crate::api::error::ApiError;
use crate::api::http::caller::{BEARER, Caller, subprotocol_secret};
use crate::api::http::input::{self, Query};
use crate::api::routes::decisions::decide_one;
use crate::api::types::events::Event;
use crate::approval::Verdict;
use crate::approval::view::{ApprovalView, Time};
use crate::gate::Gate;

const MAX_MESSAGE_BYTES: usize = 64 * 1024;
const HEARTBEAT: Duration = Duration::from_secs(30);

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct SocketQuery {
    /// Also send every event, as type `event`.
    events: Option<bool>,
}

/// A WebSocket that sends requests and takes decisions
#[utoipa::path(get, path = "/api/v1/ws", tag = "events", params(SocketQuery),
    security(("token" = ["approval:read"])), responses((status = SWITCHING_PROTOCOLS)))]
pub async fn open(
    State(gate): State<Arc<Gate>>,
    caller: Result<Caller, ApiError>,
    headers: HeaderMap,
    query: Result<Query<SocketQuery>, ApiError>,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, ApiError> {
    let caller =
        subprotocol_secret(&headers).map_or(caller, |secret| Caller::by_secret(secret, &gate))?;
    let subscription = Subscription::new(caller)?;
    let every_event = query?.0.events == Some(true);
    let upgrade = upgrade.map_err(|e| ApiError::bad_request(e.body_text()))?;
    let upgrade = upgrade
        .protocols([BEARER])
        .max_message_size(MAX_MESSAGE_BYTES)
        .max_frame_size(MAX_MESSAGE_BYTES);
    Ok(upgrade.on_upgrade(async move |socket| {
        let _busy = gate.drain.enter().await;
        let mut session = Session { socket, subscription, every_event, backlog: HashSet::new() };
        if let Err(End::Refused(error)) = session.run().await {
            let _ = session.send("error", json!(error)).await;
        }
        let _ = session.socket.send(Message::Close(None)).await;
    }))
}

struct Session {
    socket: WebSocket,
    subscription: Subscription,
    every_event: bool,
    /// The requests sent on connecting. Their events may still arrive, and must not repeat them.
    backlog: HashSet<String>,
}

enum End {
    Gone,
    Refused(ApiError),
}

#[derive(Deserialize)]
struct Incoming {
    #[serde(rename = "type")]
    kind: String,
    #[serde(default)]
    data: Value,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Decision {
    request_id: String,
    decision: String,
    #[serde(alias = "comment", alias = "note")]
    reason: Option<String>,
    approver: Option<String>,
}

impl Session {
    async fn run(&mut self) -> Result<(), End> {
        self.send("connected", self.subscription.greeting()).await?;
        let caller = self.subscription.caller.clone();
        let pending = caller.gate.approvals.pending(caller.workspace(), Timestamp::now()).await;
        for approval in pending.map_err(|error| End::Refused(error.into()))? {
            self.backlog.insert(approval.id.to_string());
            self.send("permission_request", request(&caller.view(&approval))).await?;
        }
        let mut heartbeat = interval_at(Instant::now() + HEARTBEAT, HEARTBEAT);
        loop {
            tokio::select! {
                event = self.subscription.next() => self.forward(event.map_err(End::Refused)?).await?,
                _ = heartbeat.tick() => self.send("heartbeat", now()).await?,
                message = self.socket.recv() => match message {
                    Some(Ok(Message::Ping(_) | Message::Pong(_))) => {}
                    Some(Ok(Message::Close(_)) | Err(_)) | None => return Ok(()),
                    Some(Ok(message)) => self.answer(&message.into_data()).await?,
                },
            }
        }
    }

    async fn forward(&mut self, event: Event) -> Result<(), End> {
        if let Some(approval) =
            event.approval.as_ref().filter(|_| event.event == "approval.requested")
            && !self.backlog.remove(approval.id.as_str())
        {
            self.send("permission_request", request(approval)).await?;
        }
        if self.every_event { self.send("event", json!(event)).await } else { Ok(()) }
    }

    async fn answer(&mut self, bytes: &[u8]) -> Result<(), End> {
        self.subscription.caller.renew().map_err(End::Refused)?;
        let problem = match serde_json::from_slice(bytes) {
            Ok(Incoming { kind, .. }) if kind == "ping" => return self.send("pong", now()).await,
            Ok(Incoming { kind, data }) if kind == "decision" => {
                let id = data["requestId"].clone();
                match decide(&self.subscription.caller, data).await {
                    Ok(acknowledged) => return self.send("decision_ack", acknowledged).await,
                    Err(error) => error.with("requestId", id),
                }
            }
            Ok(_) => ApiError::bad_request("type must be \"decision\" or \"ping\""),
            Err(e) => ApiError::bad_request(format!("expected JSON with a type and data: {e}")),
        };
        self.send("error", json!(problem)).await
    }

    async fn send(&mut self, kind: &str, data: Value) -> Result<(), End> {
        let message = Message::text(json!({"type": kind, "data": data}).to_string());
        self.socket.send(message).await.map_err(|_| End::Gone)
    }
}

async fn decide(caller: &Caller, data: Value) -> Result<Value, ApiError> {
    let Decision { request_id, decision, reason, approver } =
        serde_path_to_error::deserialize(data)
            .map_err(|e| ApiError::bad_request(format!("bad data: {e}")))?;
    let choices = [("approve".into(), Verdict::Approve), ("reject".into(), Verdict::Deny)];
    let verdict = input::choice("decision", &decision, choices)?;
    let approval =
        json!(decide_one(caller, &request_id, verdict, caller.operator(&approver, &reason)).await?);
    Ok(
        json!({"requestId": request_id, "decision": decision, "status": approval["status"], "approval": approval}),
    )
}

fn request(approval: &ApprovalView) -> Value {
    let mut data = json!(approval);
    data["requestId"] = data["id"].clone();
    data
}

fn now() -> Value {
    json!({"at": Time(Timestamp::now())})
}
