//! Finds the secrets in a statement, including those in SQL nested inside its strings.

use std::ops::Range;

use super::fields::SecretFields;
use super::lexemes::{Kind, Lexemes};
use super::spans::{common, merged};
use super::string::{Quoting, Value};
use super::{columns, free_text};

/// SQL nested in strings is searched to this depth. Anything deeper is left unmasked.
const MAX_DEPTH: u8 = 4;

const COMMANDS: &[&str] = &[
    "select", "insert", "update", "delete", "merge", "with", "create", "alter", "drop", "truncate",
    "grant", "revoke", "begin", "declare", "do", "call", "copy",
];

#[derive(Default)]
pub struct Found {
    /// Sorted, disjoint and non-empty.
    pub spans: Vec<Range<usize>>,
    /// Each `n` of a `$n` that stands for a secret.
    pub parameters: Vec<usize>,
}

/// Whether `\'` ends a string depends on `standard_conforming_strings`, which is not known here, so
/// such text is read both ways. If only one reading could run, it wins. If both could, only what
/// both find is masked, so that no code is hidden. If neither could, all of it is.
pub fn search(text: &str, truncated: bool, fields: &SecretFields) -> Found {
    let read = |plain| {
        let lexemes = Lexemes::new(text, plain);
        (Searcher { fields, plain, depth: 0 }.code(text, &lexemes), lexemes.is_whole && !truncated)
    };
    let (standard, standard_runs) = read(Quoting::Doubled);
    if !text.contains("\\'") {
        return standard;
    }
    let (other, other_runs) = read(Quoting::Backslashes);
    let spans = match (standard_runs, other_runs) {
        (true, true) => common(&standard.spans, &other.spans),
        (true, false) => standard.spans,
        (false, true) => other.spans,
        (false, false) => merged([standard.spans, other.spans].concat()),
    };
    Found { spans, parameters: [standard.parameters, other.parameters].concat() }
}

#[derive(Clone, Copy)]
struct Searcher<'a> {
    fields: &'a SecretFields,
    plain: Quoting,
    depth: u8,
}

impl Searcher<'_> {
    fn code(self, text: &str, lexemes: &Lexemes<'_>) -> Found {
        let mut found = Found::default();
        for comment in &lexemes.comments {
            let spans = free_text::search(&text[comment.clone()], self.fields).spans;
            found
                .spans
                .extend(spans.iter().map(|s| comment.start + s.start..comment.start + s.end));
        }
        // Other languages have their own quoting, so what looks like a string in their body may be
        // code.
        let has_foreign_body = (0..lexemes.len()).any(|at| {
            lexemes.follows(at, &["language"]) && {
                let name = lexemes.body(at).to_ascii_lowercase();
                name.starts_with("pl") && name != "plpgsql"
            }
        });
        // Both reset at each semicolon. `executes`: this is a PL/pgSQL EXECUTE. `awaits_secret`: an
        // earlier string left its secret to a later value, as `'password=' || 'x'` does.
        let (mut executes, mut awaits_secret) = (false, false);
        for (at, is_secret) in
            columns::secret_positions(lexemes, self.fields).into_iter().enumerate()
        {
            let (span, body) = (lexemes.span(at), lexemes.body(at));
            executes |= self.depth > 0 && lexemes.is(at, "execute");
            match lexemes.kind(at) {
                Some(Kind::Symbol) if body == ";" => (executes, awaits_secret) = (false, false),
                Some(Kind::Number) if is_secret => found.spans.push(span),
                Some(Kind::Parameter) if is_secret || awaits_secret => {
                    found.parameters.extend(body[1..].parse::<usize>());
                }
                // `PASSWORD "x"` is a syntax error, but a common one.
                Some(Kind::QuotedName) if lexemes.follows(at, &["password"]) => {
                    found.spans.push(span);
                }
                Some(Kind::String(quoting)) => {
                    let is_body = lexemes.follows(at, &["do", "as", "execute"])
                        || lexemes.follows(at.wrapping_sub(1), &["language"]);
                    let is_awaited = awaits_secret && !body.contains(';') && !is_sql(body);
                    if lexemes.follows(at, &["program"]) || (is_body && has_foreign_body) {
                        continue;
                    } else if !is_body && (is_secret || is_awaited) {
                        found.spans.push(span);
                        continue;
                    }
                    let value = Value::of(body, quoting);
                    let inner = self.string(&value, is_body || executes);
                    let place = |at: usize| span.start + value.offsets[at];
                    found.spans.extend(inner.spans.iter().map(|s| place(s.start)..place(s.end)));
                    awaits_secret |= inner.has_placeholder
                        || (inner.ends_before_value && lexemes.is(at + 1, "||"));
                }
                _ => {}
            }
        }
        Found { spans: merged(found.spans), ..found }
    }

    fn string(self, value: &Value, is_code: bool) -> free_text::Found {
        let text = value.text.as_str();
        let mut found = free_text::search(text, self.fields);
        if is_code || is_sql(text) {
            found.spans.clear();
            if value.is_exact && self.depth < MAX_DEPTH {
                let deeper = Self { depth: self.depth + 1, ..self };
                found.spans = deeper.code(text, &Lexemes::new(text, self.plain)).spans;
            }
        }
        found
    }
}

fn is_sql(text: &str) -> bool {
    let text = text.trim_start();
    let (word, _) = text.split_once(char::is_whitespace).unwrap_or_default();
    text.starts_with("/*")
        || text.starts_with("-- ")
        || COMMANDS.iter().any(|command| word.eq_ignore_ascii_case(command))
}
