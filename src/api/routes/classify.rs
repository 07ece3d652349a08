//! Asking what the gateway would do with a statement.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::Body;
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
    whole: AssessedView,
    postgres_error: Option<PostgresError>,
    /// False under a policy that only observes.
    enforced: bool,
    /// `catalog`; or `text`, and `warning` says why.
    source: &'static str,
    warning: Option<String>,
    statements: Vec<StatementVerdict>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Verdict)]
struct AssessedView {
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
    assessed: AssessedView,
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
        |one: &Assessed| StatementVerdict { assessed: assessed(one), sql: one.sql.clone() };
    let mut whole = assessed(&found.whole);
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

fn assessed(assessed: &Assessed) -> AssessedView {
    let (decision, blocked_because) = match &assessed.decision {
        Decision::Allow { .. } => ("allow", None),
        Decision::Approve { .. } => ("approve", None),
        Decision::Block { reason } => ("block", Some(reason)),
    };
    AssessedView {
        risk_level: assessed.level,
        tier: assessed.level.tier(),
        operation: assessed.operation.name(),
        reasons: assessed.reasons.iter().chain(blocked_because).cloned().collect(),
        decision,
        needs_snapshot: assessed.snapshot,
        guarded: assessed.guarded,
        impact: view::impact(&assessed.impact, false),
    }
}
