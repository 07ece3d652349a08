//! Asking what the gateway would do with a statement.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::caller::Caller;
use super::error::ApiError;
use super::input::Body;
use crate::approval::view::{self, ImpactView};
use crate::policy::{Decision, Scope};
use crate::risk::RiskLevel;
use crate::service::Assessed;

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ClassifyBody {
    pub sql: Option<String>,
    pub database: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Classification {
    #[serde(flatten)]
    whole: VerdictView,
    postgres_error: Option<PostgresError>,
    /// False under a policy that only observes.
    enforced: bool,
    /// `catalog`; or `text`, and `warning` says why.
    source: &'static str,
    warning: Option<String>,
    statements: Vec<StatementVerdict>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Assessed)]
struct VerdictView {
    risk_level: RiskLevel,
    tier: &'static str,
    operation: &'static str,
    reasons: Vec<String>,
    /// `allow`, `approve`, `block` or `error`.
    decision: &'static str,
    needs_snapshot: bool,
    /// It is tried as a read first, and the other fields hold only if it then writes.
    guarded: bool,
    impact: ImpactView,
}

#[derive(Serialize, ToSchema)]
struct StatementVerdict {
    #[serde(flatten)]
    verdict: VerdictView,
    sql: String,
}

#[derive(Serialize, ToSchema)]
struct PostgresError {
    code: String,
    message: String,
}

/// What the gateway would do with a message; nothing runs and nothing is queued
#[utoipa::path(post, path = "/api/v1/classify", tag = "statements", request_body = ClassifyBody,
    security(("token" = ["query:analyze"])), responses((status = OK, body = Classification)))]
pub async fn classify(
    caller: Caller,
    Body(body): Body<ClassifyBody>,
) -> Result<Json<Classification>, ApiError> {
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
    let statement =
        |one: &Assessed| StatementVerdict { verdict: verdict(one), sql: one.sql.clone() };
    let mut whole = verdict(&found.whole);
    if found.error.is_some() {
        whole.decision = "error";
    }
    Ok(Json(Classification {
        whole,
        postgres_error: found.error.map(|(code, message)| PostgresError { code, message }),
        enforced: found.enforced,
        source: if found.fallback.is_some() { "text" } else { "catalog" },
        warning: found.fallback.map(|why| format!("judged from the text alone, because {why}")),
        statements: found.statements.iter().map(statement).collect(),
    }))
}

fn verdict(verdict: &Assessed) -> VerdictView {
    let (decision, blocked_because) = match &verdict.decision {
        Decision::Allow { .. } => ("allow", None),
        Decision::Approve { .. } => ("approve", None),
        Decision::Block { reason } => ("block", Some(reason)),
    };
    VerdictView {
        risk_level: verdict.level,
        tier: verdict.level.tier(),
        operation: verdict.operation.name(),
        reasons: verdict.reasons.iter().chain(blocked_because).cloned().collect(),
        decision,
        needs_snapshot: verdict.snapshot,
        guarded: verdict.guarded,
        impact: view::impact(&verdict.impact, false),
    }
}
