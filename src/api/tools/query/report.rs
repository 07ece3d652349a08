//! Builds the result of `execute_query` from what Postgres, or pghold, replied. No I/O.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::call::Call;
use crate::api::tools::values;
use crate::wire::{Diagnostic, QueryOutcome, Results, Truncation};

const UNKNOWN: &str = "The statement may or may not have taken effect. Read the data to find out \
    before you send it again.";

pub fn not_sent(ending: QueryOutcome) -> Value {
    ending.error.map_or_else(
        || failed("08006", "pghold could not open a connection"),
        |said| error(&said, 0),
    )
}

/// `cancelled` is true if the call reached its time limit.
pub fn of(call: &Call, ending: QueryOutcome, mut results: Results, cancelled: bool) -> Value {
    let (notices, commands) = (std::mem::take(&mut results.notices), results.commands.clone());
    let late = format!("the statement was cancelled at its time limit of {:?}", call.timeout);
    let mut result = match (ending.error, ending.transaction) {
        (Some(said), Some(_)) if cancelled && said.code == "57014" => {
            let hint = "Narrow the query, or raise timeout_seconds if the gateway's limit allows.";
            with(failed("57014", &late), "hint", hint)
        }
        (Some(said), Some(_)) => error(&said, call.offset),
        (None, Some(b'I')) => executed(results),
        (None, Some(_)) => {
            let hint = "Send BEGIN, the statements and COMMIT in one call, or leave out BEGIN.";
            with(
                failed("25001", "the call left a transaction open, and it was rolled back"),
                "hint",
                hint,
            )
        }
        (said, None) => {
            let cause = if cancelled { &late } else { "the connection to Postgres was lost" };
            let result = said
                .map_or_else(|| failed("08006", cause), |said| failed(&said.code, &said.message));
            with(with(result, "outcome_unknown", true), "hint", UNKNOWN)
        }
    };
    result["commands"] = commands.into();
    let edit = notices.iter().filter_map(detail).find(|detail| detail["status"] == "modified");
    if let Some(mut edit) = edit {
        result["modified_sql"] = edit["modified_sql"].take();
    }
    if !notices.is_empty() {
        result["notices"] = notices.into_iter().map(|notice| notice.message).collect();
    }
    result
}

fn with(mut result: Value, field: &str, value: impl Into<Value>) -> Value {
    result[field] = value.into();
    result
}

fn failed(sqlstate: &str, message: &str) -> Value {
    json!({"status": "failed", "sqlstate": sqlstate, "message": message, "outcome_unknown": false})
}

/// The JSON that pghold puts in its own errors and notices.
fn detail(said: &Diagnostic) -> Option<Value> {
    let detail = serde_json::from_str(said.detail.as_deref().filter(|_| said.is_pgholds)?).ok();
    detail.filter(Value::is_object)
}

fn error(said: &Diagnostic, offset: usize) -> Value {
    let Some(refusal) = detail(said) else {
        let position = said.position.map(|position| position.saturating_sub(offset));
        let more = [
            ("detail", json!(said.detail)),
            ("hint", json!(said.hint)),
            ("position", json!(position)),
        ];
        let given = more.into_iter().filter(|(_, value)| !value.is_null());
        return given
            .fold(failed(&said.code, &said.message), |all, (key, value)| with(all, key, value));
    };
    let hint = next_step(&refusal).or(said.hint.clone());
    with(with(refusal, "sqlstate", said.code.as_str()), "hint", hint)
}

/// A hint in terms of tool calls, to replace the usual one about SQL comments and SET.
fn next_step(refusal: &Value) -> Option<String> {
    let id = refusal["approval_id"].as_str();
    match (refusal["status"].as_str()?, id) {
        ("approval_required" | "approval_exceeded", Some(id)) => {
            let key =
                if refusal["snapshot_id"].is_string() { "snapshot_id" } else { "approval_id" };
            Some(format!(
                "Call wait_for_decision with approval_id \"{id}\". Once it is approved, call \
                 execute_query again with the same query and params, and {key} {}.",
                refusal[key]
            ))
        }
        ("approval_invalid" | "approval_exceeded", _) => Some(
            "If the token is spent, check whether the change is already there. To ask anew, call \
             execute_query without snapshot_id or approval_id."
                .into(),
        ),
        _ => None,
    }
}

fn executed(Results { columns, rows, cut, rows_affected, .. }: Results) -> Value {
    let (names, types): (Vec<_>, Vec<_>) = columns.into_iter().unzip();
    let names = distinct(names);
    let row = |row: Vec<Option<String>>| -> Map<String, Value> {
        let cells =
            types.iter().zip(row).map(|(oid, text)| text.map(|text| values::value(*oid, text)));
        names.iter().cloned().zip(cells.map(Option::unwrap_or_default)).collect()
    };
    let result = json!({
        "status": "executed",
        "columns": names,
        "column_types": types.iter().map(|oid| values::type_name(*oid)).collect::<Vec<_>>(),
        "row_count": rows.len(),
        "rows_affected": rows_affected,
        "truncated": cut.is_some(),
    });
    let result = with(result, "rows", rows.into_iter().map(row).collect::<Value>());
    let Some(cut) = cut else { return result };
    let cap = if cut == Truncation::Rows { "max_rows" } else { "max_bytes" };
    let hint = format!("Rows were left out. Narrow the query, page through it, or raise {cap}.");
    with(with(result, "truncated_by", cap), "hint", hint)
}

/// A row is an object, so a second `id` becomes `id_2`. A name that is not repeated stays.
fn distinct(names: Vec<String>) -> Vec<String> {
    let (mut taken, mut seen): (HashSet<_>, _) = (names.iter().cloned().collect(), HashSet::new());
    let rename = |name: String| match seen.insert(name.clone()) {
        true => name,
        false => (2..)
            .map(|n| format!("{name}_{n}"))
            .find(|new| taken.insert(new.clone()))
            .unwrap_or(name),
    };
    names.into_iter().map(rename).collect()
}
