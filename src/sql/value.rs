//! The value of a token: a name case-folded and truncated as Postgres stores it, or a string with
//! its quotes and escapes resolved.

use super::encoding::Encoding;
use super::lexer::{Class, Lexeme, Lexer, Quoting, invalid};
use super::syntax::LexError;

/// `NAMEDATALEN - 1`.
const NAME_BYTES: usize = 63;

/// A message, and the lexer that is reading it.
pub(super) struct Source<'a> {
    pub lexer: Lexer<'a>,
    pub bytes: &'a [u8],
    pub encoding: Encoding,
}

impl Source<'_> {
    /// Appends the token's value to `out`.
    pub fn value(&self, lexeme: Lexeme, out: &mut String) -> Result<(), LexError> {
        let Lexeme { class, start, end } = lexeme;
        let from = out.len();
        match class {
            Class::QuotedName => _ = self.quoted(start, Quoting::Doubled, out)?,
            Class::String => {
                let open = start + usize::from(self.bytes[start] != b'\'');
                self.quoted(open, self.lexer.plain_quoting(), out)?;
            }
            Class::EscapeString => _ = self.quoted(start + 1, Quoting::Backslashes, out)?,
            Class::UnicodeName | Class::UnicodeString => self.unicode(start, out)?,
            Class::DollarString => {
                let tag = self.lexer.dollar_tag(start).unwrap_or(0);
                out.push_str(&self.encoding.decode(&self.bytes[start + tag..end - tag]));
            }
            _ => out.push_str(&self.encoding.decode(&self.bytes[start..end])),
        }
        if class == Class::Word {
            out[from..].make_ascii_lowercase();
        }
        if matches!(class, Class::Word | Class::QuotedName | Class::UnicodeName) {
            let limit = out.len().min(from + NAME_BYTES);
            out.truncate((from..=limit).rfind(|&at| out.is_char_boundary(at)).unwrap_or(from));
        }
        Ok(())
    }

    /// Appends the contents of the quotes that open at `open`, and returns the offset after them.
    fn quoted(
        &self,
        mut open: usize,
        quoting: Quoting,
        out: &mut String,
    ) -> Result<usize, LexError> {
        let is_name = self.bytes[open] == b'"';
        let mut escaped = Vec::new();
        loop {
            let end = self.lexer.segment(open, quoting)?;
            let inside = self.encoding.decode(&self.bytes[open + 1..end - 1]);
            match quoting {
                Quoting::Backslashes => backslash_escapes(&inside, &mut escaped),
                _ if is_name => out.push_str(&inside.replace("\"\"", "\"")),
                _ => out.push_str(&inside.replace("''", "'")),
            }
            match self.lexer.continuation(end) {
                Some(next) if !is_name => open = next,
                _ => {
                    out.push_str(&String::from_utf8_lossy(&escaped));
                    return Ok(end);
                }
            }
        }
    }

    fn unicode(&self, start: usize, out: &mut String) -> Result<(), LexError> {
        let (mut inside, mut escape) = (String::new(), String::new());
        let end = self.quoted(start + 2, Quoting::Doubled, &mut inside)?;
        match self.lexer.uescape(end)? {
            Some(string) => self.value(string, &mut escape)?,
            None => escape.push('\\'),
        }
        let escape =
            escape.parse().map_err(|_| invalid("invalid Unicode escape character", end))?;
        unicode_escapes(&inside, escape, out)
            .ok_or_else(|| invalid("invalid Unicode escape", start))
    }
}

fn unicode_escapes(mut text: &str, escape: char, out: &mut String) -> Option<()> {
    let mut high = None;
    while let Some((plain, rest)) = text.split_once(escape) {
        out.push_str(plain);
        if let Some(rest) = rest.strip_prefix(escape) {
            out.push(escape);
            text = rest;
            continue;
        }
        let (rest, width) = rest.strip_prefix('+').map_or((rest, 4), |rest| (rest, 6));
        out.extend(code_point(u32::from_str_radix(rest.get(..width)?, 16).ok()?, &mut high));
        text = &rest[width..];
    }
    out.push_str(text);
    Some(())
}

/// Returns `None` for the first half of a surrogate pair, and keeps it in `high`.
fn code_point(code: u32, high: &mut Option<u32>) -> Option<char> {
    let code = match (high.take(), code) {
        (_, 0xd800..=0xdbff) => {
            *high = Some(code);
            return None;
        }
        (Some(first), 0xdc00..=0xdfff) => 0x10000 + ((first & 0x3ff) << 10) + (code & 0x3ff),
        _ => code,
    };
    Some(char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER))
}

/// Produces bytes rather than characters, since `\303\251` is one character.
fn backslash_escapes(text: &str, out: &mut Vec<u8>) {
    let mut high = None;
    let mut bytes = text.bytes().peekable();
    while let Some(byte) = bytes.next() {
        if !matches!(byte, b'\\' | b'\'') {
            out.push(byte);
            continue;
        }
        let Some(escaped) = bytes.next() else { return };
        let hex_follows = bytes.peek().is_some_and(u8::is_ascii_hexdigit);
        let mut number = |first: u32, radix: u32, most: usize| {
            let digits = std::iter::from_fn(|| bytes.next_if(|&b| char::from(b).is_digit(radix)));
            let digits = digits.take(most).filter_map(|b| char::from(b).to_digit(radix));
            digits.fold(first, |sum, digit| sum * radix + digit)
        };
        match escaped {
            b'b' => out.push(0x08),
            b'f' => out.push(0x0c),
            b'n' => out.push(b'\n'),
            b'r' => out.push(b'\r'),
            b't' => out.push(b'\t'),
            b'v' => out.push(0x0b),
            // Like Postgres, keep only the low byte of an escape such as `\562`.
            b'0'..=b'7' => out.push(number(u32::from(escaped - b'0'), 8, 2) as u8),
            b'x' if hex_follows => out.push(number(0, 16, 2) as u8),
            b'u' | b'U' => {
                let code = number(0, 16, if escaped == b'u' { 4 } else { 8 });
                if let Some(character) = code_point(code, &mut high) {
                    out.extend(character.encode_utf8(&mut [0; 4]).bytes());
                }
            }
            other => out.push(other),
        }
    }
}
