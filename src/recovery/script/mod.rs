//! `restore.sql`: a snapshot as a psql script, for the day when pghold is not there.
//!
//! pghold never reads it. It makes dropped objects again, and loads the rows of
//! changed tables beside them. Merging those takes judgement, so it must be asked for.

mod merge;

use self::merge::Sides;
use super::manifest::{
    Definition, Fate, Manifest, Name, Phase, RowFile, Shape, State, Step, Table,
};
use super::pinned::SETTINGS;
use crate::sql::{quote_ident, quote_literal};

pub fn render(manifest: &Manifest) -> String {
    let mut lines = vec![
        format!(
            "-- Snapshot {}. Run in this folder: psql DATABASE_URL -f restore.sql",
            manifest.id
        ),
        "-- With -v merge=1 it also puts changed rows back into their tables.".into(),
        r"\set ON_ERROR_STOP on".into(),
        r"\encoding UTF8".into(),
        "BEGIN;".into(),
    ];
    lines.extend(SETTINGS.map(|setting| format!("{setting};")));
    for (index, step) in manifest.steps.iter().enumerate().rev() {
        lines.push(format!("\n-- Statement {}: {}", index + 1, step.operation));
        // Nothing here checks for later changes, so dropping is left to the reader.
        let removals = step.dropped.removals().flat_map(|(_, sql)| sql.split(['\n', '\r']));
        if step.dropped.removals().next().is_some() {
            lines.push(
                "-- Dropping a table loses all that was written to it since. Copy it first.".into(),
            );
        }
        lines.extend(removals.map(|line| format!("-- First: {line}")));
        lines.extend(step.dropped.phases(..=Phase::Column).map(define));
        let mut changed = Vec::new();
        for Table { shape, fate, before, after, partial, .. } in &step.tables {
            lines.push(set_role(Some(&shape.owner)));
            let mut beside = |side, rows: &Option<RowFile>| {
                let name = copy_name(&shape.name, side, index + 1);
                let copy = Shape { name, ..shape.clone() };
                lines.extend(partial.then(|| "-- Only the rows that changed:".into()));
                lines.push(create(&copy));
                lines.extend(rows.as_ref().map(|file| load(step, &copy, file)));
                copy.name.quoted()
            };
            match fate {
                Fate::Changed if manifest.state == State::Recorded => {
                    let (before, after) = (beside("before", before), beside("after", after));
                    changed.push(Sides { table: shape, before, after });
                }
                Fate::Changed | Fate::Kept => drop(beside("before", before)),
                Fate::Dropped => lines.extend(before.as_ref().map(|file| load(step, shape, file))),
                Fate::Made => {}
            }
        }
        lines.extend(step.dropped.phases(Phase::Check..).map(define));
        lines.push(set_role(None));
        if !changed.is_empty() {
            // The tables' triggers fire, and expect the usual search_path.
            lines.extend([r"\if :{?merge}", "SET LOCAL search_path TO DEFAULT;"].map(String::from));
            lines.extend([
                merge::statement(&changed),
                format!("{};", SETTINGS[0]),
                r"\endif".into(),
            ]);
        }
        for sequence in
            step.sequences.iter().filter(|s| step.dropped.created.iter().any(|r| r.name == s.name))
        {
            let name = quote_literal(&sequence.name.quoted());
            lines.push(format!(
                "SELECT setval({name}, {}, {});",
                sequence.last_value, sequence.is_called
            ));
        }
    }
    lines.push("COMMIT;\n".into());
    lines.join("\n")
}

/// Postgres cuts a name at 63 bytes, and the suffix must survive.
fn copy_name(table: &Name, side: &str, statement: usize) -> Name {
    let stem: String =
        table.name.char_indices().take_while(|(at, _)| *at < 48).map(|(_, c)| c).collect();
    Name { schema: table.schema.clone(), name: format!("{stem}_{side}_{statement}") }
}

fn create(table: &Shape) -> String {
    let columns = table.columns.iter().map(|c| format!("{} {}", quote_ident(&c.name), c.type_name));
    format!("CREATE TABLE {} ({});", table.name.quoted(), columns.collect::<Vec<_>>().join(", "))
}

fn define(definition: &Definition) -> String {
    format!("{} {};", set_role(definition.role.as_deref()), definition.sql)
}

fn set_role(role: Option<&str>) -> String {
    format!("SET LOCAL ROLE {};", role.map_or("NONE".into(), quote_ident))
}

fn load(step: &Step, table: &Shape, rows: &RowFile) -> String {
    let target = table.target();
    // A line break in a name would end the psql command and begin another.
    if target.contains(char::is_control) {
        return format!(
            r"\warn Load {} by hand: psql cannot spell the names in its table.",
            rows.file
        );
    }
    format!(r"\copy {target} FROM PROGRAM 'zstd -dc {}' (ENCODING '{}')", rows.file, step.encoding)
}
