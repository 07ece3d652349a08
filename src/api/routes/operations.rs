//! Long-running operations: undo, rewind, restore and verify. Each runs to its end even if the
//! client disconnects, and can be polled meanwhile. A background operation's state is also written
//! to the store, since a load balancer may send the poll to any node.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use axum::http::StatusCode;
use axum::{Extension, Json};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::draining;
use crate::api::http::input::{Id, Query, Wait};
use crate::api::types::operations::{OneOperation, OperationList, OperationView};
use crate::approval::view::Time;
use crate::gate::Gate;
use crate::policy::Scope;
use crate::recovery::Progress;
use crate::store::{OperationId, OperationRecord, Search};

/// Each holds a connection to Postgres.
const MAX_RUNNING: usize = 16;
const MAX_REMEMBERED: usize = 100;
const POST_EVERY: Duration = Duration::from_secs(1);
const READ_EVERY: Duration = Duration::from_millis(100);

type Outcome = Result<Value, ApiError>;

/// 200 with the result, or 202 with the operation to poll.
pub type OperationResponse = Result<(StatusCode, Json<Value>), ApiError>;

/// Oldest first.
#[derive(Clone, Default)]
pub struct Operations(Arc<Mutex<VecDeque<Arc<Operation>>>>);

/// The kind of operation to start, and how.
pub struct Task {
    pub kind: &'static str,
    /// The scope needed to start it, and to see it.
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
    pub async fn run<
        T: Serialize + Send + 'static,
        F: Future<Output = Result<T, ApiError>> + Send + 'static,
    >(
        &self,
        caller: Caller,
        task: Task,
        work: impl FnOnce(Caller, Arc<Progress>) -> F,
    ) -> OperationResponse {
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
        let gate = Arc::clone(&caller.gate);
        let working = work(caller, Arc::clone(&operation.progress));
        let working = tokio::spawn(draining::finish(gate.drain.clone(), working).await);
        let watched = Arc::clone(&operation);
        tokio::spawn(async move {
            let stopped = |error: tokio::task::JoinError| {
                Err(ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "failed", error.to_string()))
            };
            watched
                .outcome
                .send_replace(Some(working.await.unwrap_or_else(stopped).map(|done| json!(done))));
        });
        if !operation.task.background
            && let Some(outcome) = operation.ended().await
        {
            return Ok((StatusCode::OK, Json(outcome?)));
        }
        let view = operation.post(&gate).await;
        if is_running(&view) {
            let posting = Arc::clone(&operation).keep_posting(Arc::clone(&gate));
            tokio::spawn(draining::finish(gate.drain.clone(), posting).await);
        }
        Ok((StatusCode::ACCEPTED, Json(json!(OneOperation { operation: view }))))
    }

    fn admit(&self, operation: &Arc<Operation>) -> Result<(), ApiError> {
        let mut all = self.lock();
        if all.iter().filter(|other| other.is_running()).count() >= MAX_RUNNING {
            let message =
                format!("{MAX_RUNNING} operations are running; try again when one has ended");
            return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, "busy", message));
        }
        if all.len() >= MAX_REMEMBERED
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

    /// Writes the current state to the store for other nodes to read, and returns it.
    async fn post(&self, gate: &Gate) -> Value {
        let view = self.view();
        let record = OperationRecord {
            id: self.id.clone(),
            workspace: self.workspace.clone(),
            node: gate.approvals.node().to_owned(),
            writes: self.task.scope == Scope::RestoreWrite,
            started_at: self.started_at,
            view: view.clone(),
        };
        if let Err(error) = gate.approvals.save_operation(record).await {
            tracing::warn!(id = %self.id, %error, "other nodes cannot see an operation");
        }
        view
    }

    async fn keep_posting(self: Arc<Self>, gate: Arc<Gate>) -> Result<(), ApiError> {
        loop {
            let _ = tokio::time::timeout(POST_EVERY, self.ended()).await;
            if !is_running(&self.post(&gate).await) {
                return Ok(());
            }
        }
    }

    fn view(&self) -> Value {
        let (state, result) = match &*self.outcome.borrow() {
            None => ("running", Value::Null),
            Some(Ok(answer)) => ("done", answer.clone()),
            Some(Err(error)) => ("failed", json!(error)),
        };
        json!(OperationView {
            id: self.id.clone(),
            kind: self.task.kind.into(),
            by: self.by.clone(),
            started_at: Time(self.started_at),
            state: state.into(),
            progress: self.progress.position(),
            result,
        })
    }
}

fn is_running(view: &Value) -> bool {
    view["state"] == "running"
}

/// The operations in the store, other than `known`, that the caller could have started. One whose
/// node has stopped is reported as failed.
async fn posted(
    caller: &Caller,
    known: &[Arc<Operation>],
    search: Search,
) -> Result<Vec<OperationRecord>, ApiError> {
    let approvals = &caller.gate.approvals;
    let mut found = approvals.bulletins(search).await?;
    found.retain(|OperationRecord { id, writes, .. }| {
        let scope = if *writes { Scope::RestoreWrite } else { Scope::RestorePrepare };
        caller.identity.allows(scope) && known.iter().all(|own| own.id != *id)
    });
    for OperationRecord { node, view, .. } in
        found.iter_mut().filter(|found| is_running(&found.view))
    {
        if node == approvals.node() || !approvals.is_running(node).await? {
            let message = "the node that ran it has stopped, perhaps after it was done; ask again";
            view["state"] = "failed".into();
            view["result"] = json!(ApiError::new(StatusCode::BAD_GATEWAY, "failed", message));
        }
    }
    Ok(found)
}

fn may_watch(caller: &Caller) -> Result<(), ApiError> {
    caller.require(Scope::RestoreWrite).or_else(|_| caller.require(Scope::RestorePrepare))
}

/// The latest long operations that the caller could have started
#[utoipa::path(get, path = "/api/v1/operations", tag = "operations",
    security(("token" = ["restore:prepare"]), ("token" = ["restore:write"])),
    responses((status = OK, body = OperationList)))]
pub async fn list(
    caller: Caller,
    Extension(operations): Extension<Operations>,
) -> Result<Json<OperationList>, ApiError> {
    may_watch(&caller)?;
    let known = operations.seen_by(&caller);
    let latest =
        Search { limit: Some(MAX_REMEMBERED as u32), ..Search::within(caller.workspace()) };
    let others = posted(&caller, &known, latest).await?.into_iter();
    let mut all: Vec<_> = known.iter().map(|own| (own.started_at, own.view())).collect();
    all.extend(others.map(|other| (other.started_at, other.view)));
    all.sort_by_key(|(started_at, _)| std::cmp::Reverse(*started_at));
    let operations = all.into_iter().take(MAX_REMEMBERED).map(|(_, view)| view).collect();
    Ok(Json(OperationList { operations }))
}

/// One long operation
#[utoipa::path(get, path = "/api/v1/operations/{id}", tag = "operations",
    params(("id" = String, Path), Wait),
    security(("token" = ["restore:prepare"]), ("token" = ["restore:write"])),
    responses((status = OK, body = OneOperation)))]
pub async fn show(
    caller: Caller,
    Extension(operations): Extension<Operations>,
    Id(id): Id,
    Query(wait): Query<Wait>,
) -> Result<Json<OneOperation>, ApiError> {
    may_watch(&caller)?;
    let deadline = tokio::time::Instant::now() + wait.duration()?;
    if let Some(own) = operations.seen_by(&caller).iter().find(|own| own.id.as_str() == id) {
        let _ = tokio::time::timeout_at(deadline, own.ended()).await;
        return Ok(Json(OneOperation { operation: own.view() }));
    }
    loop {
        let found = posted(&caller, &[], Search::within(caller.workspace()).key(&id)).await?.pop();
        let found =
            found.ok_or_else(|| ApiError::not_found(format!("there is no operation {id:?}")))?;
        if !is_running(&found.view) || deadline <= tokio::time::Instant::now() {
            return Ok(Json(OneOperation { operation: found.view }));
        }
        tokio::time::sleep(READ_EVERY).await;
    }
}
