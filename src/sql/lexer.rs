//! Finds where each token starts and ends, by the rules of Postgres's `scan.l`.
//!
//! It makes one pass and does not allocate. Where Postgres versions differ, it follows a version
//! that accepts the text. It does not validate the contents of a literal: a bad escape fails the
//! whole message in Postgres, so it cannot hide a statement.

use std::borrow::Cow;

use memchr::{memchr, memchr2, memmem};

use super::syntax::{LexError, Syntax};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Class {
    Word = 1,
    QuotedName,
    /// `U&"..."`, with its UESCAPE clause.
    UnicodeName,
    /// `'...'` or `N'...'`: the one class that `standard_conforming_strings` changes.
    String,
    EscapeString,
    /// `U&'...'`, with its UESCAPE clause.
    UnicodeString,
    DollarString,
    /// `B'...'` or `X'...'`.
    Bits,
    Number,
    Parameter,
    Operator,
    /// Punctuation, or a character that the grammar has no use for.
    Symbol,
    Comment,
}

#[derive(Clone, Copy, Debug)]
pub struct Lexeme {
    pub class: Class,
    pub start: usize,
    pub end: usize,
}

/// How a quote is escaped inside a quoted token.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    /// It cannot be: the first quote ends the token.
    Bare,
    Doubled,
    Backslashes,
}

pub struct Lexer<'a> {
    /// The message after `Encoding::mask`.
    text: Cow<'a, [u8]>,
    /// The original bytes, needed because masking can make different characters equal.
    sent: &'a [u8],
    pub standard_strings: bool,
    pub at: usize,
    /// The bytes before this offset are `+` and `-` signs trimmed from the previous operator.
    /// Remembering that keeps a long run of signs from being rescanned.
    signs_end: usize,
}

const SPACE: u8 = 1;
const LETTER: u8 = 2;
const DIGIT: u8 = 4;
const DOLLAR: u8 = 8;
const OPERATOR: u8 = 16;
const NAME: u8 = LETTER | DIGIT | DOLLAR;

static BYTE_FLAGS: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < table.len() {
        table[byte] = match byte as u8 {
            // This includes vertical tab: the versions that do not treat it as space reject it.
            b' ' | b'\t'..=b'\r' => SPACE,
            b'a'..=b'z' | b'A'..=b'Z' | b'_' | 0x80.. => LETTER,
            b'0'..=b'9' => DIGIT,
            b'$' => DOLLAR,
            b'~' | b'!' | b'@' | b'#' | b'^' | b'&' | b'|' | b'`' | b'?' | b'%' => OPERATOR,
            b'+' | b'-' | b'*' | b'/' | b'<' | b'>' | b'=' => OPERATOR,
            _ => 0,
        };
        byte += 1;
    }
    table
};

fn has(byte: u8, flags: u8) -> bool {
    BYTE_FLAGS[usize::from(byte)] & flags != 0
}

#[cold]
pub(super) fn invalid(message: &str, offset: usize) -> LexError {
    LexError::Invalid { message: message.to_owned(), offset }
}

#[cold]
fn unsupported(message: &str) -> LexError {
    LexError::Unsupported(message.to_owned())
}

impl<'a> Lexer<'a> {
    pub fn new(sent: &'a [u8], syntax: Syntax) -> Result<Self, LexError> {
        // Tokens hold 32-bit offsets, and decoding can triple the text's length.
        if sent.len() >= 1 << 30 {
            return Err(unsupported("the text is longer than Postgres's limit of 1 GB"));
        }
        if memchr(0, sent).is_some() {
            return Err(unsupported("the text holds a zero byte"));
        }
        let text = syntax.encoding.mask(sent).ok_or_else(|| {
            unsupported("pghold cannot read this text in the client_encoding in force; use UTF8")
        })?;
        Ok(Self {
            text,
            sent,
            standard_strings: syntax.standard_conforming_strings,
            at: 0,
            signs_end: 0,
        })
    }

    /// A lexer for text that will not be run, so none of the checks in `new` apply.
    pub fn unchecked(text: &'a str, standard_strings: bool) -> Self {
        let sent = text.as_bytes();
        Self { text: sent.into(), sent, standard_strings, at: 0, signs_end: 0 }
    }

    /// Where the next token or comment starts.
    pub fn next_start(&self) -> usize {
        self.skip(self.at, SPACE)
    }

    /// The next token or comment.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Lexeme>, LexError> {
        let start = self.skip(self.at, SPACE);
        let (class, end) = match (self.byte(start), self.byte(start + 1)) {
            (0, _) => return Ok(None),
            (b'\'', _) => (Class::String, self.string(start, self.plain_quoting())?),
            (b'n' | b'N', b'\'') => (Class::String, self.string(start + 1, self.plain_quoting())?),
            (b'e' | b'E', b'\'') => {
                (Class::EscapeString, self.string(start + 1, Quoting::Backslashes)?)
            }
            (b'b' | b'B' | b'x' | b'X', b'\'') => {
                (Class::Bits, self.string(start + 1, Quoting::Bare)?)
            }
            (b'u' | b'U', b'&') if matches!(self.byte(start + 2), b'\'' | b'"') => {
                self.unicode(start)?
            }
            (first, _) if has(first, LETTER) => (Class::Word, self.skip(start + 1, NAME)),
            (b'"', _) => (Class::QuotedName, self.quoted_name(start)?),
            (b'0'..=b'9', _) | (b'.', b'0'..=b'9') => (Class::Number, self.number(start)),
            (b'$', b'0'..=b'9') => (Class::Parameter, self.skip(start + 1, DIGIT)),
            (b'$', _) => self.dollar(start)?,
            (b'-', b'-') => (Class::Comment, self.line_end(start)),
            (b'/', b'*') => (Class::Comment, self.block_comment(start)?),
            (b':', b':' | b'=') | (b'.', b'.') => (Class::Symbol, start + 2),
            (first, _) if has(first, OPERATOR) => (Class::Operator, self.operator(start)),
            _ => (Class::Symbol, start + 1),
        };
        self.at = end;
        Ok(Some(Lexeme { class, start, end }))
    }

    /// The byte at `at`, or zero past the end.
    pub fn byte(&self, at: usize) -> u8 {
        self.text.get(at).copied().unwrap_or(0)
    }

    fn rest(&self, at: usize) -> &[u8] {
        self.text.get(at..).unwrap_or_default()
    }

    fn skip(&self, at: usize, flags: u8) -> usize {
        at + self.rest(at).iter().take_while(|&&byte| has(byte, flags)).count()
    }

    pub fn line_end(&self, at: usize) -> usize {
        memchr2(b'\n', b'\r', self.rest(at)).map_or(self.text.len(), |n| at + n)
    }

    pub fn block_comment(&self, start: usize) -> Result<usize, LexError> {
        let (mut at, mut depth) = (start + 2, 1_usize);
        while depth > 0 {
            at += memchr2(b'*', b'/', self.rest(at))
                .ok_or_else(|| invalid("unterminated /* comment", start))?;
            (at, depth) = match (self.byte(at), self.byte(at + 1)) {
                (b'*', b'/') => (at + 2, depth - 1),
                (b'/', b'*') => (at + 2, depth + 1),
                _ => (at + 1, depth),
            };
        }
        Ok(at)
    }

    pub fn plain_quoting(&self) -> Quoting {
        if self.standard_strings { Quoting::Doubled } else { Quoting::Backslashes }
    }

    fn string(&self, mut open: usize, quoting: Quoting) -> Result<usize, LexError> {
        loop {
            let end = self.segment(open, quoting)?;
            match self.continuation(end) {
                Some(next) => open = next,
                None => return Ok(end),
            }
        }
    }

    /// The offset just past the quote that closes the one at `open`.
    pub fn segment(&self, open: usize, quoting: Quoting) -> Result<usize, LexError> {
        let quote = self.byte(open);
        let escape = if quoting == Quoting::Backslashes { b'\\' } else { quote };
        let mut at = open + 1;
        while let Some(n) = memchr2(quote, escape, self.rest(at)) {
            at += n;
            if self.byte(at) == quote && (quoting == Quoting::Bare || self.byte(at + 1) != quote) {
                return Ok(at + 1);
            }
            at += 2;
        }
        let what = if quote == b'"' { "identifier" } else { "string" };
        Err(invalid(&format!("unterminated quoted {what}"), open))
    }

    /// The opening quote of a string's continuation, if it has one. SQL joins two strings that are
    /// separated only by whitespace and `--` comments, with at least one line break.
    pub fn continuation(&self, mut at: usize) -> Option<usize> {
        let mut broken = false;
        loop {
            match self.byte(at) {
                b'\'' if broken => return Some(at),
                b'-' if self.byte(at + 1) == b'-' => at = self.line_end(at),
                byte if has(byte, SPACE) => {
                    broken |= matches!(byte, b'\n' | b'\r');
                    at += 1;
                }
                _ => return None,
            }
        }
    }

    fn quoted_name(&self, open: usize) -> Result<usize, LexError> {
        match self.segment(open, Quoting::Doubled)? {
            end if end == open + 2 => Err(invalid("zero-length delimited identifier", open)),
            end => Ok(end),
        }
    }

    fn unicode(&self, start: usize) -> Result<(Class, usize), LexError> {
        let (class, end) = match self.byte(start + 2) {
            b'"' => (Class::UnicodeName, self.quoted_name(start + 2)?),
            _ if self.standard_strings => {
                (Class::UnicodeString, self.string(start + 2, Quoting::Doubled)?)
            }
            _ => return Err(invalid("unsafe use of string constant with Unicode escapes", start)),
        };
        Ok((class, self.uescape(end)?.map_or(end, |escape| escape.end)))
    }

    /// The string in a UESCAPE clause that starts at `at`.
    pub fn uescape(&self, at: usize) -> Result<Option<Lexeme>, LexError> {
        let word = self.skip_comments(at)?;
        let word_end = self.skip(word, NAME);
        if !self.text[word..word_end].eq_ignore_ascii_case(b"uescape") {
            return Ok(None);
        }
        let start = self.skip_comments(word_end)?;
        let (class, end) = match (self.byte(start), self.byte(start + 1)) {
            (b'\'', _) => (Class::String, self.string(start, self.plain_quoting())?),
            (b'e' | b'E', b'\'') => {
                (Class::EscapeString, self.string(start + 1, Quoting::Backslashes)?)
            }
            (b'$', _) => self.dollar(start)?,
            _ => (Class::Symbol, start),
        };
        if class == Class::Symbol {
            return Err(invalid("UESCAPE must be followed by a simple string literal", start));
        }
        Ok(Some(Lexeme { class, start, end }))
    }

    fn skip_comments(&self, mut at: usize) -> Result<usize, LexError> {
        loop {
            at = self.skip(at, SPACE);
            at = match (self.byte(at), self.byte(at + 1)) {
                (b'-', b'-') => self.line_end(at),
                (b'/', b'*') => self.block_comment(at)?,
                _ => return Ok(at),
            };
        }
    }

    /// The length of the `$tag$` at `start`.
    pub fn dollar_tag(&self, start: usize) -> Option<usize> {
        let close = self.skip(start + 1, LETTER | DIGIT);
        (self.byte(close) == b'$' && !has(self.byte(start + 1), DIGIT)).then_some(close + 1 - start)
    }

    fn dollar(&self, start: usize) -> Result<(Class, usize), LexError> {
        let Some(length) = self.dollar_tag(start) else { return Ok((Class::Symbol, start + 1)) };
        let (tag, body) = self.sent[start..].split_at(length);
        let close = memmem::find(body, tag);
        // Conversion to the server's encoding can map two different characters to one, so Postgres
        // might see the closing tag at any earlier dollar sign.
        if !tag.is_ascii() && close != memchr(b'$', body) {
            return Err(unsupported("a dollar quote that holds a $ must have an ASCII tag"));
        }
        let close = close.ok_or_else(|| invalid("unterminated dollar-quoted string", start))?;
        Ok((Class::DollarString, start + close + 2 * length))
    }

    /// Postgres 16 added `0x1F` and `1_000`. Since 15, a name directly after a number is an error,
    /// so such text is lexed as 14 lexes it: `1e'\''` is 1 followed by an escape string.
    fn number(&self, start: usize) -> usize {
        let radix = match (self.byte(start), self.byte(start + 1)) {
            (b'0', b'x' | b'X') => 16,
            (b'0', b'o' | b'O') => 8,
            (b'0', b'b' | b'B') => 2,
            _ => 10,
        };
        let end = match radix {
            10 => self.decimal(start, true),
            _ => self.digits(start + 2, radix, true),
        };
        let bare_prefix = radix != 10 && end == start + 2;
        if bare_prefix || has(self.byte(end), NAME) { self.decimal(start, false) } else { end }
    }

    fn decimal(&self, start: usize, underscores: bool) -> usize {
        let digits = |at| match self.byte(at) {
            b'0'..=b'9' => self.digits(at, 10, underscores),
            _ => at,
        };
        let mut at = digits(start);
        if self.byte(at) == b'.' && self.byte(at + 1) != b'.' {
            at = digits(at + 1);
        }
        if matches!(self.byte(at), b'e' | b'E') {
            let exponent = at + 1 + usize::from(matches!(self.byte(at + 1), b'+' | b'-'));
            if self.byte(exponent).is_ascii_digit() {
                at = digits(exponent);
            }
        }
        at
    }

    fn digits(&self, mut at: usize, radix: u32, underscores: bool) -> usize {
        loop {
            let digit = at + usize::from(underscores && self.byte(at) == b'_');
            if !char::from(self.byte(digit)).is_digit(radix) {
                return at;
            }
            at = digit + 1;
        }
    }

    /// An operator stops at a comment. It may end in `+` or `-` only if it contains a character
    /// that no standard SQL operator has, so `a=-1` compares with minus one.
    fn operator(&mut self, start: usize) -> usize {
        let mut end = start + 1;
        if start < self.signs_end {
            return end;
        }
        while has(self.byte(end), OPERATOR)
            && !matches!((self.byte(end), self.byte(end + 1)), (b'-', b'-') | (b'/', b'*'))
        {
            end += 1;
        }
        if self.text[start..end].iter().all(|byte| b"+-*/<>=".contains(byte)) {
            self.signs_end = end;
            while end > start + 1 && matches!(self.byte(end - 1), b'+' | b'-') {
                end -= 1;
            }
        }
        end
    }
}
