//! Rules and grants suggested by past decisions, and resetting that history.

use axum::Json;
use jiff::Timestamp;
use serde_json::json;

use crate::api::error::ApiError;
use crate::api::http::caller::Caller;
use crate::api::http::input::Body;
use crate::api::types::tuning::{Reset, ResetBody, Suggestion, Suggestions};
use crate::approval::TuningSuggestion;
use crate::policy::{Policy, Scope};
use crate::risk::RiskLevel;
use crate::store::{DecisionHistory, Search};

fn suggestion(tally: DecisionHistory, policy: &Policy) -> Suggestion {
    let (streak, suggested) =
        (policy.auto_tuning_streak, tally.suggested(policy.auto_tuning_streak));
    let DecisionHistory { agent_id, operation, marks, .. } = tally;
    let mut rule = json!({"action": "block", "agent": agent_id, "operation": operation});
    let mut applied = false;
    let (kind, message) = match suggested {
        None => (None, format!("No run of {streak} like decisions yet.")),
        Some(TuningSuggestion::Block) => (
            Some("block_rule"),
            format!("The last {streak} were denied or edited. A rule could block them."),
        ),
        Some(TuningSuggestion::Allow { database, tables, one_shape }) => {
            applied = policy.auto_tuning
                && !tables.is_empty()
                && !policy.needs_two_approvers(RiskLevel::High);
            rule["action"] = "allow".into();
            rule["database"] = database.into();
            rule["risk_level"] = json!(RiskLevel::High);
            rule["snapshot"] = true.into();
            if !tables.is_empty() {
                rule["table"] = json!(tables);
            }
            let (kind, step) = match one_shape {
                true => ("grant", "They have one shape: approve the next with \"always\"."),
                false => ("allow_rule", "A rule could allow them."),
            };
            (Some(kind), format!("The last {streak} were approved. {step}"))
        }
    };
    let approved = marks.iter().filter(|mark| mark.approved).count();
    let (denied, rule) = (marks.len() - approved, kind.map(|_| rule));
    Suggestion {
        agent_id,
        operation,
        approved,
        denied,
        kind: kind.map(Into::into),
        message,
        rule,
        applied,
    }
}

/// Each agent's latest decisions by operation, with the rule or grant that they suggest
#[utoipa::path(get, path = "/api/v1/suggestions", tag = "tuning",
    security(("token" = ["approval:read"])), responses((status = OK, body = Suggestions)))]
pub async fn suggestions(caller: Caller) -> Result<Json<Suggestions>, ApiError> {
    caller.require(Scope::ApprovalRead)?;
    let (gate, search) = (&caller.gate, Search::within(caller.workspace()));
    let (decision_histories, policy) =
        (gate.approvals.decision_histories(search, Timestamp::now()).await?, gate.policy.load());
    let suggestions =
        decision_histories.into_iter().map(|tally| suggestion(tally, &policy)).collect();
    Ok(Json(Suggestions { auto_tuning: policy.auto_tuning, suggestions }))
}

/// Forget every agent's decisions on one operation
#[utoipa::path(post, path = "/api/v1/approvals/reset-auto-tuning", tag = "tuning",
    request_body = ResetBody, security(("token" = ["approval:write"])),
    responses((status = OK, body = Reset)))]
pub async fn reset(caller: Caller, Body(body): Body<ResetBody>) -> Result<Json<Reset>, ApiError> {
    caller.require(Scope::ApprovalWrite)?;
    let words = body.tool.split([' ', '_']).filter(|word| !word.is_empty());
    let tool = words.collect::<Vec<_>>().join(" ").to_ascii_uppercase();
    if tool.is_empty() {
        return Err(ApiError::bad_request("tool must name an operation, such as INSERT"));
    }
    let (workspace, by) = (caller.workspace(), &caller.identity.name);
    let rows_deleted =
        caller.gate.approvals.reset_tuning(workspace, &tool, by, Timestamp::now()).await?;
    Ok(Json(Reset { tool, rows_deleted }))
}
