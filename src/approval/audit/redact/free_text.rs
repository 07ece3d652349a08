//! Finds secrets in text that is not SQL: JSON, connection strings, URLs, comments and errors.

use std::ops::Range;

use super::fields::SecretFields;
use crate::sql::lenient::closing_quote;

#[derive(Default)]
pub struct Found {
    pub spans: Vec<Range<usize>>,
    /// The text ends just where a secret's value would start.
    pub ends_before_value: bool,
    /// A secret's value is a `format()` placeholder, so the secret is in a later argument.
    pub has_placeholder: bool,
}

pub fn search(text: &str, fields: &SecretFields) -> Found {
    let mut found = Found::default();
    let in_key = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
    let mut at = 0;
    while let Some(start) = text[at..].find(in_key).map(|n| at + n) {
        at = text[start..].find(|c| !in_key(c)).map_or(text.len(), |n| start + n);
        if !fields.matches(&text[start..at]) {
            continue;
        }
        let is_quoted = text[at..].starts_with('"');
        let after = text[at + usize::from(is_quoted)..].trim_start();
        let value = after.trim_start_matches(['=', ':', '>']).trim_start();
        let is_assigned = after.starts_with(['=', ':']) && !after.starts_with("::");
        // `PASSWORD 'x'` needs no equals sign. Other field names do.
        let is_clause = text[start..at].eq_ignore_ascii_case("password")
            && text[at..].starts_with(' ')
            && (value.is_empty() || value.starts_with(['\'', '%']));
        if !is_assigned && !is_clause {
            continue;
        }
        found.ends_before_value |= matches!(value, "" | "'" | "\"");
        if value.starts_with("%L") || value.trim_start_matches('\'').starts_with("%s") {
            found.has_placeholder = true;
            continue;
        }
        let (offset, span) = (text.len() - value.len(), extent(value, is_quoted));
        found.spans.push(offset + span.start..offset + span.end);
        at = offset + span.end;
    }
    urls(text, &mut found.spans);
    found
}

/// The value that `text` starts with, without its quotes.
fn extent(text: &str, is_json: bool) -> Range<usize> {
    let bytes = text.as_bytes();
    let string_end = |open: usize| closing_quote(text, open).unwrap_or(text.len());
    match bytes.first() {
        Some(b'\'' | b'"') => 1..string_end(0),
        Some(b'{' | b'[') if is_json => {
            let (mut at, mut depth) = (1, 1);
            while depth > 0 && at < text.len() {
                match bytes[at] {
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' => depth -= 1,
                    b'"' => at = string_end(at),
                    _ => {}
                }
                at += 1;
            }
            0..at.min(text.len())
        }
        _ => {
            let scheme = ["Bearer ", "Basic "].iter().find(|scheme| text.starts_with(**scheme));
            let start = scheme.map_or(0, |scheme| scheme.len());
            let ends = |c: char| c.is_whitespace() || (is_json && matches!(c, ',' | '}'));
            start..text[start..].find(ends).map_or(text.len(), |n| start + n)
        }
    }
}

/// The password of each `scheme://user:password@host`.
fn urls(text: &str, spans: &mut Vec<Range<usize>>) {
    for word in text.split_whitespace() {
        let offset = word.as_ptr().addr() - text.as_ptr().addr();
        let mut starts = word.match_indices("://").map(|(at, _)| at + "://".len()).peekable();
        while let Some(start) = starts.next() {
            let rest = &word[start..starts.peek().map_or(word.len(), |next| next - "://".len())];
            let Some(colon) = rest.find([':', '/']).filter(|&at| rest[at..].starts_with(':'))
            else {
                continue;
            };
            let tail = &rest[colon + 1..];
            // With no `@`, what follows the colon is a port, or a password that was truncated.
            let port = tail.split(['/', '?', ',', '"']).next().unwrap_or_default();
            let is_port = port.bytes().all(|b| b.is_ascii_digit()) || rest.starts_with('[');
            if let Some(length) = tail.rfind('@').or((!is_port).then_some(tail.len())) {
                let start = offset + start + colon + 1;
                spans.push(start..start + length);
            }
        }
    }
}
