//! How records look in JSON. Outside programs depend on these names; the stored format is apart.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::catalog::Lock;
use crate::policy::{Identity, Scope};
use crate::store::{Approval, Entry, Impact, TableImpact};

pub fn approval(approval: &Approval, reader: &Identity, now: Timestamp) -> Value {
    let request = &approval.request;
    let is_operator = reader.allows(Scope::ApprovalRead) && reader.name != request.agent_id;
    let is_past_undo = approval.executed_at.is_some() && approval.snapshot_removed;
    let mut impact = impact(&request.impact, is_operator);
    impact["recoverable"] = (request.impact.recoverable && !is_past_undo).into();
    // A snapshot is taken with the request and brought up to date at execution.
    let snapshot_id = approval.executed_at.and(request.snapshot_id.as_ref()).or(request.preview());
    let snapshot_at = approval.executed_at.unwrap_or(approval.created_at);
    let snapshot_age = snapshot_id
        .and(approval.snapshot())
        .map(|_| now.duration_since(snapshot_at).as_secs().max(0));
    json!({
        "id": approval.id,
        "code": approval.code,
        "status": approval.status,
        "workspace": request.workspace,
        "agent_id": request.agent_id,
        "database": request.database,
        "sql": request.sql,
        "parameters": request.parameters,
        "operation": request.operation,
        "risk_level": request.risk_level,
        "tier": request.risk_level.tier(),
        "reasons": request.reasons,
        "impact": impact,
        "snapshot_id": snapshot_id,
        "snapshot_age_seconds": snapshot_age,
        "snapshot_removed": snapshot_id.is_some() && approval.snapshot_removed,
        "created_at": time(approval.created_at),
        "expires_at": time(approval.expires_at),
        "decided_by": approval.decided_by,
        "approver": approval.approver,
        "decided_at": approval.decided_at.map(time),
        "note": approval.note,
        "lifted_at": approval.lifted_at.map(time),
        "execution": approval.execution,
        "executed_at": approval.executed_at.map(time),
        "undone_at": approval.undone_at.map(time),
    })
}

pub fn impact(impact: &Impact, with_samples: bool) -> Value {
    let table = |table: &TableImpact| {
        json!({
            "name": table.name,
            "effect": table.effect,
            "rows": table.rows,
            "exact": table.exact,
            "table_rows": table.table_rows,
            "percent": table.percent().map(|percent| (percent * 1e4).round() / 1e4),
            "via": table.via,
            "columns": table.columns,
            "lock": table.lock,
            "lock_blocks": table.lock.map(Lock::blocks),
            "rewrite": table.rewrite,
            "sample": table.sample.as_ref().filter(|_| with_samples),
        })
    };
    json!({
        "tables": impact.tables.iter().map(table).collect::<Value>(),
        "complete": !impact.unbounded,
        "dependents": impact.dependents,
        "dependent_count": impact.dependent_count,
    })
}

pub fn entry(entry: &Entry<'_>) -> Value {
    let optional = |text: &str| if text.is_empty() { Value::Null } else { text.into() };
    json!({
        "at": time(entry.at),
        "event": entry.event,
        "status": entry.status,
        "workspace": entry.workspace,
        "agent_id": entry.agent_id,
        "database": optional(&entry.database),
        "sql": optional(&entry.sql),
        "sql_truncated": entry.truncated,
        "operation": optional(&entry.operation),
        "risk_level": entry.risk_level,
        "observed": optional(&entry.observed),
        "duration_ms": entry.duration.map(|duration| duration.as_micros() as f64 / 1000.0),
        "error": optional(&entry.error),
        "approval_id": optional(&entry.approval_id),
        "actor": optional(&entry.actor),
        "note": optional(&entry.note),
    })
}

/// Always six decimals: times then sort as text, and every common parser takes them.
pub fn time(time: Timestamp) -> String {
    format!("{time:.6}")
}
