//! The parsed values of a document, and typed readers for them.

use std::path::Path;
use std::rc::Rc;

use serde::Deserialize;
use serde_json::value::RawValue;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::mistakes;
use crate::text::{self, printable};

/// No valid setting is nested this deeply.
const MAX_DEPTH: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Public,
    Secret,
}

struct Source {
    file: String,
    text: String,
    content: Content,
}

pub struct Node {
    source: Rc<Source>,
    /// `rules[2].action`
    path: String,
    offset: usize,
    value: Value,
}

enum Value {
    Null,
    Bool(bool),
    Number(f64),
    Text(String),
    List(Vec<Node>),
    /// Key and value pairs, including duplicates. Each key is `Text`.
    Table(Vec<(Node, Node)>),
}

/// Decides by the file's extension or, failing that, by how the text starts.
pub fn is_toml(file: &str, text: &str) -> bool {
    match Path::new(file).extension().map(|e| e.to_ascii_lowercase()) {
        Some(extension) if extension == "toml" => true,
        Some(extension) if extension == "json" => false,
        _ => !text.trim_start().starts_with('{') && !mistakes::starts_comment(text.trim_start()),
    }
}

impl Node {
    pub fn parse(file: &str, text: &str, content: Content) -> Result<Self, String> {
        // An editor that is saving leaves the file empty for a moment.
        if text.trim().is_empty() {
            return Err(format!("{file}: the file is empty"));
        }
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let source = Rc::new(Source { file: file.to_owned(), text, content });
        let root =
            Self { source: source.clone(), path: String::new(), offset: 0, value: Value::Null };
        if is_toml(file, &source.text) {
            let table = DeTable::parse(&source.text).map_err(|error| {
                let at = root.child(String::new(), error.span().map_or(0, |span| span.start));
                let cause = error.message();
                match mistakes::in_toml(&source.text, at.offset) {
                    Some(mistake) => at.error(format!("invalid TOML: {mistake} ({cause})")),
                    None => at.error(format!("invalid TOML: {cause}")),
                }
            })?;
            Ok(root.with_toml(&DeValue::Table(table.into_inner())))
        } else {
            let raw = serde_json::from_str(&source.text).map_err(|e| root.invalid_json(&e))?;
            root.with_json(raw, 0)
        }
    }

    fn child(&self, path: String, offset: usize) -> Self {
        Self { source: self.source.clone(), path, offset, value: Value::Null }
    }

    fn item(&self, index: usize, offset: usize) -> Self {
        self.child(format!("{}[{index}]", self.path), offset)
    }

    fn entry(&self, key: &str, key_offset: usize, offset: usize) -> (Self, Self) {
        let name =
            Self { value: Value::Text(key.into()), ..self.child(self.path.clone(), key_offset) };
        let dot = if self.path.is_empty() { "" } else { "." };
        (name, self.child(format!("{}{dot}{}", self.path, printable(key)), offset))
    }

    fn with_toml(mut self, value: &DeValue<'_>) -> Self {
        let start = |value: &Spanned<DeValue<'_>>| value.span().start;
        self.value = match value {
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Datetime(time) => Value::Text(time.to_string()),
            DeValue::Boolean(value) => Value::Bool(*value),
            DeValue::Float(number) => Value::Number(number.as_str().parse().unwrap_or(f64::NAN)),
            DeValue::Integer(number) => Value::Number(
                i64::from_str_radix(number.as_str(), number.radix()).map_or(f64::NAN, |n| n as f64),
            ),
            DeValue::Array(items) => Value::List(
                (items.iter().enumerate())
                    .map(|(index, item)| self.item(index, start(item)).with_toml(item.get_ref()))
                    .collect(),
            ),
            DeValue::Table(table) => Value::Table(
                (table.iter())
                    .map(|(key, value)| {
                        let (key, node) = self.entry(key.get_ref(), key.span().start, start(value));
                        (key, node.with_toml(value.get_ref()))
                    })
                    .collect(),
            ),
        };
        self
    }

    /// `raw` is a slice of the source text, so its address gives its offset.
    fn with_json(mut self, raw: &RawValue, depth: usize) -> Result<Self, String> {
        let start = |raw: &RawValue| raw.get().as_ptr().addr() - self.source.text.as_ptr().addr();
        let here = self.child(String::new(), self.offset);
        let invalid = |error| here.error(format!("invalid JSON: {}", json_cause(&error)));
        let json = raw.get();
        self.value = match json.as_bytes().first() {
            _ if depth > MAX_DEPTH => return Err(here.error("the values are nested too deeply")),
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_str(json).map_err(invalid)?;
                let node = |(index, item)| self.item(index, start(item)).with_json(item, depth + 1);
                Value::List(items.into_iter().enumerate().map(node).collect::<Result<_, _>>()?)
            }
            Some(b'{') => {
                let mut entries = Vec::new();
                for (key, value) in serde_json::from_str::<Pairs>(json).map_err(invalid)?.0 {
                    let name: String = serde_json::from_str(key.get()).map_err(invalid)?;
                    let (key, node) = self.entry(&name, start(key), start(value));
                    entries.push((key, node.with_json(value, depth + 1)?));
                }
                Value::Table(entries)
            }
            Some(b'"') => Value::Text(serde_json::from_str(json).map_err(invalid)?),
            Some(b'n') => Value::Null,
            Some(b't' | b'f') => Value::Bool(json == "true"),
            _ => Value::Number(json.parse().unwrap_or(f64::NAN)),
        };
        Ok(self)
    }

    fn invalid_json(&self, error: &serde_json::Error) -> String {
        let lines = self.source.text.split_inclusive('\n').take(error.line().saturating_sub(1));
        let offset = lines.map(str::len).sum::<usize>() + error.column().saturating_sub(1);
        let cause = json_cause(error);
        let cause = mistakes::in_json(&self.source.text, offset, &cause).unwrap_or(cause);
        self.child(String::new(), offset).error(format!("invalid JSON: {cause}"))
    }

    /// `file:line:column: key: cause`
    pub fn error(&self, cause: impl std::fmt::Display) -> String {
        let (line, column) = text::position(&self.source.text, self.offset);
        let colon = if self.path.is_empty() { "" } else { ": " };
        format!("{}:{line}:{column}: {}{colon}{cause}", self.source.file, self.path)
    }

    /// The error for text that is none of `choices`.
    pub fn unknown(&self, what: &str, choices: &[&str]) -> String {
        let typed = self.text().unwrap_or_default();
        let shown = match self.source.content {
            Content::Public => format!(" \"{}\"", printable(typed)),
            Content::Secret => String::new(),
        };
        let help = match text::nearest(typed, choices.iter().copied()) {
            Some(near) => format!("did you mean \"{near}\"?"),
            None => format!("expected one of: {}", choices.join(", ")),
        };
        self.error(format!("unknown {what}{shown}; {help}"))
    }

    fn expected(&self, wanted: &str) -> String {
        let found = match self.value {
            Value::Null => "null",
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::Text(_) => "text in quotes",
            Value::List(_) => "a list",
            Value::Table(_) => "keys and values",
        };
        self.error(format!("expected {wanted}, found {found}"))
    }

    pub fn boolean(&self) -> Result<bool, String> {
        match self.value {
            Value::Bool(value) => Ok(value),
            _ => Err(self.expected("true or false")),
        }
    }

    pub fn number(&self, least: u64, most: u64) -> Result<f64, String> {
        match self.value {
            Value::Number(n) if (least as f64..=most as f64).contains(&n) => Ok(n),
            Value::Number(_) => Err(self.error(format!("must be from {least} to {most}"))),
            _ => Err(self.expected("a number")),
        }
    }

    pub fn integer(&self, least: u64, most: u64) -> Result<u64, String> {
        let number = self.number(least, most)?;
        if number.fract() == 0. {
            Ok(number as u64)
        } else {
            Err(self.error("must be a whole number"))
        }
    }

    /// `None` unless it is a whole number within `limit` of zero.
    pub fn signed_integer(&self, limit: u64) -> Option<i64> {
        match self.value {
            Value::Number(n) if n.fract() == 0. && n.abs() <= limit as f64 => Some(n as i64),
            _ => None,
        }
    }

    pub fn text(&self) -> Result<&str, String> {
        match &self.value {
            Value::Text(text) if text.trim().is_empty() => Err(self.error("must not be empty")),
            Value::Text(text) => Ok(text),
            _ => Err(self.expected("text in quotes")),
        }
    }

    /// One of `choices`, in any letter case, with `_`, `-` and spaces all alike.
    pub fn choice<T: Copy>(&self, what: &str, choices: &[(&str, T)]) -> Result<T, String> {
        let words = |name: &str| -> Vec<String> {
            let words = name.split(|c: char| c.is_whitespace() || c == '_' || c == '-');
            words.filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
        };
        let typed = words(self.text()?);
        let chosen = choices.iter().find(|(name, _)| words(name) == typed);
        chosen.map(|&(_, value)| value).ok_or_else(|| {
            self.unknown(what, &choices.iter().map(|&(name, _)| name).collect::<Vec<_>>())
        })
    }

    /// The items of a list. Any other value is treated as a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn each<'a, T>(
        &'a self,
        read: impl FnMut(&'a Node) -> Result<T, String>,
    ) -> Result<Vec<T>, String> {
        self.items().iter().map(read).collect()
    }

    pub fn is_table(&self) -> bool {
        matches!(self.value, Value::Table(_))
    }

    /// The keys and values of a table. A duplicate key is an error.
    pub fn entries(&self) -> Result<&[(Node, Node)], String> {
        let Value::Table(entries) = &self.value else {
            return Err(self.expected("keys and values"));
        };
        let mut seen = std::collections::HashSet::new();
        for (key, value) in entries {
            if !seen.insert(key.text()?) {
                let named = if self.source.content == Content::Public { value } else { key };
                return Err(self.child(named.path.clone(), key.offset).error("duplicate key"));
            }
        }
        Ok(entries)
    }

    pub fn fields(&self) -> Result<Fields<'_>, String> {
        Ok(Fields { entries: self.entries()?, known: Vec::new() })
    }
}

/// Reads a table with fixed keys. `finish` rejects any key that was not asked for.
pub struct Fields<'a> {
    entries: &'a [(Node, Node)],
    known: Vec<&'a str>,
}

impl<'a> Fields<'a> {
    pub fn get(&mut self, key: &'a str) -> Option<&'a Node> {
        self.known.push(key);
        self.entries.iter().find(|(name, _)| name.text() == Ok(key)).map(|(_, value)| value)
    }

    pub fn read<T>(
        &mut self,
        key: &'a str,
        read: impl FnOnce(&'a Node) -> Result<T, String>,
    ) -> Result<Option<T>, String> {
        self.get(key).map(read).transpose()
    }

    /// Like `read`, but overwrites `place`, which holds the default.
    pub fn set<T>(
        &mut self,
        key: &'a str,
        place: &mut T,
        read: impl FnOnce(&'a Node) -> Result<T, String>,
    ) -> Result<(), String> {
        // Programs that write JSON put null for a setting left unset.
        if let Some(node) = self.get(key).filter(|node| !matches!(node.value, Value::Null)) {
            *place = read(node)?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result<(), String> {
        let known = |key: &Node| key.text().is_ok_and(|key| self.known.contains(&key));
        match self.entries.iter().find(|(key, _)| !known(key)) {
            Some((key, _)) => Err(key.unknown("key", &self.known)),
            None => Ok(()),
        }
    }
}

fn json_cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

/// A JSON object as it was written: a map would lose repeated keys.
struct Pairs<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Pairs<'de> {
    fn deserialize<D: serde::Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Pairs(Vec::new()))
    }
}

impl<'de> serde::de::Visitor<'de> for Pairs<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: serde::de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(pair) = map.next_entry()? {
            self.0.push(pair);
        }
        Ok(self)
    }
}
