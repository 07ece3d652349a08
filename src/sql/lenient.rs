//! Runs the lexer over text that may be invalid or truncated, for redaction.
//!
//! It never fails, so it must not be used to decide what a statement does. `Lexer` does the
//! scanning, with these differences:
//!
//! - A string, quoted name or comment that never closes runs to the end of the text.
//! - What Postgres rejects, such as `""` or a zero byte, is returned like any other token.
//! - String continuations and UESCAPE clauses are separate tokens, so that the comments between
//!   them are returned too.
//! - A malformed number such as `1.2.3` is one token, so that all of it is masked. So is an
//!   operator with trailing signs, so that a mistyped `->-` still counts as a comparison.

use std::ops::Range;

pub use super::lexer::Class;
use super::lexer::{Lexer, Quoting};

#[derive(Debug, PartialEq, Eq)]
pub struct Token {
    pub class: Class,
    /// Its byte range, without its prefix, its quotes or `/*` and `*/`.
    pub body: Range<usize>,
    /// False if the text ended before its closing delimiter.
    pub is_closed: bool,
}

/// Every token and comment in `text`.
pub fn tokens(text: &str, standard_conforming_strings: bool) -> impl Iterator<Item = Token> {
    let mut lexer = Lexer::unchecked(text, standard_conforming_strings);
    std::iter::from_fn(move || {
        let start = lexer.next_start();
        if start == text.len() {
            return None;
        }
        let Some(Delimited { class, body_start, close }) = delimited(&lexer, text, start) else {
            return Some(undelimited(&mut lexer, start));
        };
        let is_closed = close.is_some();
        let close = close.unwrap_or(text.len()..text.len());
        lexer.at = close.end;
        Some(Token { class, body: body_start..close.start, is_closed })
    })
}

/// The offset of the quote that closes the one at `open`. A quote that is doubled or follows a
/// backslash does not close it.
pub fn closing_quote(text: &str, open: usize) -> Option<usize> {
    Lexer::unchecked(text, true).segment(open, Quoting::Backslashes).ok().map(|end| end - 1)
}

struct Delimited {
    class: Class,
    body_start: usize,
    /// The closing delimiter, if there is one.
    close: Option<Range<usize>>,
}

/// The string, quoted name or block comment at `start`. These are the only tokens on which
/// `Lexer::next` can fail.
fn delimited(lexer: &Lexer, text: &str, start: usize) -> Option<Delimited> {
    let (class, prefix, quoting) = match text.as_bytes()[start..] {
        [b'"', ..] => (Class::QuotedName, 0, Quoting::Doubled),
        [b'\'', ..] => (Class::String, 0, lexer.plain_quoting()),
        [b'n' | b'N', b'\'', ..] => (Class::String, 1, lexer.plain_quoting()),
        [b'e' | b'E', b'\'', ..] => (Class::EscapeString, 1, Quoting::Backslashes),
        [b'b' | b'B' | b'x' | b'X', b'\'', ..] => (Class::Bits, 1, Quoting::Doubled),
        [b'u' | b'U', b'&', b'\'', ..] => (Class::UnicodeString, 2, Quoting::Doubled),
        [b'u' | b'U', b'&', b'"', ..] => (Class::UnicodeName, 2, Quoting::Doubled),
        [b'/', b'*', ..] => {
            let close = lexer.block_comment(start).ok().map(|end| end - 2..end);
            return Some(Delimited { class: Class::Comment, body_start: start + 2, close });
        }
        [b'$', ..] => {
            let (tag, rest) = text[start..].split_at(lexer.dollar_tag(start)?);
            let body_start = start + tag.len();
            let close = rest.find(tag).map(|n| body_start + n..body_start + n + tag.len());
            return Some(Delimited { class: Class::DollarString, body_start, close });
        }
        _ => return None,
    };
    let open = start + prefix;
    let close = lexer.segment(open, quoting).ok().map(|end| end - 1..end);
    Some(Delimited { class, body_start: open + 1, close })
}

fn undelimited(lexer: &mut Lexer, start: usize) -> Token {
    // The lexer takes a zero byte for the end of the text.
    let lexeme = lexer.next().ok().flatten();
    let (class, mut end) = lexeme.map_or((Class::Symbol, start + 1), |l| (l.class, l.end));
    let goes_on = |at| match class {
        Class::Number => matches!(lexer.byte(at), b'0'..=b'9' | b'.' | b'_'),
        Class::Operator => {
            lexer.byte(at) == b'+' || (lexer.byte(at) == b'-' && lexer.byte(at + 1) != b'-')
        }
        _ => false,
    };
    while goes_on(end) {
        end += 1;
    }
    lexer.at = end;
    Token { class, body: start..end, is_closed: true }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn text_that_postgres_rejects_still_has_tokens() {
        for (text, bodies, is_closed) in [
            ("a E'b\\' c", &["a", "b\\' c"][..], false),
            ("a /* b /* c */", &["a", " b /* c */"], false),
            ("a $é$ $b$", &["a", " $b$"], false),
            ("$é$ $ $é$ \"\" a\0b", &[" $ ", "", "a", "\0", "b"], true),
            (
                "'a' -- b\n'c' U&'d' UESCAPE 1.2.3",
                &["a", "-- b", "c", "d", "UESCAPE", "1.2.3"],
                true,
            ),
        ] {
            let found: Vec<_> = tokens(text, true).map(|token| &text[token.body]).collect();
            assert_eq!(found, bodies);
            assert_eq!(tokens(text, true).all(|token| token.is_closed), is_closed, "{text}");
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::with_cases(3000) })]

        /// The alphabet leaves out what is documented to differ.
        #[test]
        fn valid_text_has_the_same_tokens_as_in_the_exact_lexer(
            text in r#"( [eEnN]'| [uU]&['"]| [bBxX]'0' | 1 |\$\$|\$a\$|/\*|\*/|--|['"\\ ;=aé]){0,12}"#,
            standard: bool,
        ) {
            let mut lexer = Lexer::unchecked(&text, standard);
            let exact: Result<Vec<_>, _> = std::iter::from_fn(|| lexer.next().transpose()).collect();
            let Ok(exact) = exact else { return Ok(()) };
            prop_assert_eq!(tokens(&text, standard).count(), exact.len());
            for (token, exact) in tokens(&text, standard).zip(exact) {
                prop_assert!(token.is_closed && token.class == exact.class);
                prop_assert!(exact.start <= token.body.start && token.body.end <= exact.end);
            }
        }
    }
}
