//! The API's answers about undo and snapshots, as text for a terminal. See `render`.

use indicatif::HumanBytes;
use serde_json::Value;

use super::render::{
    count, cut, fields, headline, list, paragraphs, span, summary, table, time_left, utc, word,
};

/// The characters of table names that fit in a row of the list.
const TABLES_WIDTH: usize = 40;

pub fn undone(answer: &Value) -> String {
    let lead = match list(&answer["statements"]) {
        [only] if list(&answer["not_covered"]).is_empty() => {
            format!("{} {}\n\n{}", verb(answer), headline(only), changes(only))
        }
        all => format!(
            "{} the whole transaction of {}: {}, newest first.\n\n{}",
            verb(answer),
            word(&answer["approval"]["code"]),
            count(all.len(), "statement"),
            statements(all)
        ),
    };
    paragraphs([lead, not_covered(answer), notes(answer), how_to_revert(answer)])
}

pub fn rewound(answer: &Value) -> String {
    let (agent, since) = (word(&answer["agent_id"]), utc(&answer["since"]));
    let database = |part: &Value| {
        let (name, all) = (word(&part["database"]), list(&part["statements"]));
        if part["status"] == "failed" {
            return format!("Could not rewind {name}: {}", word(&part["message"]));
        }
        let lead = format!(
            "{} {} by {agent} in {name} since {since} UTC, newest first.",
            verb(part),
            count(all.len(), "statement")
        );
        paragraphs([lead, statements(all), notes(part), how_to_revert(part)])
    };
    let done = match list(&answer["databases"]) {
        [] => format!("There is nothing to undo for {agent} since {since} UTC."),
        databases => paragraphs(databases.iter().map(database)),
    };
    paragraphs([done, not_covered(answer), notes(answer)])
}

fn verb(report: &Value) -> &'static str {
    if report["status"] == "dry_run" { "Nothing was changed. Would undo" } else { "Undid" }
}

fn statements(all: &[Value]) -> String {
    paragraphs(all.iter().map(|statement| {
        let indented = changes(statement).replace('\n', "\n  ").replace("\n  \n", "\n\n");
        format!("{}\n  {indented}", headline(statement))
    }))
}

/// Tables with their rows, and then the objects that have none.
fn changes(statement: &Value) -> String {
    let (tables, others): (Vec<_>, Vec<_>) =
        list(&statement["changes"]).iter().partition(|change| change["rows"].is_u64());
    let grid = |header: [&str; 3], keys: [&str; 3], changes: &[&Value]| match changes {
        [] => String::new(),
        _ => table(header, changes.iter().map(|change| keys.map(|key| word(&change[key])))),
    };
    let text = paragraphs([
        grid(["TABLE", "ACTION", "ROWS"], ["name", "action", "rows"], &tables),
        grid(["OBJECT", "NAME", "ACTION"], ["kind", "name", "action"], &others),
    ]);
    if text.is_empty() { "No row or object to put back.".into() } else { text }
}

fn not_covered(answer: &Value) -> String {
    let row = |left: &Value| {
        [
            word(&left["code"]),
            utc(&left["executed_at"]),
            word(&left["reason"]),
            summary(&left["sql"]),
        ]
    };
    match list(&answer["not_covered"]) {
        [] => String::new(),
        all => format!(
            "Not undone:\n{}",
            table(["CODE", "RAN (UTC)", "WHY", "SQL"], all.iter().map(row))
        ),
    }
}

fn notes(report: &Value) -> String {
    let line = |note| {
        let lead = if list(&report["warnings"]).contains(note) { "Warning:" } else { "-" };
        format!("{lead} {}\n", word(note))
    };
    list(&report["notes"]).iter().map(line).collect()
}

fn how_to_revert(report: &Value) -> String {
    match word(&report["undo_id"]) {
        id if id.is_empty() => id,
        id => format!("What this overwrote is saved. To take this undo back:\n  pghold undo {id}"),
    }
}

pub fn restored(answer: &Value) -> String {
    let (snapshot, copies) = (&answer["snapshot"], list(&answer["copies"]));
    let lead = format!(
        "Copied {} into {}, as of {} UTC. Only the owner has rights on a copy.",
        word(&snapshot["id"]),
        word(&snapshot["database"]),
        utc(&snapshot["taken_at"])
    );
    let row = |c: &Value| [word(&c["table"]), word(&c["copy"]), word(&c["rows"]), holds(c).into()];
    paragraphs([
        lead,
        table(["TABLE", "COPY", "ROWS", "HOLDS"], copies.iter().map(row)),
        remarks(copies),
    ])
}

pub fn verified(answer: &Value) -> String {
    let snapshot = &answer["snapshot"];
    let lead =
        format!("{} is whole: every checksum matches ({}).", word(&snapshot["id"]), size(snapshot));
    match answer["trial"].as_array().map(Vec::as_slice) {
        None => lead,
        Some([]) => format!("{lead}\nIt holds no rows for a trial to load."),
        Some(loaded) => paragraphs([
            format!("{lead}\nA trial loaded all its rows, and was rolled back."),
            table(["TABLE", "ROWS"], loaded.iter().map(|t| [word(&t["table"]), word(&t["rows"])])),
            remarks(loaded),
        ]),
    }
}

fn remarks(copies: &[Value]) -> String {
    let of = |copy: &Value| -> String {
        let line = |note| format!("- {}: {}\n", word(&copy["table"]), word(note));
        list(&copy["notes"]).iter().map(line).collect()
    };
    copies.iter().map(of).collect()
}

pub fn snapshots(answer: &Value) -> String {
    let all = list(&answer["snapshots"]);
    if all.is_empty() {
        return "There are no snapshots.".into();
    }
    let rows = all.iter().map(|snapshot| {
        let names: Vec<_> = list(&snapshot["tables"]).iter().map(|t| word(&t["name"])).collect();
        let [code, agent, operation] =
            ["code", "agent_id", "operation"].map(|key| word(&snapshot[key]));
        let (age, tables) = (age(snapshot), cut(names.join(", "), TABLES_WIDTH));
        [code, state(snapshot), size(snapshot), age, expiry(snapshot), agent, operation, tables]
    });
    let header = ["CODE", "STATE", "SIZE", "AGE", "EXPIRES", "AGENT", "OPERATION", "TABLES"];
    let mut out = table(header, rows);
    if answer["limit"] == all.len() {
        let next = answer["page"].as_u64().unwrap_or(1) + 1;
        out += &format!("\n\nFor older snapshots add --page {next}.");
    }
    out
}

pub fn snapshot(answer: &Value) -> String {
    let snapshot = &answer["snapshot"];
    let field = |key| word(&snapshot[key]);
    let facts = [
        ("Snapshot", field("id")),
        ("Request", format!("{} ({})", field("code"), field("operation"))),
        ("Agent", field("agent_id")),
        ("Database", field("database")),
        ("State", state(snapshot)),
        ("Problem", field("problem")),
        ("Size", size(snapshot)),
        ("Taken", format!("{} UTC ({} ago)", utc(&snapshot["taken_at"]), age(snapshot))),
        ("Expires", expiry(snapshot)),
    ];
    let row = |held: &Value| [word(&held["name"]), word(&held["rows"]), holds(held).into()];
    let tables = match list(&snapshot["tables"]) {
        [] => String::new(),
        tables => table(["TABLE", "ROWS", "HOLDS"], tables.iter().map(row)),
    };
    paragraphs([fields(facts), tables])
}

fn holds(table: &Value) -> &'static str {
    if table["partial"] == true { "only the changed rows" } else { "the whole table" }
}

fn state(snapshot: &Value) -> String {
    word(&snapshot["state"]).replace('_', " ")
}

fn size(snapshot: &Value) -> String {
    snapshot["bytes"].as_u64().map(|bytes| HumanBytes(bytes).to_string()).unwrap_or_default()
}

fn age(snapshot: &Value) -> String {
    span(snapshot["age_seconds"].as_i64().unwrap_or(0))
}

fn expiry(snapshot: &Value) -> String {
    if snapshot["expires_at"].is_null() {
        "never".into()
    } else {
        time_left(&snapshot["expires_at"])
    }
}
