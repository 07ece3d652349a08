//! Parses the risk levels, operations, tables and columns named in a policy file.

use super::document::Node;
use crate::risk::{Operation, RiskLevel};
use crate::sql::ObjectName;
use crate::text::printable;

/// In a rule, stands for any name.
pub const ANY: &str = "*";

pub fn level(node: &Node) -> Result<RiskLevel, String> {
    node.choice("risk level", &RiskLevel::ALL.map(|level| (level.name(), level)))
}

pub fn operation(node: &Node) -> Result<Operation, String> {
    node.choice("operation", &Operation::ALL.iter().map(|&o| (o.name(), o)).collect::<Vec<_>>())
}

/// `table` or `schema.table`, either of which may be `*`.
pub fn table_patterns(node: &Node) -> Result<Vec<ObjectName>, String> {
    let spelled = spellings(node, 1..=2, "table or schema.table")?;
    Ok(spelled.into_iter().map(table).collect())
}

pub fn tables(node: &Node) -> Result<Vec<ObjectName>, String> {
    no_wildcard(node)?;
    table_patterns(node)
}

/// `{"users": ["email"]}` or `["users.email"]`.
pub fn columns(node: &Node) -> Result<Vec<(ObjectName, String)>, String> {
    let mut found = Vec::new();
    if node.is_table() {
        for (key, columns) in node.entries()? {
            let tables = tables(key)?;
            for column in columns.items() {
                no_wildcard(column)?;
                for name in spellings(column, 1..=1, "a column")?.into_iter().flatten() {
                    found.extend(tables.iter().map(|table| (table.clone(), name.clone())));
                }
            }
        }
    } else {
        for item in node.items() {
            no_wildcard(item)?;
            for mut parts in spellings(item, 2..=3, "table.column or schema.table.column")? {
                let column = parts.pop().unwrap_or_default();
                found.push((table(parts), column));
            }
        }
    }
    Ok(found)
}

fn no_wildcard(node: &Node) -> Result<(), String> {
    match node.text()?.split('.').any(|part| part.trim() == ANY) {
        true => Err(node.error("* works only in rules; give each name")),
        false => Ok(()),
    }
}

fn table(mut parts: Vec<String>) -> ObjectName {
    let name = parts.pop().unwrap_or_default();
    ObjectName { schema: parts.pop().filter(|schema| schema != ANY), name }
}

/// The names that a dotted name could mean. SQL folds an unquoted `User` to `user`, but most people
/// mean the table that their ORM created as `"User"`. Both are returned, so that neither is left
/// unprotected.
fn spellings(
    node: &Node,
    count: std::ops::RangeInclusive<usize>,
    form: &str,
) -> Result<Vec<Vec<String>>, String> {
    let text = node.text()?;
    // Such a name looks right but matches nothing, because Postgres compares bytes.
    let loose_accent = text.contains(|c| ('\u{300}'..='\u{36F}').contains(&c));
    if !text.contains('"') && (loose_accent || printable(text) != text) {
        return Err(node.error(
            "has an invisible character or an accent apart from its letter; retype it, or quote it",
        ));
    }
    let parts = split(text).filter(|parts| count.contains(&parts.len()));
    let parts = parts.ok_or_else(|| {
        node.error(format!("expected {form}, with double quotes round a name that SQL would quote"))
    })?;
    let mut spellings = vec![Vec::new()];
    for (part, quoted) in parts {
        let folded = Some(part.to_ascii_lowercase()).filter(|folded| !quoted && *folded != part);
        let extend = |name: String| {
            spellings.iter().map(move |start| [&start[..], std::slice::from_ref(&name)].concat())
        };
        spellings = std::iter::once(part).chain(folded).flat_map(extend).collect();
    }
    Ok(spellings)
}

/// The parts of a dotted name, and whether each was quoted.
fn split(mut text: &str) -> Option<Vec<(String, bool)>> {
    let mut parts = Vec::new();
    loop {
        text = text.trim_start();
        let mut part = String::new();
        let quoted = text.starts_with('"');
        while let Some(inside) = text.strip_prefix('"') {
            let piece;
            (piece, text) = inside.split_once('"')?;
            part.push_str(piece);
            part.extend(text.starts_with('"').then_some('"'));
        }
        if !quoted {
            let plain = |c: char| {
                c.is_alphanumeric() || "_$-".contains(c) || !c.is_ascii() && !c.is_whitespace()
            };
            let end = text.find(|c| !plain(c)).unwrap_or(text.len());
            let name;
            (name, text) = text.split_at(if text.starts_with(ANY) { ANY.len() } else { end });
            part.push_str(name);
        }
        parts.push((Some(part).filter(|part| !part.is_empty())?, quoted));
        match text.trim_start() {
            "" => return Some(parts),
            rest => text = rest.strip_prefix('.')?,
        }
    }
}
