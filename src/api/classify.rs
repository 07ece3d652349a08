//! Asking what the gateway would do with a statement.

use axum::Json;
use serde::Deserialize;
use serde_json::{Value, json};

use super::caller::Caller;
use super::error::ApiError;
use super::input::Body;
use super::view;
use crate::gate::Verdict;
use crate::policy::{Decision, Scope};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClassifyBody {
    sql: Option<String>,
    database: Option<String>,
}

pub async fn classify(
    caller: Caller,
    Body(body): Body<ClassifyBody>,
) -> Result<Json<Value>, ApiError> {
    caller.require(Scope::QueryAnalyze)?;
    let sql = body.sql.filter(|sql| !sql.trim().is_empty());
    let sql = sql.ok_or_else(|| ApiError::bad_request("sql must hold the text to classify"))?;
    if sql.contains('\0') {
        return Err(ApiError::bad_request("sql holds a NUL character, which Postgres cannot take"));
    }
    if body.database.as_ref().is_some_and(|name| name.is_empty() || name.contains('\0')) {
        return Err(ApiError::bad_request("database must be the name of a database"));
    }
    let found = caller.gate.classify(&caller.identity, body.database, sql).await;
    let statements = found.statements.iter().map(|statement| {
        let mut fields = verdict(statement);
        fields["sql"] = statement.sql.as_str().into();
        fields
    });
    let mut answer = verdict(&found.whole);
    if found.error.is_some() {
        answer["decision"] = "error".into();
    }
    answer["postgres_error"] =
        found.error.map(|(code, message)| json!({"code": code, "message": message})).into();
    answer["enforced"] = found.enforced.into();
    answer["source"] = if found.fallback.is_some() { "text" } else { "catalog" }.into();
    answer["warning"] =
        found.fallback.map(|why| format!("judged from the text alone, because {why}")).into();
    answer["statements"] = statements.collect();
    Ok(Json(answer))
}

fn verdict(verdict: &Verdict) -> Value {
    let (decision, blocked_because) = match &verdict.decision {
        Decision::Allow { .. } => ("allow", None),
        Decision::Approve { .. } => ("approve", None),
        Decision::Block { reason } => ("block", Some(reason)),
    };
    json!({
        "risk_level": verdict.level,
        "tier": verdict.level.tier(),
        "operation": verdict.operation,
        "reasons": verdict.reasons.iter().chain(blocked_because).collect::<Vec<_>>(),
        "decision": decision,
        "needs_snapshot": verdict.snapshot,
        "guarded": verdict.guarded,
        "impact": view::impact(&verdict.impact, false),
    })
}
