//! Explains common typing mistakes in JSON and TOML, and how to fix each.
//!
//! A parser reports only what it expected; these functions look at what is there instead. Their
//! messages never quote the text, which may hold a secret.

use crate::text::{position, printable};

const CURLY_QUOTES: [char; 5] = ['“', '”', '„', '‘', '’'];
const CURLY: &str = "a curly quote, as word processors write; use a straight \"";
const FENCE: &str = "a Markdown code fence, pasted with the text; remove the lines of ```";
const INVISIBLE: &str = "an invisible character, such as a no-break space; delete it";

/// `offset` is where serde_json stopped, and `cause` is what it said.
pub fn in_json(text: &str, offset: usize, cause: &str) -> Option<String> {
    let (before, rest) = split(text, offset);
    let before = before.trim_end();
    let line_before = position(text, before.len()).0;
    let next = rest.chars().next()?;
    let advice = match next {
        _ if cause.starts_with("EOF") => {
            "the file ends too soon; close every \", [ and { that it opens"
        }
        _ if cause.starts_with("invalid escape") => r"a lone backslash in text; write it as \\",
        _ if cause.starts_with("control character") => {
            r#"text in quotes holds a line break or a tab; add the closing ", or write \n or \t"#
        }
        _ if starts_comment(rest) || next == '#' => {
            "JSON has no comments; remove this one, or write the file as TOML, which has them"
        }
        '}' | ']' if before.ends_with(',') => {
            return Some(format!(
                "a trailing comma on line {line_before}, before this {next}; remove the comma"
            ));
        }
        ',' if before.ends_with([',', '[', '{']) => "a comma with no value before it; remove it",
        _ if rest.starts_with("```") => FENCE,
        '\'' => "JSON has no single quotes; use \"",
        _ if CURLY_QUOTES.contains(&next) => CURLY,
        _ if is_invisible(next) => INVISIBLE,
        _ if cause.starts_with("trailing characters") => {
            "there is more after the last closing bracket; remove it, or move it inside"
        }
        '"' | '{' | '[' if cause.starts_with("expected `,`") => {
            return Some(format!(
                "a comma is missing after the value on line {line_before}; add it"
            ));
        }
        _ if cause.starts_with("expected `:`") => "a key needs a colon after it: \"key\": value",
        _ if cause.starts_with("key must be") => "a key needs double quotes: \"key\": value",
        _ if cause.starts_with("expected ident")
            || (cause.starts_with("expected value") && next.is_alphabetic()) =>
        {
            "a word without quotes; put text in double quotes, and true, false or null in lower case"
        }
        _ => return None,
    };
    Some(advice.to_owned())
}

/// `offset` is where the parser stopped.
pub fn in_toml(text: &str, offset: usize) -> Option<&'static str> {
    let (before, rest) = split(text, offset);
    let start = before.rfind('\n').map_or(0, |at| at + 1);
    let line = text[start..].lines().next().unwrap_or_default().trim_matches([' ', '\t']);
    let bare = outside_quotes(line);
    let value = bare.split_once('=').map(|(_, value)| value.trim());
    Some(match value {
        _ if starts_comment(&bare) || bare.starts_with(';') || bare.contains(" //") => {
            "a comment in TOML starts with #"
        }
        _ if bare.starts_with("```") => FENCE,
        _ if bare.contains(CURLY_QUOTES) => CURLY,
        _ if bare.contains(is_invisible) => INVISIBLE,
        _ if before.ends_with('\\') || rest.starts_with('\\') => {
            r"a lone backslash in text; write it as \\, or put the text in single quotes"
        }
        Some(value) if value.ends_with([',', ';']) && !value.starts_with(['[', '{']) => {
            "a trailing comma or semicolon after the value; remove it"
        }
        None if bare.contains(':') => "a setting in TOML is written key = value, with no colon",
        _ => return None,
    })
}

pub fn starts_comment(text: &str) -> bool {
    text.starts_with("//") || text.starts_with("/*")
}

/// Splits the text at the start of the character that contains `offset`.
fn split(text: &str, offset: usize) -> (&str, &str) {
    (0..=offset.min(text.len()))
        .rev()
        .find_map(|at| text.split_at_checked(at))
        .unwrap_or(("", text))
}

/// A line of TOML without its comment, and with its strings emptied.
fn outside_quotes(line: &str) -> String {
    let (mut bare, mut quote, mut escaped) = (String::new(), None, false);
    for c in line.chars() {
        match quote {
            None if c == '#' => break,
            None => {
                quote = Some(c).filter(|c| matches!(c, '"' | '\''));
                bare.push(c);
            }
            Some(open) if c == open && !escaped => quote = None,
            Some(open) => escaped = open == '"' && c == '\\' && !escaped,
        }
    }
    bare
}

fn is_invisible(c: char) -> bool {
    !c.is_ascii() && printable(&c.to_string()) != c.to_string()
}
