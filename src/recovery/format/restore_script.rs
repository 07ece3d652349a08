//! Writes `restore.sql`, a psql script that restores a snapshot without pghold.
//!
//! pghold never reads it. It recreates dropped objects, and loads the saved rows of changed
//! tables into new tables beside them. It merges those back only with `-v merge=1`, since that
//! can overwrite later writes.

use super::manifest::{Manifest, SnapshotStep, State};
use super::name::{Name, suffixed};
use super::objects::{Definition, Phase};
use super::restore_script_merge::{Sides, merge_statement};
use super::tables::{Fate, RowFile, Table, TableLayout};
use crate::recovery::session::pinned::SETTINGS;
use crate::recovery::session::search_path;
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
        r#"SELECT coalesce(nullif(pg_catalog.current_setting('search_path'), '""'), 'pg_temp') AS usual_path \gset"#.into(),
        "SELECT pg_catalog.set_config(name, '0', true) FROM pg_catalog.pg_settings WHERE name = 'transaction_timeout';".into(),
    ];
    lines.extend(SETTINGS.map(|setting| format!("{setting};")));
    for (index, step) in manifest.steps.iter().enumerate().rev() {
        lines.push(format!("\n-- Statement {}: {}", index + 1, step.operation));
        // The script does not check for later changes, so it leaves the DROPs as comments.
        let removals = step.dropped.removals().flat_map(|(_, sql)| sql.split(['\n', '\r']));
        if step.dropped.removals().next().is_some() {
            lines.push(
                "-- Dropping a table loses all that was written to it since. Copy it first.".into(),
            );
        }
        lines.extend(removals.map(|line| format!("-- First: {line}")));
        lines.extend(step.dropped.phases(..=Phase::Column).map(|d| define(step, d)));
        let names: Vec<_> = step.tables.iter().map(|table| table.layout.name.clone()).collect();
        let copies =
            ["before", "after"].map(|side| suffixed(&names, &format!("_{side}_{}", index + 1)));
        let mut changed = Vec::new();
        for Table { layout, fate, before, after, partial, .. } in &step.tables {
            lines.push(set_role(Some(&layout.owner)));
            lines.push(path_for_functions(step, Some(&layout.name), &[]));
            let mut beside = |side: usize, rows: &Option<RowFile>| {
                let name = copies[side][&layout.name].clone();
                let copy = TableLayout { name, ..layout.clone() };
                lines.extend(partial.then(|| "-- Only the rows that changed:".into()));
                lines.push(create(&copy));
                lines.extend(rows.as_ref().map(|file| load(step, &copy, file)));
                copy.name.quoted()
            };
            match fate {
                Fate::Changed if manifest.state == State::Recorded => {
                    let (before, after) = (beside(0, before), beside(1, after));
                    changed.push(Sides { table: layout, before, after });
                }
                Fate::Changed | Fate::Kept => drop(beside(0, before)),
                Fate::Dropped => lines.extend(before.as_ref().map(|file| load(step, layout, file))),
                Fate::Made => {}
            }
        }
        lines.extend(step.dropped.phases(Phase::Check..Phase::Rejoin).map(|d| define(step, d)));
        let checks = step.dropped.definitions.iter().filter(|check| check.table.is_some());
        lines.extend(checks.filter_map(|check| validation(step, check)));
        lines.extend(step.dropped.phases(Phase::Rejoin..).map(|d| define(step, d)));
        lines.extend([set_role(None), format!("{};", SETTINGS[0])]);
        if !changed.is_empty() {
            // The tables' triggers fire, and expect the usual search_path.
            lines.extend([r"\if :{?merge}", "SET LOCAL search_path TO DEFAULT;"].map(String::from));
            lines.extend([
                merge_statement(&changed),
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

fn create(table: &TableLayout) -> String {
    let columns = table.columns.iter().map(|c| format!("{} {}", quote_ident(&c.name), c.type_name));
    format!("CREATE TABLE {} ({});", table.name.quoted(), columns.collect::<Vec<_>>().join(", "))
}

fn define(step: &SnapshotStep, definition: &Definition) -> String {
    let Definition { phase, relation, sql, table, operator_schemas, .. } = definition;
    let broken = step.constraints.as_ref().and_then(|known| known.foreign_keys.get(relation))
        == Some(&false);
    let reads_tables = (Phase::PartitionForeignKey..=Phase::ForeignKey).contains(phase)
        || matches!(phase, Phase::Partition | Phase::Refresh);
    let path = match reads_tables || definition.runs_functions() {
        true => path_for_functions(step, table.as_ref(), operator_schemas),
        false => search_path::set(operator_schemas) + ";",
    };
    let statement = match phase {
        _ if definition.validate.is_some() => format!("{sql} NOT VALID;"),
        Phase::PartitionForeignKey | Phase::ForeignKey if broken => format!("{sql} NOT VALID;"),
        Phase::Refresh => may_fail(&definition.bare_refresh()),
        _ => format!("{sql};"),
    };
    // Postgres cannot validate a domain once a column holds it inside an array or row.
    let at_once = validation(step, definition).filter(|_| table.is_none());
    let at_once: String = at_once.iter().map(|lines| format!("\n{lines}")).collect();
    format!("{} {path}\n{statement}{at_once}", set_role(definition.role.as_deref()))
}

fn validation(step: &SnapshotStep, check: &Definition) -> Option<String> {
    let statement = may_fail(check.validate.as_ref()?);
    let path = path_for_functions(step, check.table.as_ref(), &[]);
    Some(format!("{} {path}\n{statement}", set_role(check.role.as_deref())))
}

/// Sets the search path to the table's schema, the agent's path, and the path of whoever runs
/// the script.
fn path_for_functions(step: &SnapshotStep, table: Option<&Name>, operators: &[String]) -> String {
    let home: String = table.iter().map(|table| quote_ident(&table.schema) + ", ").collect();
    let others = step.search_path.iter().chain(operators);
    let others: String = others.map(|schema| quote_ident(schema) + ", ").collect();
    format!("SET LOCAL search_path = pg_catalog, {home}{others}:usual_path, pg_temp;")
}

/// Wraps a statement so that psql prints its error and continues. Row security is on for it, so
/// that the owner's functions see the rows they usually do.
fn may_fail(statement: &str) -> String {
    format!(
        "SET LOCAL row_security = on;\n\\set ON_ERROR_STOP off\n\\set ON_ERROR_ROLLBACK on\n{statement};\n\
         \\set ON_ERROR_ROLLBACK off\n\\set ON_ERROR_STOP on\nSET LOCAL row_security = off;"
    )
}

fn set_role(role: Option<&str>) -> String {
    format!("SET LOCAL ROLE {};", role.map_or("NONE".into(), quote_ident))
}

fn load(step: &SnapshotStep, table: &TableLayout, rows: &RowFile) -> String {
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
