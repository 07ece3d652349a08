//! The tools that wait for a request, list requests and decide them.

use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::context::{Answer, Tools};
use crate::api::http::caller::Caller;
use crate::api::http::input::{self, Body, Id, Query};
use crate::api::routes::{approvals, decisions};
use crate::api::types::decisions::ReasonBody;
use crate::approval::Verdict;
use crate::approval::view::ApprovalView;

/// MCP clients commonly give a call a minute.
const DEFAULT_WAIT_SECONDS: f64 = 45.;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    /// From approval_required.
    #[serde(alias = "snapshot_id")]
    approval_id: String,
    /// How long to wait; by default 45.
    timeout_seconds: Option<f64>,
}

pub async fn wait_for_decision(_: &Tools, caller: Caller, arguments: Wait) -> Answer {
    let wait = input::Wait { wait: arguments.timeout_seconds.or(Some(DEFAULT_WAIT_SECONDS)) };
    let mut result =
        about(&approvals::show(caller, Id(arguments.approval_id), Query(wait)).await?.0);
    let approval = &result["approval"];
    let resend = format!(
        "execute_query again with the same query and params, and approval_id {}.",
        approval["id"]
    );
    let hint = match approval["status"].as_str().unwrap_or_default() {
        "pending" => "No operator has decided yet. Call wait_for_decision again, or tell the user that it waits.".into(),
        "approved" if approval["execution"] != "unused" => "It has run. Do not send it again.".into(),
        "approved" if approval["modified_sql"].is_string() => {
            format!("The operator edited it, and modified_sql will run in its place. Call {resend}")
        }
        "approved" => format!("Call {resend}"),
        "denied" => "Do not send it again or seek the same effect another way. Tell the user; `note` has the reason.".into(),
        _ => "It did not run. If it is still wanted, call execute_query without an ID to ask anew.".into(),
    };
    result["hint"] = Value::String(hint);
    Ok(result)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Pending {}

pub async fn list_pending(_: &Tools, caller: Caller, _: Pending) -> Answer {
    Ok(json!(approvals::pending(caller).await?.0))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Decide {
    /// The request's ID or short code.
    approval_id: String,
    /// Why, for the record.
    reason: Option<String>,
}

pub async fn approve_request(_: &Tools, caller: Caller, arguments: Decide) -> Answer {
    decide(&caller, &arguments, Verdict::Approve).await
}

pub async fn deny_request(_: &Tools, caller: Caller, arguments: Decide) -> Answer {
    decide(&caller, &arguments, Verdict::Deny).await
}

async fn decide(caller: &Caller, arguments: &Decide, verdict: Verdict) -> Answer {
    let operator = caller.operator(&None, &arguments.reason);
    Ok(about(&decisions::decide_one(caller, &arguments.approval_id, verdict, operator).await?))
}

pub async fn cancel_request(_: &Tools, caller: Caller, arguments: Decide) -> Answer {
    let body = Body(ReasonBody { reason: arguments.reason });
    Ok(about(&decisions::cancel(caller, Id(arguments.approval_id), body).await?.0))
}

fn about(approval: &ApprovalView) -> Value {
    let approval = json!(approval);
    json!({"status": approval["status"], "approval": approval})
}
