//! The API's answers as text for a terminal.
//!
//! Agents wrote much of it. So every value goes through `text::printable`, and each line of a
//! multi-line value starts with `GUTTER`, so that it cannot pass for pghold's own output.

use std::fmt::Display;

use comfy_table::{Row, Table, presets};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};

use crate::api::ApiError;
use crate::api::types::undo::UndoErrorDetails;
use crate::approval::view::{ApprovalView, Time};
use crate::text::printable;

/// The characters of SQL that fit in a table's row.
const SQL_WIDTH: usize = 60;
/// Starts each line of SQL, and of sampled rows.
pub const GUTTER: &str = "  | ";

/// The API's message, and the next step at a command line.
pub fn error(error: &ApiError) -> String {
    let UndoErrorDetails { conflicts, force_helps } = error.details().unwrap_or_default();
    let mut out = one_line(&error.message);
    for conflict in conflicts {
        out += &format!("\n  {}: {}", one_line(conflict.table), one_line(conflict.message));
    }
    out + match error.error.as_str() {
        "unauthorized" => "\nSet PGHOLD_TOKEN, or give the --data-dir that `pghold serve` uses.",
        "forbidden" => "\nChoose the token with --token or PGHOLD_TOKEN.",
        "not_found" => {
            "\n`pghold pending` lists the requests that wait; `pghold audit --json` has the rest."
        }
        "already_decided" | "not_denied" => "\n`pghold show` says what became of it.",
        "edited" => "\n`pghold show` has the edit, and the command that agrees to it.",
        "already_approved" => "\nAnother operator must approve it, with a token of their own.",
        "reason_required" => "\nGive one with --reason.",
        "conflicts" | "cannot_undo" if force_helps => {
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

/// Escapes whatever could break the line or act on a terminal.
pub fn one_line(text: impl Display) -> String {
    printable(&text.to_string()).replace('\t', "\\t")
}

pub fn or_blank(value: Option<impl Display>) -> String {
    value.map(one_line).unwrap_or_default()
}

/// A variant of an enum, spelled as the API spells it.
pub fn json_name(variant: impl Serialize) -> String {
    or_blank(json!(variant).as_str())
}

/// The start of a statement, with its spacing squeezed.
pub fn summary(sql: &str) -> String {
    let words: Vec<_> = sql.split_ascii_whitespace().collect();
    cut(one_line(words.join(" ")), SQL_WIDTH)
}

pub fn cut(line: String, width: usize) -> String {
    match line.char_indices().nth(width) {
        Some((end, _)) => format!("{}...", &line[..end]),
        None => line,
    }
}

pub fn headline(approval: &ApprovalView) -> String {
    headline_of(&approval.code, &approval.agent_id, approval.effective_sql())
}

pub fn headline_of(code: &str, agent: &str, sql: &str) -> String {
    format!("{} ({}): {}", one_line(code), one_line(agent), summary(sql))
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Joins the parts that are not empty, with a blank line between them.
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
pub fn around(before: &str, value: Option<impl Display>, after: &str) -> String {
    value.map(|value| format!("{before}{}{after}", one_line(value))).unwrap_or_default()
}

pub fn utc(Time(time): Time) -> String {
    time.strftime("%F %T").to_string()
}

pub fn time_left(Time(end): Time) -> String {
    format!("in {}", span(Timestamp::now().duration_until(end).as_secs()))
}

pub fn span(seconds: i64) -> String {
    match seconds.max(0) {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m {}s", s / 60, s % 60),
        s @ ..86400 => format!("{}h {}m", s / 3600, s % 3600 / 60),
        s => format!("{}d {}h", s / 86400, s % 86400 / 3600),
    }
}
