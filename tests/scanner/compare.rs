//! Compares pghold's reading of a text with Postgres's. Each function panics on a difference, and
//! returns `None` if Postgres rejects the text.

use std::ops::Range;

use pg_query::ParserOptions;
use pg_query::protobuf::{KeywordKind, ScanToken, Token};

use crate::sql::{Class, LexError, Script, Syntax, lexemes};

/// Compares every token's bounds and class, and returns the number of tokens.
pub fn same_tokens(text: &str) -> Option<usize> {
    let ours = lexemes(text.as_bytes(), Syntax::default());
    let theirs = match pg_query::scan(text) {
        Ok(scanned) => scanned.tokens,
        Err(error) => {
            // Our lexer may accept an error inside a token, but never an unterminated token.
            assert!(ours.is_err() || !error.to_string().contains("unterminated"), "{text:?}");
            return None;
        }
    };
    let Ok(ours) = ours else {
        // Postgres finds a bad UESCAPE only in its parser. We deliberately refuse some non-ASCII
        // dollar tags.
        let on_purpose = matches!(ours, Err(LexError::Unsupported(_))) && !text.is_ascii();
        let rejected = || pg_query::parse(text, 0).is_err() && text.contains("uescape");
        assert!(on_purpose || rejected(), "{text:?}: {ours:?}");
        return None;
    };
    let ours: Vec<_> = ours.iter().map(|t| (t.class, t.start..t.end)).collect();
    assert_eq!(ours, in_our_terms(text, &theirs), "{text:?}");
    Some(ours.len())
}

/// Converts Postgres's tokens to ours. Its scanner leaves two joins to the parser: `N` with its
/// string, and a UESCAPE clause with the token before it.
fn in_our_terms(text: &str, mut tokens: &[ScanToken]) -> Vec<(Class, Range<usize>)> {
    let mut out = Vec::new();
    while let [first, rest @ ..] = tokens {
        let start = first.start as usize;
        let mut class = class(first, &text[start..]);
        let mut ahead = rest.iter().enumerate().filter(|(_, token)| !is_comment(token));
        let last = match (first.token(), ahead.next(), ahead.next()) {
            (Token::Nchar, ..) if text.as_bytes()[start + 1] == b'\'' => {
                class = Class::String;
                1
            }
            (Token::Uident | Token::Usconst, Some((_, word)), Some((at, _)))
                if word.token() == Token::Uescape =>
            {
                at + 1
            }
            _ => 0,
        };
        out.push((class, start..tokens[last].end as usize));
        tokens = &tokens[last + 1..];
    }
    out
}

fn is_comment(token: &ScanToken) -> bool {
    matches!(token.token(), Token::SqlComment | Token::CComment)
}

/// Postgres has one token type for several forms of quoting, so tell them apart by the first byte.
fn class(token: &ScanToken, text: &str) -> Class {
    let first = text.as_bytes()[0];
    match token.token() {
        _ if is_comment(token) => Class::Comment,
        _ if token.keyword_kind() != KeywordKind::NoKeyword => Class::Word,
        Token::Ident if first == b'"' => Class::QuotedName,
        Token::Ident => Class::Word,
        Token::Uident => Class::UnicodeName,
        Token::Sconst if first == b'\'' => Class::String,
        Token::Sconst if first == b'$' => Class::DollarString,
        Token::Sconst => Class::EscapeString,
        Token::Usconst => Class::UnicodeString,
        Token::Bconst | Token::Xconst => Class::Bits,
        Token::Iconst | Token::Fconst => Class::Number,
        Token::Param => Class::Parameter,
        Token::Op
        | Token::EqualsGreater
        | Token::LessEquals
        | Token::GreaterEquals
        | Token::NotEquals => Class::Operator,
        _ if b"+-*/%^<>=".contains(&first) => Class::Operator,
        _ => Class::Symbol,
    }
}

/// Compares where statements start and end, and returns the number of statements.
pub fn same_statements(text: &str, standard_conforming_strings: bool) -> Option<usize> {
    let options = match standard_conforming_strings {
        true => ParserOptions::DEFAULT,
        false => ParserOptions::DISABLE_STANDARD_CONFORMING_STRINGS,
    };
    let theirs = match pg_query::parse(text, options | ParserOptions::DISABLE_ESCAPE_STRING_WARNING)
    {
        Ok(parsed) => parsed.protobuf.stmts,
        Err(pg_query::Error::Parse(_)) => return None,
        Err(error) => panic!("{text:?}: {error}"),
    };
    let syntax = Syntax { standard_conforming_strings, ..Syntax::default() };
    let ours = Script::parse(text.as_bytes(), syntax).expect(text).statements;
    assert_eq!(ours.len(), theirs.len(), "{text:?}");
    for (ours, theirs) in ours.iter().zip(theirs) {
        let start = theirs.stmt_location as usize;
        let end = if theirs.stmt_len == 0 { text.len() } else { start + theirs.stmt_len as usize };
        assert_eq!(ours.span.start, start, "{text:?}");
        // Postgres's statement runs up to its semicolon.
        let after = lexemes(&text.as_bytes()[ours.span.end..end], syntax).expect(text);
        assert!(after.iter().all(|token| token.class == Class::Comment), "{text:?}");
    }
    Some(ours.len())
}
