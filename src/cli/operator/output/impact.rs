//! A request's impact on tables and rows, as text for a terminal. See `render`.

use super::render::{GUTTER, around, cut, json_name, one_line, table};
use crate::approval::view::{ImpactView, TableView};
use crate::catalog::Sample;
use crate::risk::{Effect, Via};

/// The characters shown of a sampled value; `--json` has more.
const CELL_WIDTH: usize = 30;

pub fn impact(impact: &ImpactView) -> String {
    let mut out = String::new();
    let tables = impact.tables.as_slice();
    if !tables.is_empty() {
        let rows = tables.iter().map(|t| {
            let via = if t.via == Some(Via::Named) { String::new() } else { json_name(t.via) };
            let via = via.replace('_', " ");
            [one_line(&t.name), effect(t), row_count(t), percent(t), via, json_name(t.lock)]
        });
        let header = ["TABLE", "EFFECT", "ROWS", "OF TABLE", "THROUGH", "LOCK"];
        out += &format!("\n{}\n", table(header, rows));
    }
    let having = |test: &dyn Fn(&TableView) -> bool| {
        let own = tables.iter().filter(|t| t.via != Some(Via::Child) && test(t));
        let mut names: Vec<String> = own.map(|t| one_line(&t.name)).collect();
        names.dedup();
        names.join(", ")
    };
    let warnings = [
        (
            "Blocks reads and writes of",
            having(&|t| t.lock_blocks.as_deref() == Some("reads and writes")),
        ),
        ("Blocks writes to", having(&|t| t.lock_blocks.as_deref() == Some("writes"))),
        ("Rewrites", having(&|t| t.rewrite == Some(true))),
        ("May rewrite", having(&|t| t.rewrite.is_none() && t.via.is_some())),
    ];
    let mut lines: Vec<String> = (warnings.iter().filter(|(_, names)| !names.is_empty()))
        .map(|(lead, names)| format!("! {lead} {names}"))
        .collect();
    if !impact.complete {
        lines.push("! May change more than is listed".into());
    }
    if !lines.is_empty() {
        out += &format!("\n{}\n", lines.join("\n"));
    }

    out += &covers(tables);

    let dependents = impact.dependents.as_slice();
    if !dependents.is_empty() {
        let rows = dependents.iter().map(|object| [one_line(&object.kind), one_line(&object.name)]);
        out += &format!("\n{}\n", table(["ALSO DROPPED", "NAME"], rows));
    }
    let unlisted = impact.dependent_count;
    if let more @ 1.. = unlisted.saturating_sub(dependents.len() as u64) {
        out += &format!("and {more} more\n");
    }
    out + &tables.iter().filter_map(sample).collect::<String>()
}

/// Which rows, or how many, the approval lets each write change. Like statements share a line.
fn covers(tables: &[TableView]) -> String {
    let several = tables.iter().any(|table| table.statement > Some(1));
    let mut lines: Vec<(String, Vec<String>)> = Vec::new();
    for table in tables.iter().filter(|table| table.covers.is_some()) {
        let [covers, name, effect] =
            [json_name(&table.covers), one_line(&table.name), json_name(table.effect)];
        let (line, number) =
            (format!("{covers} of {name} ({effect}"), table.statement.unwrap_or(1).to_string());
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

fn sample(of: &TableView) -> Option<String> {
    let Sample { columns, rows } = of.sample.as_ref()?;
    let cell = |text: &String| cut(one_line(text), CELL_WIDTH);
    let cells = |row: &Vec<Option<String>>| -> Vec<_> {
        row.iter().map(|value| value.as_ref().map_or("NULL".into(), cell)).collect()
    };
    let grid = table(columns.iter().map(cell).collect::<Vec<_>>(), rows.iter().map(cells));
    let grid: String = grid.lines().map(|line| format!("{GUTTER}{line}\n")).collect();
    let (name, effect) = (one_line(&of.name), json_name(of.effect).replace('_', " "));
    Some(format!("\nSample of {name}, before the {effect}:\n{grid}"))
}

fn row_count(table: &TableView) -> String {
    match table.rows {
        Some(rows) if table.exact => rows.to_string(),
        Some(rows) => format!("about {rows}"),
        None if table.at_most.is_some() => around("at most ", table.at_most, ""),
        None if matches!(table.effect, Effect::Alter | Effect::Create) => String::new(),
        None if table.via == Some(Via::Child) => "with its parent".into(),
        None => "unknown".into(),
    }
}

fn effect(table: &TableView) -> String {
    let columns: Vec<String> = table.columns.iter().map(one_line).collect();
    let effect = json_name(table.effect);
    match columns.join(", ") {
        columns if columns.is_empty() || effect == "insert" => effect,
        columns => format!("{effect} ({})", cut(columns, CELL_WIDTH)),
    }
}

/// Rounds so that 100% means every row, and 0% means none.
fn percent(table: &TableView) -> String {
    match table.percent {
        None => String::new(),
        Some(percent) if percent < 1. && table.rows != Some(0) => "<1%".into(),
        Some(percent) => format!("{}%", percent.floor()),
    }
}
