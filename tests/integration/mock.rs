//! An outside HTTP service on loopback: a webhook's receiver, Slack, or Telegram's Bot API.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use axum::extract::State;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::harness::eventually;

#[derive(Clone, Debug)]
pub struct Call {
    pub path: String,
    pub headers: HeaderMap,
    pub text: String,
    pub body: Value,
    pub at: Instant,
    /// What Telegram would call the message that this made.
    pub message_id: usize,
}

#[derive(Default)]
struct Service {
    calls: Mutex<Vec<Call>>,
    failures: Mutex<VecDeque<Response>>,
    /// Telegram's updates, kept until an offset confirms them.
    updates: watch::Sender<Vec<Value>>,
}

pub struct Mock {
    pub url: String,
    service: Arc<Service>,
    updates: AtomicU64,
    _runtime: tokio::runtime::Runtime,
}

impl Mock {
    pub fn start() -> Self {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let service = Arc::new(Service::default());
        let router = axum::Router::new().fallback(answer).with_state(service.clone());
        runtime.spawn(axum::serve(listener, router).into_future());
        Self { url, service, updates: AtomicU64::new(1), _runtime: runtime }
    }

    /// Queues the answer to a coming call, other than a poll.
    pub fn fail(&self, answer: impl IntoResponse) {
        self.service.failures.lock().unwrap().push_back(answer.into_response());
    }

    /// The calls so far whose path has this ending.
    pub fn calls(&self, path: &str) -> Vec<Call> {
        let calls = self.service.calls.lock().unwrap();
        calls.iter().filter(|call| call.path.ends_with(path)).cloned().collect()
    }

    /// Waits for the first call to `path` with `text` in its body.
    pub fn call(&self, path: &str, text: &str) -> Call {
        let find = || self.calls(path).into_iter().find(|call| call.text.contains(text));
        eventually(&format!("{text} at {path}"), find)
    }

    /// Has the bot poll this update, and returns once it has confirmed it.
    pub fn update(&self, mut update: Value) {
        update["update_id"] = self.updates.fetch_add(1, Ordering::Relaxed).into();
        self.service.updates.send_modify(|updates| updates.push(update));
        eventually("the update's end", || self.service.updates.borrow().is_empty().then_some(()));
    }
}

async fn answer(
    State(service): State<Arc<Service>>,
    uri: Uri,
    headers: HeaderMap,
    text: String,
) -> Response {
    let body: Value = serde_json::from_str(&text).unwrap();
    if uri.path().ends_with("/getUpdates") {
        let is_new = |update: &Value| update["update_id"].as_i64() >= body["offset"].as_i64();
        service.updates.send_modify(|updates| updates.retain(is_new));
        let mut updates = service.updates.subscribe();
        let updates = updates.wait_for(|updates| !updates.is_empty()).await.unwrap().clone();
        return axum::Json(json!({"ok": true, "result": updates})).into_response();
    }
    let mut calls = service.calls.lock().unwrap();
    let (path, message_id) = (uri.path().to_owned(), calls.len() + 1);
    calls.push(Call { path, headers, text, body, at: Instant::now(), message_id });
    let sent = axum::Json(json!({"ok": true, "result": {"message_id": message_id}}));
    service.failures.lock().unwrap().pop_front().unwrap_or(sent.into_response())
}
