//! One request, as text for a terminal. See `render`.

use ring::digest::{SHA256, digest};
use serde_json::Value;

use super::impact::impact;
use super::render::{
    GUTTER, around, fields, list, one_line, paragraphs, span, sql, summary, time_left, utc, word,
};

/// For `pghold show`.
pub fn in_full(approval: &Value) -> String {
    let next = match approval["modified_sql"].as_str() {
        Some(edit) if approval["status"] == "pending" => format!(
            "To agree to the edit:\n  pghold approve {} --accept-edit {}",
            word(&approval["code"]),
            checksum(edit)
        ),
        _ => String::new(),
    };
    paragraphs([description(approval), next])
}

pub fn description(approval: &Value) -> String {
    paragraphs([facts(approval), statement(approval), consequences(approval)])
}

/// Names an edit, so that an operator agrees to the text that they read and no later one.
pub fn checksum(edit: &str) -> String {
    hex::encode(&digest(&SHA256, edit.as_bytes()).as_ref()[..8])
}

fn facts(approval: &Value) -> String {
    let field = |key| word(&approval[key]);
    let time = |key, after: &str| match &approval[key] {
        Value::Null => String::new(),
        at => format!("{} UTC{after}", utc(at)),
    };
    let open = matches!(approval["status"].as_str(), Some("pending" | "approved"))
        && approval["execution"] == "unused";
    let automatic = approval["automatic"] == true;
    let decided_by = match (automatic, approval["grant_id"].is_string()) {
        (true, true) => " by a grant".into(),
        (true, false) => " by policy".into(),
        (false, _) => decided_by(approval),
    };
    let caveat =
        if approval["execution"] == "claimed" { " (not known to have committed)" } else { "" };
    let origin = if automatic { " (covered it)" } else { " (made by this decision)" };
    fields([
        ("Request", format!("{} ({})", field("code"), field("id"))),
        ("Status", field("status")),
        ("Agent", field("agent_id")),
        ("Database", field("database")),
        ("Risk", format!("{}: {}", field("risk_level"), field("operation"))),
        ("Snapshot", snapshot(approval)),
        ("Undo", undo(approval).into()),
        ("Asked", time("created_at", "")),
        ("Expires", if open { time_left(&approval["expires_at"]) } else { String::new() }),
        ("Approvers", approvers(approval)),
        ("Decided", time("decided_at", &decided_by)),
        ("Note", field("note")),
        ("Grant", around("", &approval["grant_id"], origin)),
        ("Lifted", time("lifted_at", "")),
        ("Ran", time("executed_at", caveat)),
        ("Undone", time("undone_at", "")),
    ])
}

pub fn decided_by(approval: &Value) -> String {
    around(" by ", &approval["decided_by"], &around(" (", &approval["approver"], ")"))
}

/// Empty unless more than one is needed.
pub fn approvers(approval: &Value) -> String {
    let Some(needed @ 2..) = approval["approvals_required"].as_u64() else { return String::new() };
    let one = |by: &Value| {
        word(&by["name"]) + &around(" (", &by["approver"], ")") + &around(" \"", &by["note"], "\"")
    };
    let given: Vec<_> = list(&approval["approved_by"]).iter().map(one).collect();
    let colon = if given.is_empty() { "" } else { ": " };
    format!("{} of {needed}{colon}{}", given.len(), given.join(", "))
}

pub fn snapshot(approval: &Value) -> String {
    let id = word(&approval["snapshot_id"]);
    match approval["snapshot_age_seconds"].as_i64() {
        Some(age) => format!("{id} ({} old)", span(age)),
        None if !id.is_empty() => format!("{id} (removed)"),
        None if approval["impact"]["recoverable"] == true => "taken when it runs".into(),
        None => "none".into(),
    }
}

pub fn undo(approval: &Value) -> &'static str {
    if approval["impact"]["recoverable"] == true { "yes" } else { "NO" }
}

/// The whole of what will run, with its values, and the agent's own text if that differs.
pub fn statement(approval: &Value) -> String {
    let mut out = quoted(sql(approval));
    for (number, value) in (1..).zip(list(&approval["parameters"])) {
        let literal = format!("'{}'", word(value).replace('\'', "''"));
        out += &format!("  ${number} = {}\n", if value.is_null() { "NULL" } else { &literal });
    }
    if approval["modified_sql"].is_null() {
        return out;
    }
    format!("An operator edited it to:\n{out}\nThe agent asked for:\n{}", quoted(&approval["sql"]))
}

pub fn quoted(sql: &Value) -> String {
    let line = |line: &str| format!("{GUTTER}{}\n", one_line(&line.replace('\t', "    ")));
    sql.as_str().unwrap_or_default().lines().map(line).collect()
}

/// Why it was held, and what it reaches.
pub fn consequences(approval: &Value) -> String {
    let reasons = list(&approval["reasons"]).iter().map(|reason| format!("- {}\n", word(reason)));
    reasons.collect::<String>() + &impact(&approval["impact"])
}

/// The start of what will run, after what sets this request apart.
pub fn marked_summary(approval: &Value) -> String {
    let edited = if approval["modified_sql"].is_string() { "[edited] " } else { "" };
    let approvers = match approval["approvals_required"].as_u64() {
        Some(needed @ 2..) => format!("[{} of {needed}] ", list(&approval["approved_by"]).len()),
        _ => String::new(),
    };
    format!("{approvers}{edited}{}", summary(sql(approval)))
}
