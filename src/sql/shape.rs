//! A statement's shape: its tokens, serialized so that they can be compared as bytes.
//!
//! Each token is written as its class, its text and a zero byte. SQL text cannot contain a zero
//! byte, so different token sequences never serialize alike.

use super::lexer::{Class, Lexer};
use super::syntax::{LexError, Syntax};

/// Replaces `out` with the text's shape: its tokens without comments or literal
/// values. Allocates nothing once `out` has grown. Equal shapes mean equal
/// token sequences, apart from the values of literals.
pub fn shape(text: &[u8], syntax: Syntax, out: &mut Vec<u8>) -> Result<(), LexError> {
    out.clear();
    write::<false>(text, syntax, out)
}

/// Appends the text's tokens, with or without the values of literals. The encoding and
/// `standard_conforming_strings` are recorded only beside a token whose meaning they change.
pub(super) fn write<const VALUES: bool>(
    text: &[u8],
    syntax: Syntax,
    out: &mut Vec<u8>,
) -> Result<(), LexError> {
    let mut lexer = Lexer::new(text, syntax)?;
    while let Some(lexeme) = lexer.next()? {
        let (class, raw) = (lexeme.class, &text[lexeme.start..lexeme.end]);
        match class {
            Class::Comment => continue,
            Class::String
            | Class::EscapeString
            | Class::UnicodeString
            | Class::DollarString
            | Class::Bits
            | Class::Number
                if !VALUES =>
            {
                out.push(class as u8);
            }
            _ if !raw.is_ascii() => {
                out.extend([class as u8, 0xff, syntax.encoding.0]);
                out.extend_from_slice(raw);
            }
            Class::Word => {
                out.push(class as u8);
                out.extend(raw.iter().map(u8::to_ascii_lowercase));
            }
            _ => {
                out.push(class as u8);
                out.extend_from_slice(raw);
            }
        }
        let follows_setting = class == Class::UnicodeName || (VALUES && class == Class::String);
        if follows_setting && !syntax.standard_conforming_strings && raw.contains(&b'\\') {
            out.push(b'\\');
        }
        out.push(0);
    }
    Ok(())
}
