//! The API's answers as text for a terminal.
//!
//! Agents wrote much of it. So every value goes through `text::printable`, and
//! one of several lines is set off so that it cannot pass for pghold's words.

use comfy_table::{Row, Table, presets};
use jiff::Timestamp;
use serde_json::Value;

use crate::text::printable;

/// The characters of SQL that fit in a table's row.
const SQL_WIDTH: usize = 60;
/// Of a sampled value; `--json` has more.
const CELL_WIDTH: usize = 30;

pub fn pending(answer: &Value) -> String {
    let pending = list(&answer["pending"]);
    if pending.is_empty() {
        return "Nothing is waiting for a decision.".into();
    }
    let rows = pending.iter().map(|approval| {
        let [code, risk, agent, database] =
            ["code", "risk_level", "agent_id", "database"].map(|key| word(&approval[key]));
        let left = time_left(&approval["expires_at"]);
        [code, risk, agent, database, undo(approval).into(), left, summary(&approval["sql"])]
    });
    let table = table(["CODE", "RISK", "AGENT", "DATABASE", "UNDO", "EXPIRES", "SQL"], rows);
    format!("{table}\n\nRead one with `pghold show CODE`, then `approve` or `deny` it.")
}

pub fn approval(approval: &Value) -> String {
    let field = |key| word(&approval[key]);
    let time = |key| approval[key].is_string().then(|| utc(&approval[key]) + " UTC");
    let open = matches!(approval["status"].as_str(), Some("pending" | "approved"))
        && approval["execution"] == "unused";
    let decided_by = match (approval["decided_by"].is_string(), approval["approver"].is_string()) {
        (true, true) => format!(" by {} ({})", field("decided_by"), field("approver")),
        (true, false) => format!(" by {}", field("decided_by")),
        (false, _) => String::new(),
    };
    let doubt =
        if approval["execution"] == "claimed" { " (not known to have committed)" } else { "" };
    let snapshot = match approval["snapshot_age_seconds"].as_i64() {
        Some(age) => format!("{} ({} old)", field("snapshot_id"), span(age)),
        None if approval["snapshot_id"].is_string() => {
            format!("{} (removed)", field("snapshot_id"))
        }
        None if approval["impact"]["recoverable"] == true => "taken when it runs".into(),
        None => "none".into(),
    };
    let fields = [
        ("Request", Some(format!("{} ({})", field("code"), field("id")))),
        ("Status", Some(field("status"))),
        ("Agent", Some(field("agent_id"))),
        ("Database", Some(field("database"))),
        ("Risk", Some(format!("{}: {}", field("risk_level"), field("operation")))),
        ("Snapshot", Some(snapshot)),
        ("Undo", Some(undo(approval).into())),
        ("Asked", time("created_at")),
        ("Expires", open.then(|| time_left(&approval["expires_at"]))),
        ("Decided", time("decided_at").map(|at| at + &decided_by)),
        ("Note", approval["note"].is_string().then(|| field("note"))),
        ("Lifted", time("lifted_at")),
        ("Ran", time("executed_at").map(|at| at + doubt)),
        ("Undone", time("undone_at")),
    ];
    let mut out = String::new();
    for (label, value) in fields {
        out.extend(value.map(|value| format!("{label:<10}{value}\n")));
    }

    out += "\n";
    for line in approval["sql"].as_str().unwrap_or_default().lines() {
        out += &format!("  | {}\n", one_line(&line.replace('\t', "    ")));
    }
    for (number, value) in (1..).zip(list(&approval["parameters"])) {
        let literal = format!("'{}'", word(value).replace('\'', "''"));
        out += &format!("  ${number} = {}\n", if value.is_null() { "NULL" } else { &literal });
    }
    out += "\n";
    for reason in list(&approval["reasons"]) {
        out += &format!("- {}\n", word(reason));
    }
    out + &impact(&approval["impact"])
}

fn impact(impact: &Value) -> String {
    let mut out = String::new();
    let tables = list(&impact["tables"]);
    if !tables.is_empty() {
        let rows = tables.iter().map(|t| {
            let via = if t["via"] == "named" { String::new() } else { word(&t["via"]) };
            let via = via.replace('_', " ");
            [word(&t["name"]), effect(t), row_count(t), percent(t), via, word(&t["lock"])]
        });
        let header = ["TABLE", "EFFECT", "ROWS", "OF TABLE", "THROUGH", "LOCK"];
        out += &format!("\n{}\n", table(header, rows));
    }
    let having = |test: &dyn Fn(&Value) -> bool| {
        let own = tables.iter().filter(|t| t["via"] != "child" && test(t));
        let mut names: Vec<String> = own.map(|t| word(&t["name"])).collect();
        names.dedup();
        names.join(", ")
    };
    let warnings = [
        ("Blocks reads and writes of", having(&|t| t["lock_blocks"] == "reads and writes")),
        ("Blocks writes to", having(&|t| t["lock_blocks"] == "writes")),
        ("Rewrites", having(&|t| t["rewrite"] == true)),
        ("May rewrite", having(&|t| t["rewrite"].is_null() && t["via"].is_string())),
    ];
    let mut lines: Vec<String> = (warnings.iter().filter(|(_, names)| !names.is_empty()))
        .map(|(lead, names)| format!("! {lead} {names}"))
        .collect();
    if impact["complete"] == false {
        lines.push("! May change more than is listed".into());
    }
    if !lines.is_empty() {
        out += &format!("\n{}\n", lines.join("\n"));
    }

    let dependents = list(&impact["dependents"]);
    if !dependents.is_empty() {
        let rows = dependents.iter().map(|object| [word(&object["kind"]), word(&object["name"])]);
        out += &format!("\n{}\n", table(["ALSO DROPPED", "NAME"], rows));
    }
    let unlisted = impact["dependent_count"].as_u64().unwrap_or(0);
    if let more @ 1.. = unlisted.saturating_sub(dependents.len() as u64) {
        out += &format!("and {more} more\n");
    }
    out + &tables.iter().filter(|t| t["sample"].is_object()).map(sample).collect::<String>()
}

fn sample(of: &Value) -> String {
    let cell =
        |value: &Value| if value.is_null() { "NULL".into() } else { cut(word(value), CELL_WIDTH) };
    let cells = |row: &Value| list(row).iter().map(cell).collect::<Vec<_>>();
    let rows = list(&of["sample"]["rows"]);
    let grid = table(cells(&of["sample"]["columns"]), rows.iter().map(cells));
    let grid: String = grid.lines().map(|line| format!("  | {line}\n")).collect();
    let (name, effect) = (word(&of["name"]), word(&of["effect"]).replace('_', " "));
    format!("\nSample of {name}, before the {effect}:\n{grid}")
}

pub fn approved(approval: &Value) -> String {
    let token = match &approval["snapshot_id"] {
        Value::Null => format!("approval_id={}", word(&approval["id"])),
        snapshot => format!("snapshot_id={}", word(snapshot)),
    };
    format!(
        "Approved {}\nA waiting client goes on by itself. Any other sends the statement again, \
         prefixed with\n  /* pghold {token} */\nThe token expires {}.",
        headline(approval),
        time_left(&approval["expires_at"]),
    )
}

pub fn denied(approval: &Value) -> String {
    let (headline, code) = (headline(approval), word(&approval["code"]));
    format!("Denied {headline}\nThe denial stands until `pghold deny --lift {code}`.")
}

pub fn lifted(approval: &Value) -> String {
    format!("Lifted the denial of {}\nThe agent may ask again.", headline(approval))
}

pub fn audit(answer: &Value) -> String {
    let entries = list(&answer["entries"]);
    let rows = entries.iter().map(|entry| {
        let [agent, event, mut status, risk] =
            ["agent_id", "event", "status", "risk_level"].map(|key| word(&entry[key]));
        if entry["observed"].is_string() {
            status += &format!(" (would be {})", word(&entry["observed"]));
        }
        if entry["actor"].is_string() {
            status += &format!(" by {}", word(&entry["actor"]));
        }
        let detail =
            if entry["sql"].is_null() { word(&entry["note"]) } else { summary(&entry["sql"]) };
        [utc(&entry["at"]), agent, event, status, risk, detail]
    });
    let mut out = match entries {
        [] => "No entries match.".into(),
        _ => table(["TIME (UTC)", "AGENT", "EVENT", "STATUS", "RISK", "SQL"], rows),
    };
    if answer["limit"] == entries.len() {
        let next = answer["page"].as_u64().unwrap_or(1) + 1;
        out += &format!("\n\nFor older entries add --page {next}.");
    }
    if let Some(dropped @ 1..) = answer["dropped"].as_u64() {
        out += &format!("\n\n{dropped} statements were not recorded; the gateway's log says why.");
    }
    out
}

/// The API's message, and the next step at a command line.
pub fn error(error: &Value) -> String {
    let mut out = word(&error["message"]);
    for conflict in list(&error["conflicts"]) {
        out += &format!("\n  {}: {}", word(&conflict["table"]), word(&conflict["message"]));
    }
    out + match error["error"].as_str().unwrap_or_default() {
        "unauthorized" => "\nSet PGHOLD_TOKEN, or give the --data-dir that `pghold serve` uses.",
        "forbidden" => "\nChoose the token with --token or PGHOLD_TOKEN.",
        "not_found" => {
            "\n`pghold pending` lists the requests that wait; `pghold audit --json` has the rest."
        }
        "already_decided" | "not_denied" => "\n`pghold show` says what became of it.",
        "conflicts" => {
            "\nResolve them. Where a row has been written since, --force lets the snapshot win; see what that does with --dry-run."
        }
        "cannot_restore" => "\n--table chooses a table, and --as the name of its copy.",
        _ => "",
    }
}

/// JSON escapes only some of the characters that act on a terminal; this escapes the rest.
pub fn json(value: &Value) -> String {
    let mut out = String::new();
    for c in format!("{value:#}").chars() {
        if c < '\x7f' || printable(&c.to_string()).chars().eq([c]) {
            out.push(c);
        } else {
            out.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        }
    }
    out
}

pub fn table(header: impl Into<Row>, rows: impl Iterator<Item = impl Into<Row>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Any value, on one line.
pub fn word(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => one_line(text),
        other => one_line(&other.to_string()),
    }
}

fn one_line(text: &str) -> String {
    printable(text).replace('\t', "\\t")
}

/// The start of a statement, with its spacing squeezed.
pub fn summary(sql: &Value) -> String {
    let words: Vec<_> = sql.as_str().unwrap_or_default().split_ascii_whitespace().collect();
    cut(one_line(&words.join(" ")), SQL_WIDTH)
}

pub fn cut(line: String, width: usize) -> String {
    match line.char_indices().nth(width) {
        Some((end, _)) => format!("{}...", &line[..end]),
        None => line,
    }
}

pub fn headline(approval: &Value) -> String {
    let (code, agent) = (word(&approval["code"]), word(&approval["agent_id"]));
    format!("{code} ({agent}): {}", summary(&approval["sql"]))
}

fn undo(approval: &Value) -> &'static str {
    if approval["impact"]["recoverable"] == true { "yes" } else { "NO" }
}

fn row_count(table: &Value) -> String {
    match table["rows"].as_u64() {
        Some(rows) if table["exact"] == true => rows.to_string(),
        Some(rows) => format!("about {rows}"),
        None if matches!(table["effect"].as_str(), Some("alter" | "create")) => String::new(),
        None if table["via"] == "child" => "with its parent".into(),
        None => "unknown".into(),
    }
}

fn effect(table: &Value) -> String {
    let columns: Vec<String> = list(&table["columns"]).iter().map(word).collect();
    let effect = word(&table["effect"]);
    match columns.join(", ") {
        columns if columns.is_empty() || effect == "insert" => effect,
        columns => format!("{effect} ({})", cut(columns, CELL_WIDTH)),
    }
}

/// Only all of a table is 100%, and only none of it 0%.
fn percent(table: &Value) -> String {
    match table["percent"].as_f64() {
        None => String::new(),
        Some(percent) if percent < 1. && table["rows"] != 0 => "<1%".into(),
        Some(percent) => format!("{}%", percent.floor()),
    }
}

fn timestamp(value: &Value) -> Option<Timestamp> {
    value.as_str()?.parse().ok()
}

pub fn utc(value: &Value) -> String {
    timestamp(value).map_or_else(|| word(value), |time| time.strftime("%F %T").to_string())
}

pub fn time_left(value: &Value) -> String {
    let left = |end| format!("in {}", span(Timestamp::now().duration_until(end).as_secs()));
    timestamp(value).map_or_else(|| word(value), left)
}

pub fn span(seconds: i64) -> String {
    match seconds.max(0) {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m {}s", s / 60, s % 60),
        s @ ..86400 => format!("{}h {}m", s / 3600, s % 3600 / 60),
        s => format!("{}d {}h", s / 86400, s % 86400 / 3600),
    }
}
