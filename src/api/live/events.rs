//! A workspace's events as they happen, and their delivery as server-sent events.
//!
//! Nothing is queued for one subscriber: one that falls behind is told so, and dropped.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{Stream, StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::broadcast::Receiver;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::types::events::Event;
use crate::approval::view::Time;
use crate::drain::Stage;
use crate::policy::Scope;
use crate::store::Change;

/// How often an idle stream checks its token. It is also checked before every event.
const RENEW_EVERY: Duration = Duration::from_secs(5);

pub struct Subscription {
    pub caller: Caller,
    changes: Receiver<Arc<Change>>,
}

impl Subscription {
    pub fn new(caller: Caller) -> Result<Self, ApiError> {
        caller.require(Scope::ApprovalRead)?;
        Ok(Self { changes: caller.gate.approvals.changes(), caller })
    }

    pub fn greeting(&self) -> Value {
        json!({"name": self.caller.identity.name, "workspace": self.caller.workspace()})
    }

    /// The next event. Cancel-safe. An error ends the subscription.
    pub async fn next(&mut self) -> Result<Event, ApiError> {
        loop {
            let received = tokio::time::timeout(RENEW_EVERY, self.changes.recv());
            let received = self.caller.gate.drain.before(Stage::Draining, received).await;
            let received = received.ok_or_else(ApiError::shutting_down)?;
            self.caller.renew()?;
            self.caller.require(Scope::ApprovalRead)?;
            let Ok(received) = received else { continue };
            let change = received.map_err(|_| {
                let message = "this subscriber fell too far behind; connect again";
                ApiError::new(StatusCode::TOO_MANY_REQUESTS, "lagged", message)
            })?;
            let entry = &change.entry;
            if entry.workspace == self.caller.workspace() {
                let optional = |text: &str| (!text.is_empty()).then(|| text.to_owned());
                return Ok(Event {
                    event: entry.event.to_string(),
                    at: Time(entry.at),
                    workspace: entry.workspace.to_string(),
                    agent_id: optional(&entry.agent_id),
                    actor: optional(&entry.actor),
                    note: optional(&entry.note),
                    approval: change.approval.as_ref().map(|approval| self.caller.view(approval)),
                });
            }
        }
    }
}

/// Server-sent events: `connected`, then each event under its name, and perhaps a last `error`
#[utoipa::path(get, path = "/api/v1/events", tag = "events", security(("token" = ["approval:read"])),
    responses((status = OK, body = Event, content_type = "text/event-stream")))]
pub async fn stream(
    caller: Caller,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>, ApiError> {
    let subscription = Subscription::new(caller)?;
    let frame =
        |name: &str, data: Value| Ok(sse::Event::default().event(name).data(data.to_string()));
    let first = frame("connected", subscription.greeting());
    let rest = stream::unfold(Some(subscription), move |subscription| async move {
        let mut subscription = subscription?;
        Some(match subscription.next().await {
            Ok(event) => (frame(&event.event, json!(event)), Some(subscription)),
            Err(error) => (frame("error", json!(error)), None),
        })
    });
    Ok(Sse::new(stream::iter([first]).chain(rest)).keep_alive(KeepAlive::default()))
}
