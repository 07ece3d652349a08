//! Takes passwords out of SQL, and out of the errors that quote it.
//!
//! The text may be invalid or cut short, so this cannot use the exact lexer.
//! It masks only values and comments, never the code around them: an agent
//! must not be able to hide a statement from the trail by saying "password".

use std::borrow::Cow;

const MASK: &str = "[redacted]";
const WORD: &[u8] = b"password";

/// Dollar quotes are searched as SQL to this depth, and below it as prose.
const MAX_DEPTH: u8 = 4;

/// Borrows if there was nothing to mask.
pub fn sql(text: &str) -> Cow<'_, str> {
    if !is_suspect(text) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len());
    code(text, 0, &mut out);
    if out == text { text.into() } else { out.into() }
}

/// Postgres quotes the text that it objects to, so if the statement had a secret the quotation goes.
pub fn error(text: &str, statement_had_secret: bool) -> Cow<'_, str> {
    if statement_had_secret && let Some(quote) = text.find('"') {
        return format!("{}{MASK}", error(&text[..quote], false)).into();
    }
    if !is_suspect(text) {
        return text.into();
    }
    let mut out = String::new();
    prose(text, &mut out);
    out.into()
}

/// The quick test that nearly every statement fails.
fn is_suspect(text: &str) -> bool {
    let bytes = text.as_bytes();
    memchr::memchr3_iter(b'w', b'W', b'/', bytes).any(|at| match bytes[at] {
        b'/' => bytes[..at].ends_with(b":/"),
        _ => at.checked_sub(4).is_some_and(|start| starts_with_word(&bytes[start..])),
    })
}

fn starts_with_word(bytes: &[u8]) -> bool {
    bytes.get(..WORD.len()).is_some_and(|start| start.eq_ignore_ascii_case(WORD))
}

/// Which of the strings to come are secret.
#[derive(Clone, Copy, PartialEq)]
enum Secret {
    None,
    /// Those that follow at once, as after `PASSWORD`.
    Next,
    /// All to the end of the statement, as after `format('... PASSWORD %L'`.
    Rest,
}

fn code(mut text: &str, depth: u8, out: &mut String) {
    let mut secret = Secret::None;
    while let Some(token) = Token::first(text, secret != Secret::None) {
        let (open, body, close) = token.parts(text);
        text = &text[token.end..];
        out.push_str(open);
        match token.kind {
            Kind::String | Kind::DollarString if secret != Secret::None => out.push_str(MASK),
            Kind::DollarString if depth < MAX_DEPTH && !is_conninfo(body) => {
                code(body, depth + 1, out);
            }
            Kind::String | Kind::DollarString => {
                if prose(body, out) {
                    secret = Secret::Rest;
                }
            }
            Kind::Comment => drop(prose(body, out)),
            // `PASSWORD "x"` is a syntax error, and a common one.
            Kind::Name if secret == Secret::Next && open == "\"" && !follows_operator(out) => {
                out.push_str(MASK);
            }
            Kind::Name => {
                out.push_str(body);
                let tail = body.len().checked_sub(WORD.len()).map(|at| &body.as_bytes()[at..]);
                if secret != Secret::Rest {
                    secret = if tail.is_some_and(starts_with_word) {
                        Secret::Next
                    } else {
                        Secret::None
                    };
                }
            }
            Kind::Symbol => {
                out.push_str(body);
                let leads_to_value = body.trim_matches([':', '=', '>']).trim().is_empty();
                if body == ";" || (secret == Secret::Next && !leads_to_value) {
                    secret = Secret::None;
                }
            }
        }
        out.push_str(close);
    }
}

fn follows_operator(out: &str) -> bool {
    out.trim_end_matches('"').trim_end().ends_with(['=', '>'])
}

/// Tells a connection string from a function's body, by its start.
fn is_conninfo(text: &str) -> bool {
    let rest = text.trim_start().trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == '_');
    rest.trim_start().starts_with('=') || rest.starts_with("://")
}

/// Copies the inside of a string or a comment, up to where a password starts.
/// Says whether the password may lie beyond it, in a later string.
fn prose(text: &str, out: &mut String) -> bool {
    let value =
        (0..text.len()).filter(|&at| starts_with_word(&text.as_bytes()[at..])).find_map(|at| {
            let after = &text[at + WORD.len()..];
            let value = after.trim_start();
            let spaced = value.len() < after.len();
            let unprefixed = value.trim_start_matches(['E', 'e']);
            let is_value = value.starts_with(['=', ':', '"'])
                || unprefixed.starts_with(['\'', '\\'])
                || (spaced && (value.is_empty() || value.starts_with(['$', '%'])));
            is_value.then(|| value.trim_start_matches(['=', ':']).trim_start())
        });
    let Some(value) = value else {
        urls(text, out);
        return false;
    };
    urls(&text[..text.len() - value.len()], out);
    out.push_str(MASK);
    value.trim_matches(['\'', '\\', 'E']).is_empty() || value.contains('%')
}

/// Copies text with the password of each `scheme://user:password@host` masked.
fn urls(mut text: &str, out: &mut String) {
    while let Some(slashes) = text.find("://") {
        let (head, rest) = text.split_at(slashes + "://".len());
        out.push_str(head);
        text = rest;
        let Some(colon) = rest.find([':', '/', ' ']).filter(|&at| rest[at..].starts_with(':'))
        else {
            continue;
        };
        let tail = &rest[colon + 1..];
        let word = &tail[..tail.find(char::is_whitespace).unwrap_or(tail.len())];
        // With no `@` it is a port, or a password whose end was cut off.
        let port = word.split(['/', '?', ',']).next().unwrap_or_default();
        let is_port = port.bytes().all(|b| b.is_ascii_digit()) || rest.starts_with('[');
        if let Some(end) = word.rfind('@').or((!is_port).then_some(word.len())) {
            out.push_str(&rest[..=colon]);
            out.push_str(MASK);
            text = &tail[end..];
        }
    }
    out.push_str(text);
}

#[derive(Clone, Copy)]
enum Kind {
    String,
    DollarString,
    Comment,
    Name,
    Symbol,
}

/// Offsets from the token's start. A token that never closes runs to the end of the text.
struct Token {
    kind: Kind,
    body_start: usize,
    body_end: usize,
    end: usize,
}

impl Token {
    /// With `escapes`, a backslash escapes in any string, as it does when
    /// `standard_conforming_strings` is off.
    fn first(text: &str, escapes: bool) -> Option<Self> {
        let bare = |kind, end| Self { kind, body_start: 0, body_end: end, end };
        let enclosed = |kind, open: usize, close: &str| {
            let found = text[open..].find(close).map(|at| open + at);
            let end = found.map_or(text.len(), |at| at + close.len());
            Self { kind, body_start: open, body_end: found.unwrap_or(end), end }
        };
        let in_name = |c: char| c.is_ascii_alphanumeric() || c == '_' || !c.is_ascii();
        let first = text.chars().next()?;
        Some(match text.as_bytes() {
            [b'\'', ..] => Self::string(text, 1, escapes),
            [b'E' | b'e', b'\'', ..] => Self::string(text, 2, true),
            [b'N' | b'n', b'\'', ..] => Self::string(text, 2, escapes),
            [b'U' | b'u', b'&', b'\'', ..] => Self::string(text, 3, false),
            [b'"', ..] => enclosed(Kind::Name, 1, "\""),
            [b'-', b'-', ..] => bare(Kind::Comment, text.find(['\n', '\r']).unwrap_or(text.len())),
            [b'/', b'*', ..] => Self::block_comment(text),
            [b'$', ..] => match text[1..].find(|c| !in_name(c)).map(|at| at + 1) {
                Some(at) if text[at..].starts_with('$') => {
                    enclosed(Kind::DollarString, at + 1, &text[..=at])
                }
                _ => bare(Kind::Symbol, 1),
            },
            _ if in_name(first) => {
                bare(Kind::Name, text.find(|c| !in_name(c) && c != '$').unwrap_or(text.len()))
            }
            _ => bare(Kind::Symbol, 1),
        })
    }

    fn string(text: &str, body_start: usize, escapes: bool) -> Self {
        let mut at = body_start;
        let (body_end, end) = loop {
            match text.as_bytes().get(at..).unwrap_or_default() {
                [] => break (text.len(), text.len()),
                [b'\'', b'\'', ..] => at += 2,
                [b'\\', ..] if escapes => at += 2,
                [b'\'', ..] => break (at, at + 1),
                _ => at += 1,
            }
        };
        Self { kind: Kind::String, body_start, body_end, end }
    }

    fn block_comment(text: &str) -> Self {
        let (mut at, mut depth) = (2, 1);
        let (body_end, end) = loop {
            match &text.as_bytes()[at..] {
                [] => break (at, at),
                [b'*', b'/', ..] if depth == 1 => break (at, at + 2),
                [b'*', b'/', ..] => (at, depth) = (at + 2, depth - 1),
                [b'/', b'*', ..] => (at, depth) = (at + 2, depth + 1),
                _ => at += 1,
            }
        };
        Self { kind: Kind::Comment, body_start: 2, body_end, end }
    }

    fn parts<'a>(&self, text: &'a str) -> (&'a str, &'a str, &'a str) {
        let Self { body_start, body_end, end, .. } = *self;
        (&text[..body_start], &text[body_start..body_end], &text[body_end..end])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn no_spelling_of_a_password_survives_even_when_cut_short() {
        for statement in [
            "ALTER ROLE app PASSWORD 'zqx'",
            "create user app with encrypted password'zqx''zqx' valid until 'infinity'",
            "ALTER ROLE app PASSWORD /* a /* b */ c */ -- d\n E'zqx\\'zqx'",
            "ALTER ROLE app PASSWORD 'zqx\\'zqx'",
            "ALTER ROLE app PASSWORD 'zqx'\n'zqx'",
            "ALTER ROLE app PASSWORD U&'zqx'",
            "ALTER ROLE app PASSWORD $p$zqx $$ zqx$p$",
            "ALTER ROLE app PASSWORD \"zqx\"",
            "CREATE USER MAPPING FOR app SERVER s OPTIONS (user 'u', \"password\" 'zqx')",
            "UPDATE users SET db_password = 'zqx' WHERE id = 1",
            "CREATE SUBSCRIPTION s CONNECTION 'host=h password = ''zqx zqx'' port=1' PUBLICATION p",
            "SELECT dblink_connect($$host=h password=zqx$$)",
            "SELECT dblink_connect('postgres://app:zqx/zqx%40zqx@db/shop')",
            "SELECT dblink_connect($$postgres://app:zqx@db/shop$$)",
            "SELECT dblink_connect('postgresql://db/shop?sslpassword=zqx')",
            "SELECT dblink_connect('host=h password=' || 'zqx')",
            "DO $$ BEGIN CREATE ROLE app PASSWORD 'zqx'; END $$",
            "DO 'BEGIN CREATE ROLE app PASSWORD ''zqx''; END'",
            "DO $$ BEGIN EXECUTE format('ALTER ROLE %I PASSWORD %L', 'app', 'zqx'); END $$",
            "DO $$ BEGIN EXECUTE 'ALTER ROLE app PASSWORD ' || quote_literal('zqx'); END $$",
            "INSERT INTO settings VALUES ('{\"password\": \"zqx\"}')",
            "SELECT 1 -- ALTER ROLE app PASSWORD 'zqx'",
        ] {
            for end in 0..=statement.len() {
                let redacted = sql(&statement[..end]);
                assert!(!redacted.contains("zq"), "{redacted}");
            }
        }
    }

    #[test]
    fn the_code_around_a_password_stays() {
        for (statement, expected) in [
            (
                "ALTER ROLE a PASSWORD 'x' VALID UNTIL 'infinity'; DROP TABLE t",
                "ALTER ROLE a PASSWORD '[redacted]' VALID UNTIL 'infinity'; DROP TABLE t",
            ),
            ("/* password '*/ DROP TABLE t /*'*/", "/* password [redacted]*/ DROP TABLE t /*'*/"),
            ("SELECT 'postgres://u:x@y@h:5432/d'", "SELECT 'postgres://u:[redacted]@h:5432/d'"),
        ] {
            assert_eq!(sql(statement), expected);
        }
    }

    #[test]
    fn text_without_a_secret_is_untouched() {
        for statement in [
            "SELECT password, name FROM users WHERE name = 'bob'",
            "UPDATE users SET password = $1, note = 'reset password today'",
            "UPDATE users SET password = \"old\"",
            "SELECT 1 FROM c WHERE column_name = 'password' AND table_name = 'users'",
            "ALTER ROLE app PASSWORD NULL",
            "SELECT 'https://example.com:8443/a:b', 'postgres://[::1]:5432/d'",
        ] {
            assert!(matches!(sql(statement), Cow::Borrowed(_)), "{}", sql(statement));
        }
    }

    #[test]
    fn an_error_does_not_repeat_the_password() {
        let near = "syntax error at or near \"'zqx'\"";
        assert_eq!(error(near, true), "syntax error at or near [redacted]");
        assert_eq!(error(near, false), near);
        assert_eq!(error("bad URI postgres://u:zqx@h", false), "bad URI postgres://u:[redacted]@h");
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::with_cases(2000) })]

        #[test]
        fn a_second_pass_over_any_text_never_panics_or_unmasks(
            text in r#"(password|://|\$\$|\$é\$|/\*|\*/|--|E'|U&'|['"\\ \n:@=%;é]){0,20}"#
        ) {
            let once = sql(&text);
            prop_assert_eq!(sql(&once).contains(MASK), once != text);
            prop_assert!(error(&text, true).len() <= 4 * text.len() + 2 * MASK.len());
        }
    }
}
