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
/// Starts each line of SQL, and of sampled rows.
pub const GUTTER: &str = "  | ";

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
        "edited" => "\n`pghold show` has the edit, and the command that agrees to it.",
        "already_approved" => "\nAnother operator must approve it, with a token of their own.",
        "reason_required" => "\nGive one with --reason.",
        "conflicts" | "cannot_undo" if error["force_helps"] == true => {
            "\n--force goes ahead in spite of this; see what it would do with --force --dry-run."
        }
        "conflicts" => "\nResolve them, then try again. `pghold restore` copies the saved rows.",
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

pub fn one_line(text: &str) -> String {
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
    format!("{code} ({agent}): {}", summary(sql(approval)))
}

/// What will run: an operator's edit, or else the agent's text.
pub fn sql(approval: &Value) -> &Value {
    if approval["modified_sql"].is_string() { &approval["modified_sql"] } else { &approval["sql"] }
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Those that are not empty, with a blank line between.
pub fn paragraphs(parts: impl IntoIterator<Item = String>) -> String {
    let parts = parts.into_iter().filter(|part| !part.is_empty());
    parts.map(|part| part.trim_end().to_owned()).collect::<Vec<_>>().join("\n\n")
}

/// A line for each label that has a value.
pub fn fields<'a>(all: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let given = all.into_iter().filter(|(_, value)| !value.is_empty());
    given.map(|(label, value)| format!("{label:<10}{value}\n")).collect()
}

/// A value between two texts, or nothing if there is no value.
pub fn around(before: &str, value: &Value, after: &str) -> String {
    if value.is_null() { String::new() } else { format!("{before}{}{after}", word(value)) }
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
