//! The lexemes of a text that may be invalid, with its brackets paired and its comments set aside.

use std::ops::Range;

use super::string::Quoting;
use crate::sql::lenient::{self, Class};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    String(Quoting),
    Number,
    Parameter,
    Word,
    QuotedName,
    Symbol,
}

struct Lexeme {
    kind: Kind,
    /// Its byte range without the quotes. An unterminated string runs to the end of the text.
    body: Range<usize>,
    /// For an opening bracket or a CASE, the index of the lexeme that closes it.
    close: Option<usize>,
}

/// Any index may be passed to the methods: one that is out of range matches nothing.
pub struct Lexemes<'a> {
    text: &'a str,
    lexemes: Vec<Lexeme>,
    pub comments: Vec<Range<usize>>,
    /// No string, quoted name or comment is left unterminated.
    pub is_whole: bool,
}

impl<'a> Lexemes<'a> {
    /// `plain` says how to read `'...'`, which depends on `standard_conforming_strings`.
    pub fn new(text: &'a str, plain: Quoting) -> Self {
        let mut this = Self { text, lexemes: Vec::new(), comments: Vec::new(), is_whole: true };
        for lenient::Token { class, body, is_closed } in
            lenient::tokens(text, plain == Quoting::Doubled)
        {
            this.is_whole = is_closed;
            let kind = match class {
                Class::Comment => {
                    this.comments.push(body);
                    continue;
                }
                Class::String => Kind::String(plain),
                Class::EscapeString => Kind::String(Quoting::Backslashes),
                Class::UnicodeString => Kind::String(Quoting::Unicode),
                Class::DollarString => Kind::String(Quoting::Dollar),
                Class::Bits => Kind::String(Quoting::Doubled),
                Class::Number => Kind::Number,
                Class::Parameter => Kind::Parameter,
                Class::Word => Kind::Word,
                Class::QuotedName | Class::UnicodeName => Kind::QuotedName,
                Class::Operator | Class::Symbol => Kind::Symbol,
            };
            this.lexemes.push(Lexeme { kind, body, close: None });
        }
        this.pair_brackets();
        this
    }

    fn pair_brackets(&mut self) {
        let mut open = Vec::new();
        for at in 0..self.len() {
            // A CASE that is still open here is PL/pgSQL's CASE statement, which is not a bracket.
            while self.is_any(at, &[")", "]", ";"])
                && let Some(case) = open.pop_if(|last| self.is(*last, "case"))
            {
                self.lexemes[case].close = None;
            }
            if self.is_any(at, &["(", "[", "case"]) {
                self.lexemes[at].close = Some(self.len());
                open.push(at);
            } else if let Some(opener) = open.pop_if(|last| {
                self.is_any(at, if self.is(*last, "case") { &["end"] } else { &[")", "]"] })
            }) {
                self.lexemes[opener].close = Some(at);
            }
        }
    }

    pub fn len(&self) -> usize {
        self.lexemes.len()
    }

    pub fn kind(&self, at: usize) -> Option<Kind> {
        self.lexemes.get(at).map(|lexeme| lexeme.kind)
    }

    pub fn span(&self, at: usize) -> Range<usize> {
        self.lexemes.get(at).map_or(0..0, |lexeme| lexeme.body.clone())
    }

    pub fn body(&self, at: usize) -> &'a str {
        &self.text[self.span(at)]
    }

    /// Whether it is this unquoted word or symbol, in any letter case.
    pub fn is(&self, at: usize, bare: &str) -> bool {
        self.is_any(at, &[bare])
    }

    pub fn is_any(&self, at: usize, choices: &[&str]) -> bool {
        let body = self.body(at);
        matches!(self.kind(at), Some(Kind::Word | Kind::Symbol))
            && choices.iter().any(|choice| body.eq_ignore_ascii_case(choice))
    }

    /// Whether the lexeme before `at` is one of these.
    pub fn follows(&self, at: usize, choices: &[&str]) -> bool {
        self.is_any(at.wrapping_sub(1), choices)
    }

    pub fn is_name(&self, at: usize) -> bool {
        matches!(self.kind(at), Some(Kind::Word | Kind::QuotedName))
    }

    pub fn is_string(&self, at: usize) -> bool {
        matches!(self.kind(at), Some(Kind::String(_)))
    }

    /// The indexes between the bracket that opens at `at` and the one that closes it.
    pub fn inside(&self, at: usize) -> Option<Range<usize>> {
        Some(at + 1..self.lexemes.get(at)?.close?)
    }

    /// The index after the lexeme at `at`, or after the closing bracket if it opens one.
    pub fn after(&self, at: usize) -> usize {
        self.inside(at).map_or(at, |inside| inside.end) + 1
    }

    /// The indexes in `range` that are not inside brackets.
    pub fn top(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(range.start), |&at| Some(self.after(at)))
            .take_while(move |&at| at < range.end)
    }

    /// Splits `range` at the commas that are not inside brackets.
    pub fn items(&self, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let mut from = range.start;
        let ends = self.top(range.clone()).filter(|&at| self.is(at, ",")).chain([range.end]);
        ends.map(move |end| std::mem::replace(&mut from, end + 1)..end)
    }
}
