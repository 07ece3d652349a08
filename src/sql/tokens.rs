//! A statement's tokens, and a slice type for matching on them.
//!
//! Any index may be passed: one that is out of range gives `Kind::End` and matches nothing.

use super::keywords::Keyword;
use super::lexer::{Class, Lexeme};
use super::name::ObjectName;
use super::syntax::LexError;
use super::value::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An unquoted word.
    Word(Option<Keyword>),
    /// A quoted name, or a word in a place where it cannot be a keyword.
    Name,
    String,
    Bits,
    Number,
    Parameter,
    Operator,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
struct Token {
    kind: Kind,
    /// The byte range of its value in `TokenList::values`.
    start: u32,
    end: u32,
    /// For an opening bracket, how many tokens ahead it closes.
    width: u32,
}

#[derive(Debug, Default)]
pub(super) struct TokenList {
    tokens: Vec<Token>,
    values: String,
    /// The brackets not yet closed.
    open: Vec<usize>,
}

impl TokenList {
    pub fn with_capacity(bytes: usize) -> Self {
        let (tokens, values) = (Vec::with_capacity(bytes / 4), String::with_capacity(bytes));
        Self { tokens, values, open: Vec::new() }
    }

    pub fn view(&self) -> Tokens<'_> {
        Tokens { tokens: &self.tokens, values: &self.values }
    }

    pub fn depth(&self) -> usize {
        self.open.len()
    }

    pub fn in_brackets(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn push(&mut self, source: &Source, lexeme: Lexeme) -> Result<(), LexError> {
        let start = self.values.len();
        source.value(lexeme, &mut self.values)?;
        let (value, index) = (&self.values[start..], self.tokens.len());
        let kind = match lexeme.class {
            Class::Word => self.word_kind(value),
            Class::QuotedName | Class::UnicodeName => Kind::Name,
            Class::String | Class::EscapeString | Class::UnicodeString | Class::DollarString => {
                Kind::String
            }
            Class::Bits => Kind::Bits,
            Class::Number => Kind::Number,
            Class::Parameter => Kind::Parameter,
            Class::Operator => Kind::Operator,
            Class::Symbol | Class::Comment => Kind::Symbol,
        };
        let mut width = 0;
        match (kind, value) {
            (Kind::Symbol, "(" | "[") => {
                self.open.push(index);
                // An unclosed bracket contains everything after it.
                width = u32::MAX / 2;
            }
            (Kind::Symbol, ")" | "]") => {
                if let Some(open) = self.open.pop() {
                    self.tokens[open].width = (index - open) as u32;
                }
            }
            _ => {}
        }
        self.tokens.push(Token { kind, start: start as u32, end: self.values.len() as u32, width });
        Ok(())
    }

    /// Any word is a plain name after a dot, and as a label: `t.from`, `1 AS into`.
    fn word_kind(&self, word: &str) -> Kind {
        let (view, last) = (self.view(), self.tokens.len().wrapping_sub(1));
        if view.is(last, ".") {
            return Kind::Name;
        }
        match Keyword::of(word) {
            Some(Keyword::Reserved | Keyword::FunctionName)
                if view.is(last, "as")
                    && !matches!(word, "select" | "table" | "with" | "not" | "on") =>
            {
                Kind::Name
            }
            keyword => Kind::Word(keyword),
        }
    }
}

/// A slice of a statement's tokens.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tokens<'a> {
    tokens: &'a [Token],
    values: &'a str,
}

impl<'a> Tokens<'a> {
    pub fn len(self) -> usize {
        self.tokens.len()
    }

    pub fn is_empty(self) -> bool {
        self.tokens.is_empty()
    }

    pub fn kind(self, at: usize) -> Kind {
        self.tokens.get(at).map_or(Kind::End, |token| token.kind)
    }

    /// A name after folding, a string without its quotes, and anything else as written.
    pub fn value(self, at: usize) -> &'a str {
        self.tokens.get(at).map_or("", |t| &self.values[t.start as usize..t.end as usize])
    }

    /// The unquoted word, operator or punctuation at `at`; otherwise empty.
    pub fn bare(self, at: usize) -> &'a str {
        match self.kind(at) {
            Kind::Word(_) | Kind::Operator | Kind::Symbol => self.value(at),
            _ => "",
        }
    }

    pub fn is(self, at: usize, bare: &str) -> bool {
        self.bare(at) == bare
    }

    /// Whether the token can be the name of a table, a column or an alias.
    pub fn is_name(self, at: usize) -> bool {
        matches!(
            self.kind(at),
            Kind::Name | Kind::Word(None | Some(Keyword::Unreserved | Keyword::ColumnName))
        )
    }

    /// Whether the words of `phrase` start at `at`, in any letter case.
    pub fn has(self, at: usize, phrase: &str) -> bool {
        let mut words = phrase.split(' ').enumerate();
        words.all(|(n, word)| self.bare(at.wrapping_add(n)).eq_ignore_ascii_case(word))
    }

    pub fn slice(self, from: usize, to: usize) -> Self {
        Self { tokens: self.tokens.get(from..to.min(self.len())).unwrap_or_default(), ..self }
    }

    /// The index in `whole` at which this slice starts, if it is a part of `whole`.
    pub(super) fn start_in(self, whole: Self) -> Option<usize> {
        let bytes = self.tokens.as_ptr().addr().checked_sub(whole.tokens.as_ptr().addr())?;
        Some(bytes / size_of::<Token>()).filter(|start| start + self.len() <= whole.len())
    }

    pub fn skip(self, count: usize) -> Self {
        self.slice(count, self.len())
    }

    /// The index after the token at `at`, or after the closing bracket if it opens one.
    pub fn after(self, at: usize) -> usize {
        self.tokens.get(at).map_or(self.len(), |t| (at + t.width as usize + 1).min(self.len()))
    }

    /// What is inside the parentheses that open at `at`.
    pub fn group(self, at: usize) -> Option<Self> {
        self.is(at, "(").then(|| self.slice(at + 1, at + self.tokens[at].width as usize))
    }

    /// The indexes of the tokens that are not inside brackets.
    pub fn top(self) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(0), move |&at| Some(self.after(at)))
            .take_while(move |&at| at < self.len())
    }

    /// Like `top`, but also skips CASE expressions.
    pub fn outside_case(self) -> impl Iterator<Item = usize> {
        let mut depth = 0_usize;
        self.top().filter(move |&at| {
            match self.bare(at) {
                "case" => depth += 1,
                "end" => depth = depth.saturating_sub(1),
                _ => {}
            }
            depth == 0
        })
    }

    /// The first index outside brackets at which `phrase` starts.
    pub fn find(self, phrase: &str) -> Option<usize> {
        self.top().find(|&at| self.has(at, phrase))
    }

    /// Everything before `phrase`, or all the tokens if it is absent.
    pub fn before(self, phrase: &str) -> Self {
        self.slice(0, self.find(phrase).unwrap_or(self.len()))
    }

    /// Everything after `phrase`.
    pub fn following(self, phrase: &str) -> Option<Self> {
        self.find(phrase).map(|at| self.skip(at + phrase.split(' ').count()))
    }

    /// Splits at each `separator` that is outside brackets and CASE.
    pub fn split(self, separator: &str) -> impl Iterator<Item = Self> {
        let ends = self.outside_case().filter(move |&at| self.is(at, separator));
        let mut from = 0;
        ends.chain([self.len()])
            .map(move |end| self.slice(std::mem::replace(&mut from, end + 1), end))
    }

    /// The index after the dotted name that starts at `at`.
    pub fn name_end(self, mut at: usize) -> usize {
        while self.is(at + 1, ".") && self.kind(at + 2) == Kind::Name {
            at += 2;
        }
        at + 1
    }

    /// The schema and name of the dotted name from `at` to `end`. A leading database name is
    /// ignored, since Postgres accepts only the current one.
    pub fn name_parts(self, at: usize, end: usize) -> (Option<&'a str>, &'a str) {
        ((end >= at + 3).then(|| self.value(end - 3)), self.value(end - 1))
    }

    /// Moves past `phrase` if it comes next.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let found = self.has(0, phrase);
        if found {
            *self = self.skip(phrase.split(' ').count());
        }
        found
    }

    pub fn eat_group(&mut self) -> Option<Self> {
        let group = self.group(0)?;
        *self = self.skip(self.after(0));
        Some(group)
    }

    /// Moves past a name, with or without a schema.
    pub fn eat_name(&mut self) -> Option<ObjectName> {
        if !self.is_name(0) && self.kind(0) != Kind::Word(Some(Keyword::FunctionName)) {
            return None;
        }
        let end = self.name_end(0);
        let (schema, name) = self.name_parts(0, end);
        *self = self.skip(end);
        Some(ObjectName { schema: schema.map(str::to_owned), name: name.to_owned() })
    }
}

/// 0 for `$1`.
pub fn parameter_index(parameter: &str) -> Option<usize> {
    parameter.trim_start_matches('$').parse::<usize>().ok()?.checked_sub(1)
}
