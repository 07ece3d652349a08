//! `restore.sql`: a snapshot as a psql script, for the day when pghold is not there.
//!
//! pghold never reads it. It makes dropped objects again, and loads the rows of
//! changed tables beside them, since merging them takes judgement.

use super::manifest::{Definition, Fate, Manifest, Name, Phase, RowFile, Shape, Step};
use super::pinned::SETTINGS;
use crate::sql::{quote_ident, quote_literal};

pub fn render(manifest: &Manifest) -> String {
    let mut lines = vec![
        format!(
            "-- Snapshot {}. Run in this folder: psql DATABASE_URL -f restore.sql",
            manifest.id
        ),
        r"\set ON_ERROR_STOP on".into(),
        r"\encoding UTF8".into(),
        "BEGIN;".into(),
    ];
    lines.extend(SETTINGS.map(|setting| format!("{setting};")));
    for (index, step) in manifest.steps.iter().enumerate().rev() {
        lines.push(format!("\n-- Statement {}: {}", index + 1, step.operation));
        // Nothing here checks for later changes, so dropping is left to the reader.
        let removals = step.dropped.removals().flat_map(|(_, sql)| sql.split(['\n', '\r']));
        lines.extend(removals.map(|line| format!("-- First: {line}")));
        lines.extend(step.dropped.phases(..=Phase::Column).map(define));
        for table in step.tables.iter().filter(|table| table.fate != Fate::Made) {
            let mut shape = table.shape.clone();
            lines.push(set_role(Some(&shape.owner)));
            if table.fate != Fate::Dropped {
                shape.name = Name { name: copy_name(&shape.name.name, index + 1), ..shape.name };
                let columns = shape
                    .columns
                    .iter()
                    .map(|c| format!("{} {}", quote_ident(&c.name), c.type_name));
                let columns: Vec<_> = columns.collect();
                lines.push(format!(
                    "CREATE TABLE {} ({});",
                    shape.name.quoted(),
                    columns.join(", ")
                ));
            }
            lines.extend(table.before.as_ref().map(|file| load(step, &shape, file)));
        }
        lines.extend(step.dropped.phases(Phase::Check..).map(define));
        lines.push(set_role(None));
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
fn copy_name(table: &str, statement: usize) -> String {
    let stem: String =
        table.char_indices().take_while(|(at, _)| *at < 48).map(|(_, c)| c).collect();
    format!("{stem}_before_{statement}")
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
