//! Whether a statement copies every row of its table into new storage.
//!
//! A test holds these rules against `pg_class.relfilenode`.

use serde::Deserialize;
use tokio_postgres::types::Type;

use super::bounded::Bounded;
use super::locks::eat_altered;
use crate::sql::{Kind, Statement, Tokens};
use crate::upstream::{SessionError, from_json};

const SERIALS: [&str; 6] = ["serial", "bigserial", "smallserial", "serial2", "serial4", "serial8"];
/// The words that end a column's type.
const AFTER_TYPE: &str = "using collate default not null check unique primary references \
    generated constraint storage compression";

#[derive(Deserialize)]
struct Column {
    /// The types, with a domain's base for the domain.
    new: u32,
    old: Option<u32>,
    old_spelling: Option<String>,
    /// The new type is a domain with a constraint.
    constrained: bool,
    unchanged: Option<bool>,
    coercible: bool,
    time_zone: String,
    volatile: bool,
}

/// `None` if pghold cannot tell.
pub async fn rewrites(
    bounded: &mut Bounded<'_>,
    statement: &Statement,
    table: u32,
) -> Result<Option<bool>, SessionError> {
    let mut rest = statement.tokens().skip(1);
    match statement.tokens().bare(0) {
        "vacuum" | "cluster" | "repack" => return Ok(Some(true)),
        "refresh" => return Ok(Some(rest.find("concurrently").is_none())),
        "alter" if eat_altered(&mut rest).is_some() => {}
        // The command is in a body or a prepared statement.
        "do" | "call" | "select" | "with" | "execute" => return Ok(None),
        _ => return Ok(Some(false)),
    }
    let mut verdict = Some(false);
    for action in rest.split(",").collect::<Vec<_>>() {
        match by_action(bounded, action, table).await? {
            Some(true) => return Ok(Some(true)),
            Some(false) => {}
            None => verdict = None,
        }
    }
    Ok(verdict)
}

async fn by_action(
    bounded: &mut Bounded<'_>,
    mut action: Tokens<'_>,
    table: u32,
) -> Result<Option<bool>, SessionError> {
    let moves = ["set logged", "set unlogged", "set tablespace", "set access method"];
    let constraints = ["constraint", "check", "unique", "primary", "foreign", "exclude", "not"];
    if moves.iter().any(|phrase| action.has(0, phrase)) {
        Ok(Some(true))
    } else if !constraints.contains(&action.bare(1)) && action.eat("add") {
        action.eat("column");
        action.eat("if not exists");
        let (name, definition) = (action.value(0), action.skip(1));
        let stored = ["stored", "as identity"].iter().any(|word| definition.find(word).is_some());
        if stored || SERIALS.contains(&definition.value(0)) {
            return Ok(Some(true));
        }
        let default = definition.following("default").unwrap_or_default().before("check");
        let column = ask(bounded, table, name, type_of(definition), default).await?;
        Ok(column.map(|column| column.constrained || column.volatile))
    } else if action.eat("alter") {
        action.eat("column");
        let (name, mut change) = (action.value(0), action.skip(1));
        if !change.eat("type") && !change.eat("set data type") {
            return Ok(Some(change.has(0, "set expression")));
        }
        let new = type_of(change);
        let keeps_value = |using: Tokens| {
            let recast = using.is(1, "::") && using.skip(2).render() == new.render();
            using.value(0) == name && using.kind(0) != Kind::String && (using.len() == 1 || recast)
        };
        if !change.following("using").is_none_or(keeps_value) {
            return Ok(Some(true));
        }
        let column = ask(bounded, table, name, new, Tokens::default()).await?;
        Ok(column.and_then(|column| retypes(&column, new)))
    } else {
        Ok(Some(false))
    }
}

fn retypes(column: &Column, new: Tokens) -> Option<bool> {
    let is = |types: &[Type], oid: u32| types.iter().any(|known| known.oid() == oid);
    let (old, mut wanted) = (column.old?, modifiers(&new.render()));
    let had = modifiers(column.old_spelling.as_deref()?);
    if wanted.is_empty() && matches!(new.bare(0), "char" | "character" | "bit") && new.len() == 1 {
        wanted.push(1);
    }
    let stamps = [Type::TIMESTAMP, Type::TIMESTAMPTZ];
    let times = [Type::TIMESTAMP, Type::TIMESTAMPTZ, Type::TIME, Type::TIMETZ];
    let in_utc = ["UTC", "GMT"].contains(&column.time_zone.trim_start_matches("Etc/"));
    let grows = !had.is_empty() && wanted.first() >= had.first() && wanted.get(1) == had.get(1);
    Some(if column.unchanged? && wanted == had {
        false
    } else if column.constrained {
        true
    } else if is(&[Type::INTERVAL], old) && old == column.new {
        return None;
    } else if old != column.new {
        let relabels = column.coercible || in_utc && is(&stamps, old) && is(&stamps, column.new);
        !relabels || !wanted.is_empty()
    } else if is(&times, old) {
        !(wanted.first().is_none_or(|digits| *digits >= 6) || grows)
    } else {
        !(wanted.is_empty() || grows && is(&[Type::VARCHAR, Type::VARBIT, Type::NUMERIC], old))
    })
}

async fn ask(
    bounded: &mut Bounded<'_>,
    table: u32,
    name: &str,
    new_type: Tokens<'_>,
    default: Tokens<'_>,
) -> Result<Option<Column>, SessionError> {
    let calls = (0..default.len()).filter(|&at| default.is(at + 1, "("));
    let calls = serde_json::Value::from_iter(calls.map(|at| default.value(at))).to_string();
    let asked = [&table.to_string(), name, &new_type.render(), &calls];
    let rows = bounded.ask(include_str!("rewrite.sql"), &asked).await?;
    Ok(from_json(&rows.unwrap_or_default())?.pop())
}

fn type_of(definition: Tokens) -> Tokens {
    let ends = |&at: &usize| at > 0 && AFTER_TYPE.split(' ').any(|word| definition.is(at, word));
    definition.slice(0, definition.top().find(ends).unwrap_or(definition.len()))
}

/// The numbers in `numeric(10, 2)`, without a scale of zero.
fn modifiers(spelling: &str) -> Vec<u32> {
    let inside = spelling.split(['(', ')']).nth(1).unwrap_or_default();
    let mut numbers: Vec<u32> = inside.split(',').filter_map(|n| n.trim().parse().ok()).collect();
    if let [_, 0] = numbers[..] {
        numbers.pop();
    }
    numbers
}
