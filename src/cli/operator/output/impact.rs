//! What a request reaches, as text for a terminal. See `render`.

use serde_json::Value;

use super::render::{GUTTER, cut, list, table, word};

/// Of a sampled value; `--json` has more.
const CELL_WIDTH: usize = 30;

pub fn impact(impact: &Value) -> String {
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

    out += &covers(tables);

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

/// What the approval holds each write to. Statements that are alike share a line.
fn covers(tables: &[Value]) -> String {
    let several = tables.iter().any(|table| table["statement"].as_u64() > Some(1));
    let mut lines: Vec<(String, Vec<String>)> = Vec::new();
    for table in tables.iter().filter(|table| table["covers"].is_string()) {
        let [covers, name, effect] = ["covers", "name", "effect"].map(|key| word(&table[key]));
        let (line, number) =
            (format!("{covers} of {name} ({effect}"), table["statement"].to_string());
        match lines.iter_mut().find(|(known, _)| *known == line) {
            Some((_, statements)) => statements.push(number),
            None => lines.push((line, vec![number])),
        }
    }
    let line = |(line, statements): &(String, Vec<String>)| {
        let by = match &statements[..] {
            _ if !several => String::new(),
            [one] => format!(", statement {one}"),
            many => format!(", {} statements", many.len()),
        };
        format!("An approval is for {line}{by}).\n")
    };
    let lines: String = lines.iter().map(line).collect();
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}

fn sample(of: &Value) -> String {
    let cell =
        |value: &Value| if value.is_null() { "NULL".into() } else { cut(word(value), CELL_WIDTH) };
    let cells = |row: &Value| list(row).iter().map(cell).collect::<Vec<_>>();
    let rows = list(&of["sample"]["rows"]);
    let grid = table(cells(&of["sample"]["columns"]), rows.iter().map(cells));
    let grid: String = grid.lines().map(|line| format!("{GUTTER}{line}\n")).collect();
    let (name, effect) = (word(&of["name"]), word(&of["effect"]).replace('_', " "));
    format!("\nSample of {name}, before the {effect}:\n{grid}")
}

fn row_count(table: &Value) -> String {
    match table["rows"].as_u64() {
        Some(rows) if table["exact"] == true => rows.to_string(),
        Some(rows) => format!("about {rows}"),
        None if table["at_most"].is_u64() => format!("at most {}", table["at_most"]),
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
