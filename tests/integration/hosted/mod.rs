//! Hosted Postgres: poolers, several servers at one address, passwords that change, and services' URLs.

mod identity;
mod poolers;
mod router;
mod urls;

use serde_json::{Value, json};

use crate::harness::{Gateway, Refusal};

/// An entry of the tokens file, for an agent with an upstream of its own.
fn agent_at(name: &str, upstream: &str) -> Value {
    json!({"name": name, "scopes": ["query:execute"], "upstream": upstream})
}

/// Holds, approves and runs a statement.
#[track_caller]
fn run_approved(gateway: &Gateway, agent: &str, sql: &str) -> Refusal {
    let held = gateway.psql(agent, &[sql]).refusal();
    gateway.approve(held.approval_id());
    gateway.psql(agent, &[&held.with_token(sql)]).ok();
    held
}
