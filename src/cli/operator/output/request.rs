//! One request, as text for a terminal. See `render`.

use ring::digest::{SHA256, digest};

use super::impact::impact;
use super::render::{
    GUTTER, around, fields, json_name, one_line, or_blank, paragraphs, span, summary, time_left,
    utc,
};
use crate::approval::view::{ApprovalView, Approver, Time};
use crate::store::{Execution, Status};

/// For `pghold show`.
pub fn in_full(approval: &ApprovalView) -> String {
    let next = match approval.modified_sql.as_deref() {
        Some(edit) if approval.status == Status::Pending => format!(
            "To agree to the edit:\n  pghold approve {} --accept-edit {}",
            one_line(&approval.code),
            checksum(edit)
        ),
        _ => String::new(),
    };
    paragraphs([description(approval), next])
}

pub fn description(approval: &ApprovalView) -> String {
    paragraphs([facts(approval), statement(approval), consequences(approval)])
}

/// Identifies an edit, so that an operator agrees to the text that they read and no later one.
pub fn checksum(edit: &str) -> String {
    hex::encode(&digest(&SHA256, edit.as_bytes()).as_ref()[..8])
}

fn facts(approval: &ApprovalView) -> String {
    let time = |at: Option<Time>, after: &str| {
        at.map(|at| format!("{} UTC{after}", utc(at))).unwrap_or_default()
    };
    let open = matches!(approval.status, Status::Pending | Status::Approved)
        && approval.execution == Execution::Unused;
    let automatic = approval.automatic;
    let decided_by = match (automatic, approval.grant_id.is_some()) {
        (true, true) => " by a grant".into(),
        (true, false) => " by policy".into(),
        (false, _) => decided_by(approval),
    };
    let caveat = if approval.execution == Execution::Claimed {
        " (not known to have committed)"
    } else {
        ""
    };
    let origin = if automatic { " (covered it)" } else { " (made by this decision)" };
    fields([
        ("Request", format!("{} ({})", one_line(&approval.code), one_line(&approval.id))),
        ("Status", json_name(approval.status)),
        ("Agent", one_line(&approval.agent_id)),
        ("Database", one_line(&approval.database)),
        ("Risk", format!("{}: {}", approval.risk_level, one_line(&approval.operation))),
        ("Snapshot", snapshot(approval)),
        ("Undo", undo(approval).into()),
        ("Asked", time(Some(approval.created_at), "")),
        ("Expires", if open { time_left(approval.expires_at) } else { String::new() }),
        ("Approvers", approvers(approval)),
        ("Decided", time(approval.decided_at, &decided_by)),
        ("Note", or_blank(approval.note.as_ref())),
        ("Grant", around("", approval.grant_id.as_ref(), origin)),
        ("Lifted", time(approval.lifted_at, "")),
        ("Ran", time(approval.executed_at, caveat)),
        ("Undone", time(approval.undone_at, "")),
    ])
}

pub fn decided_by(approval: &ApprovalView) -> String {
    around(" by ", approval.decided_by.as_ref(), &around(" (", approval.approver.as_ref(), ")"))
}

/// Empty unless more than one is needed.
pub fn approvers(approval: &ApprovalView) -> String {
    let needed @ 2.. = approval.approvals_required else { return String::new() };
    let one = |by: &Approver| {
        one_line(&by.name)
            + &around(" (", by.approver.as_ref(), ")")
            + &around(" \"", by.note.as_ref(), "\"")
    };
    let given: Vec<_> = approval.approved_by.iter().map(one).collect();
    let colon = if given.is_empty() { "" } else { ": " };
    format!("{} of {needed}{colon}{}", given.len(), given.join(", "))
}

pub fn snapshot(approval: &ApprovalView) -> String {
    let id = or_blank(approval.snapshot_id.as_ref());
    match approval.snapshot_age_seconds {
        Some(age) => format!("{id} ({} old)", span(age)),
        None if !id.is_empty() => format!("{id} (removed)"),
        None if approval.impact.recoverable == Some(true) => "taken when it runs".into(),
        None => "none".into(),
    }
}

pub fn undo(approval: &ApprovalView) -> &'static str {
    if approval.impact.recoverable == Some(true) { "yes" } else { "NO" }
}

/// The whole of what will run, with its values, and the agent's own text if that differs.
pub fn statement(approval: &ApprovalView) -> String {
    let mut out = quoted(approval.effective_sql());
    for (number, value) in (1..).zip(&approval.parameters) {
        let literal = |value| format!("'{}'", one_line(value).replace('\'', "''"));
        out += &format!("  ${number} = {}\n", value.as_ref().map_or("NULL".into(), literal));
    }
    if approval.modified_sql.is_none() {
        return out;
    }
    format!("An operator edited it to:\n{out}\nThe agent asked for:\n{}", quoted(&approval.sql))
}

pub fn quoted(sql: &str) -> String {
    let line = |line: &str| format!("{GUTTER}{}\n", one_line(line.replace('\t', "    ")));
    sql.lines().map(line).collect()
}

/// Why it was held, and what it would change.
pub fn consequences(approval: &ApprovalView) -> String {
    let reasons = approval.reasons.iter().map(|reason| format!("- {}\n", one_line(reason)));
    reasons.collect::<String>() + &impact(&approval.impact)
}

/// The start of the statement, after markers for an edit and for a second approver.
pub fn marked_summary(approval: &ApprovalView) -> String {
    let edited = if approval.modified_sql.is_some() { "[edited] " } else { "" };
    let approvers = match approval.approvals_required {
        needed @ 2.. => format!("[{} of {needed}] ", approval.approved_by.len()),
        _ => String::new(),
    };
    format!("{approvers}{edited}{}", summary(approval.effective_sql()))
}
