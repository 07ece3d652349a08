//! The API's answers about undo and snapshots, as text for a terminal. See `render`.

use indicatif::HumanBytes;

use super::render::{
    count, cut, fields, headline_of, one_line, or_blank, paragraphs, span, summary, table,
    time_left, utc,
};
use crate::api::types::snapshots::{
    Copied, Copies, Held, OneSnapshot, SnapshotPage, SnapshotView, Verified,
};
use crate::api::types::undo::{
    DatabaseOutcome, Executed, Report, RewindAnswer, RewoundDatabase, UndoAnswer, Undoing,
};

/// The characters of table names that fit in a row of the list.
const TABLES_WIDTH: usize = 40;

pub fn undone(answer: &UndoAnswer) -> String {
    let report = &answer.report;
    let lead = match report.statements.as_slice() {
        [only] if answer.not_covered.is_empty() => {
            format!("{} {}\n\n{}", verb(report), headline(only), changes(only))
        }
        all => format!(
            "{} the whole transaction of {}: {}, newest first.\n\n{}",
            verb(report),
            one_line(&answer.approval.code),
            count(all.len(), "statement"),
            statements(all)
        ),
    };
    paragraphs([
        lead,
        not_covered(&answer.not_covered),
        notes(&report.notes, &report.warnings),
        how_to_revert(report),
    ])
}

pub fn rewound(answer: &RewindAnswer) -> String {
    let (agent, since) = (one_line(&answer.agent_id), utc(answer.since));
    let database = |part: &RewoundDatabase| {
        let name = one_line(&part.database);
        let report = match &part.outcome {
            DatabaseOutcome::Undone(report) => report,
            DatabaseOutcome::Failed(error) => {
                return format!("Could not rewind {name}: {}", one_line(&error.message));
            }
        };
        let all = &report.statements;
        let lead = format!(
            "{} {} by {agent} in {name} since {since} UTC, newest first.",
            verb(report),
            count(all.len(), "statement")
        );
        paragraphs([
            lead,
            statements(all),
            notes(&report.notes, &report.warnings),
            how_to_revert(report),
        ])
    };
    let done = match answer.databases.as_slice() {
        [] => format!("There is nothing to undo for {agent} since {since} UTC."),
        databases => paragraphs(databases.iter().map(database)),
    };
    paragraphs([done, not_covered(&answer.not_covered), notes(&answer.notes, &[])])
}

fn verb(report: &Report) -> &'static str {
    if report.status == "dry_run" { "Nothing was changed. Would undo" } else { "Undid" }
}

fn headline(statement: &Executed) -> String {
    headline_of(&statement.code, &statement.agent_id, &statement.sql)
}

fn statements(all: &[Executed]) -> String {
    paragraphs(all.iter().map(|statement| {
        let indented = changes(statement).replace('\n', "\n  ").replace("\n  \n", "\n\n");
        format!("{}\n  {indented}", headline(statement))
    }))
}

/// Tables with their rows, and then the objects that have none.
fn changes(statement: &Executed) -> String {
    let (tables, others): (Vec<_>, Vec<_>) =
        statement.changes.iter().flatten().partition(|change| change.rows.is_some());
    let grid =
        |header: [&str; 3], changes: &[&Undoing], row: fn(&Undoing) -> [String; 3]| match changes {
            [] => String::new(),
            _ => table(header, changes.iter().copied().map(row)),
        };
    let text = paragraphs([
        grid(["TABLE", "ACTION", "ROWS"], &tables, |change| {
            [one_line(&change.name), one_line(&change.action), or_blank(change.rows)]
        }),
        grid(["OBJECT", "NAME", "ACTION"], &others, |change| {
            [&change.kind, &change.name, &change.action].map(one_line)
        }),
    ]);
    if text.is_empty() { "No row or object to put back.".into() } else { text }
}

fn not_covered(statements: &[Executed]) -> String {
    let row = |left: &Executed| {
        [
            one_line(&left.code),
            left.executed_at.map(utc).unwrap_or_default(),
            or_blank(left.reason.as_ref()),
            summary(&left.sql),
        ]
    };
    match statements {
        [] => String::new(),
        all => format!(
            "Not undone:\n{}",
            table(["CODE", "RAN (UTC)", "WHY", "SQL"], all.iter().map(row))
        ),
    }
}

fn notes(notes: &[String], warnings: &[String]) -> String {
    let line = |note| {
        let lead = if warnings.contains(note) { "Warning:" } else { "-" };
        format!("{lead} {}\n", one_line(note))
    };
    notes.iter().map(line).collect()
}

fn how_to_revert(report: &Report) -> String {
    match or_blank(report.undo_id.as_ref()) {
        id if id.is_empty() => id,
        id => format!("What this overwrote is saved. To take this undo back:\n  pghold undo {id}"),
    }
}

pub fn restored(answer: &Copies) -> String {
    let (snapshot, copies) = (&answer.snapshot, answer.copies.as_slice());
    let lead = format!(
        "Copied {} into {}, as of {} UTC. Only the owner has rights on a copy.",
        one_line(&snapshot.id),
        one_line(&snapshot.database),
        utc(snapshot.taken_at)
    );
    let row = |c: &Copied| {
        [one_line(&c.table), or_blank(c.copy.as_ref()), c.rows.to_string(), holds(c.partial).into()]
    };
    paragraphs([
        lead,
        table(["TABLE", "COPY", "ROWS", "HOLDS"], copies.iter().map(row)),
        remarks(copies),
    ])
}

pub fn verified(answer: &Verified) -> String {
    let snapshot = &answer.snapshot;
    let lead = format!(
        "{} is whole: every checksum matches ({}).",
        one_line(&snapshot.id),
        size(snapshot)
    );
    match answer.trial.as_deref() {
        None => lead,
        Some([]) => format!("{lead}\nIt holds no rows for a trial to load."),
        Some(loaded) => paragraphs([
            format!("{lead}\nA trial loaded all its rows, and was rolled back."),
            table(
                ["TABLE", "ROWS"],
                loaded.iter().map(|t| [one_line(&t.table), t.rows.to_string()]),
            ),
            remarks(loaded),
        ]),
    }
}

fn remarks(copies: &[Copied]) -> String {
    let of = |copy: &Copied| -> String {
        let line = |note| format!("- {}: {}\n", one_line(&copy.table), one_line(note));
        copy.notes.iter().map(line).collect()
    };
    copies.iter().map(of).collect()
}

pub fn snapshots(answer: &SnapshotPage) -> String {
    let all = &answer.snapshots;
    if all.is_empty() {
        return "There are no snapshots.".into();
    }
    let rows = all.iter().map(|snapshot| {
        let names: Vec<_> = snapshot.tables.iter().map(|t| one_line(&t.name)).collect();
        let (age, tables) = (age(snapshot), cut(names.join(", "), TABLES_WIDTH));
        [
            one_line(&snapshot.code),
            state(snapshot),
            size(snapshot),
            age,
            expiry(snapshot),
            one_line(&snapshot.agent_id),
            one_line(&snapshot.operation),
            tables,
        ]
    });
    let header = ["CODE", "STATE", "SIZE", "AGE", "EXPIRES", "AGENT", "OPERATION", "TABLES"];
    let mut out = table(header, rows);
    if answer.limit as usize == all.len() {
        let next = u64::from(answer.page) + 1;
        out += &format!("\n\nFor older snapshots add --page {next}.");
    }
    out
}

pub fn snapshot(answer: &OneSnapshot) -> String {
    let snapshot = &answer.snapshot;
    let facts = [
        ("Snapshot", one_line(&snapshot.id)),
        ("Request", format!("{} ({})", one_line(&snapshot.code), one_line(&snapshot.operation))),
        ("Agent", one_line(&snapshot.agent_id)),
        ("Database", one_line(&snapshot.database)),
        ("State", state(snapshot)),
        ("Problem", or_blank(snapshot.problem.as_ref())),
        ("Size", size(snapshot)),
        ("Taken", format!("{} UTC ({} ago)", utc(snapshot.taken_at), age(snapshot))),
        ("Expires", expiry(snapshot)),
    ];
    let row =
        |held: &Held| [one_line(&held.name), held.rows.to_string(), holds(held.partial).into()];
    let tables = match snapshot.tables.as_slice() {
        [] => String::new(),
        tables => table(["TABLE", "ROWS", "HOLDS"], tables.iter().map(row)),
    };
    paragraphs([fields(facts), tables])
}

fn holds(partial: bool) -> &'static str {
    if partial { "only the changed rows" } else { "the whole table" }
}

fn state(snapshot: &SnapshotView) -> String {
    one_line(&snapshot.state).replace('_', " ")
}

fn size(snapshot: &SnapshotView) -> String {
    snapshot.bytes.map(|bytes| HumanBytes(bytes).to_string()).unwrap_or_default()
}

fn age(snapshot: &SnapshotView) -> String {
    span(snapshot.age_seconds)
}

fn expiry(snapshot: &SnapshotView) -> String {
    snapshot.expires_at.map_or("never".into(), time_left)
}
