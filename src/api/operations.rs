//! Work that may take long. It runs to its end whether or not its caller stays,
//! and can be watched meanwhile. Only this process remembers it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::caller::Caller;
use super::error::ApiError;
use super::input::{self, Id, Query};
use super::view;
use crate::policy::Scope;
use crate::recovery::Progress;
use crate::store::OperationId;

/// Each holds a connection to Postgres.
const MOST_RUNNING: usize = 16;
const MOST_REMEMBERED: usize = 100;

pub type Outcome = Result<Value, ApiError>;

/// Oldest first.
#[derive(Clone, Default)]
pub struct Operations(Arc<Mutex<VecDeque<Arc<Operation>>>>);

/// What a caller asks to have done.
pub struct Task {
    pub kind: &'static str,
    /// What it takes to start it, and to watch it.
    pub scope: Scope,
    /// Answer at once, with the operation to watch.
    pub background: bool,
}

struct Operation {
    id: OperationId,
    task: Task,
    workspace: String,
    by: String,
    started_at: Timestamp,
    progress: Arc<Progress>,
    outcome: watch::Sender<Option<Outcome>>,
}

impl Operations {
    pub async fn run<F: Future<Output = Outcome> + Send + 'static>(
        &self,
        caller: Caller,
        task: Task,
        work: impl FnOnce(Caller, Arc<Progress>) -> F,
    ) -> Result<Response, ApiError> {
        let operation = Arc::new(Operation {
            id: OperationId::random()?,
            task,
            workspace: caller.identity.workspace.clone(),
            by: caller.identity.name.clone(),
            started_at: Timestamp::now(),
            progress: Arc::default(),
            outcome: watch::Sender::new(None),
        });
        self.admit(&operation)?;
        let working = tokio::spawn(work(caller, Arc::clone(&operation.progress)));
        let watched = Arc::clone(&operation);
        tokio::spawn(async move {
            let stopped = |error: tokio::task::JoinError| {
                Err(ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "failed", error.to_string()))
            };
            watched.outcome.send_replace(Some(working.await.unwrap_or_else(stopped)));
        });
        if !operation.task.background
            && let Some(outcome) = operation.ended().await
        {
            return Ok(Json(outcome?).into_response());
        }
        Ok((StatusCode::ACCEPTED, Json(json!({"operation": operation.view()}))).into_response())
    }

    fn admit(&self, operation: &Arc<Operation>) -> Result<(), ApiError> {
        let mut all = self.lock();
        if all.iter().filter(|other| other.is_running()).count() >= MOST_RUNNING {
            let message =
                format!("{MOST_RUNNING} operations are running; try again when one has ended");
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, "busy", message));
        }
        if all.len() >= MOST_REMEMBERED
            && let Some(oldest) = all.iter().position(|other| !other.is_running())
        {
            all.remove(oldest);
        }
        all.push_back(Arc::clone(operation));
        Ok(())
    }

    /// Those that the caller could have started, newest first.
    fn seen_by(&self, Caller { identity, .. }: &Caller) -> Vec<Arc<Operation>> {
        let is_seen = |operation: &&Arc<Operation>| {
            operation.workspace == identity.workspace && identity.allows(operation.task.scope)
        };
        self.lock().iter().rev().filter(is_seen).cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Arc<Operation>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Operation {
    fn is_running(&self) -> bool {
        self.outcome.borrow().is_none()
    }

    async fn ended(&self) -> Option<Outcome> {
        self.outcome.subscribe().wait_for(Option::is_some).await.ok()?.clone()
    }

    fn view(&self) -> Value {
        let (state, result) = match &*self.outcome.borrow() {
            None => ("running", Value::Null),
            Some(Ok(answer)) => ("done", answer.clone()),
            Some(Err(error)) => ("failed", json!(error)),
        };
        json!({
            "id": self.id,
            "kind": self.task.kind,
            "by": self.by,
            "started_at": view::time(self.started_at),
            "state": state,
            "progress": self.progress.position(),
            "result": result,
        })
    }
}

pub async fn list(
    caller: Caller,
    Extension(operations): Extension<Operations>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::RestoreWrite).or_else(|_| caller.require(Scope::RestorePrepare))?;
    let seen: Value =
        operations.seen_by(&caller).iter().map(|operation| operation.view()).collect();
    Ok(Json(json!({"operations": seen})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShowQuery {
    wait: Option<f64>,
}

pub async fn show(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Query(query): Query<ShowQuery>,
) -> Result<Json<Value>, ApiError> {
    let found = operations.seen_by(&caller).into_iter().find(|seen| seen.id.as_str() == id);
    let operation = found.ok_or_else(|| {
        ApiError::not_found(format!("there is no operation {id:?}; a restart forgets them"))
    })?;
    let wait = query.wait.map_or(Ok(Duration::ZERO), input::wait)?;
    let _ = tokio::time::timeout(wait, operation.ended()).await;
    Ok(Json(json!({"operation": operation.view()})))
}
