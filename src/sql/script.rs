//! Parses a message into its statements.

use std::ops::Range;

use super::control::Control;
use super::encoding::Encoding;
use super::lexer::{Class, Lexeme, Lexer};
use super::shape;
use super::split::Splitter;
use super::syntax::{Bounds, LexError, ScriptError, Syntax};
use super::tokens::{TokenList, Tokens};
use super::value::Source;

/// One message: a Query, or the text of a Parse.
#[derive(Debug)]
pub struct Script {
    /// Empty statements are omitted, so Postgres completes exactly these, in order.
    pub statements: Vec<Statement>,
    /// Approval tokens in leading or trailing `/* pghold ... */` comments.
    pub comment_tokens: Vec<String>,
}

#[derive(Debug)]
pub struct Statement {
    /// Byte range in the message, first token to last, without the semicolon.
    pub span: Range<usize>,
    /// That range, decoded.
    pub text: String,
    pub control: Control,
    tokens: TokenList,
    syntax: Syntax,
    /// The original bytes of that range, if decoding changed them.
    encoded: Option<Vec<u8>>,
    plain_backslash: bool,
}

impl Script {
    pub fn parse(text: &[u8], syntax: Syntax) -> Result<Self, LexError> {
        Ok(Self::parse_within(text, syntax, Bounds::NONE)?)
    }

    pub fn parse_within(text: &[u8], syntax: Syntax, bounds: Bounds) -> Result<Self, ScriptError> {
        let lexer = Lexer::new(text, syntax)?;
        let mut source = Source { lexer, bytes: text, encoding: syntax.encoding };
        let mut script = Self { statements: Vec::with_capacity(1), comment_tokens: Vec::new() };
        let mut partial = PartialStatement::with_capacity(text.len().min(4096));
        // Approval tokens from comments. They are dropped if the comment turns out to be in the
        // middle of a statement.
        let mut pending = Vec::new();
        while let Some(lexeme) = source.lexer.next()? {
            if lexeme.class == Class::Comment {
                pending.extend(approval_tokens(&text[lexeme.start..lexeme.end]));
            } else if partial.ends_at(&source, lexeme) {
                script.comment_tokens.append(&mut pending);
                script.statements.extend(std::mem::take(&mut partial).finish(&source));
            } else {
                match partial.span {
                    Some(_) => pending.clear(),
                    None => script.comment_tokens.append(&mut pending),
                }
                partial.push(&source, lexeme)?;
                if partial.tokens.depth() > bounds.nesting {
                    return Err(ScriptError::TooDeep(bounds.nesting));
                } else if script.statements.len() >= bounds.statements {
                    return Err(ScriptError::TooMany(bounds.statements));
                }
            }
        }
        script.comment_tokens.append(&mut pending);
        script.statements.extend(partial.finish(&source));
        Ok(script)
    }

    /// Bytes that are equal for two messages exactly when their tokens and values are. Comments,
    /// spacing, keyword case, a final semicolon and `SET pghold.*` are ignored.
    pub fn canonical(&self) -> Vec<u8> {
        self.serialize::<true>()
    }

    /// Like `canonical`, but ignoring the values of literals too.
    pub fn shape(&self) -> Vec<u8> {
        self.serialize::<false>()
    }

    fn serialize<const VALUES: bool>(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for statement in &self.statements {
            if matches!(&statement.control, Control::Set { name, .. } if name.starts_with("pghold."))
            {
                continue;
            }
            let bytes = statement.encoded.as_deref().unwrap_or(statement.text.as_bytes());
            // This cannot fail, since it lexed as part of its message. If it does, use the raw
            // bytes, which match only an identical statement.
            if shape::write::<VALUES>(bytes, statement.syntax, &mut out).is_err() {
                out.extend_from_slice(bytes);
            }
            out.push(0);
        }
        out
    }
}

impl Statement {
    pub fn tokens(&self) -> Tokens<'_> {
        self.tokens.view()
    }

    /// Each token's byte range in `text`. It lexes again, so that the hot path need not store them.
    pub(super) fn token_spans(&self) -> Option<Vec<Range<usize>>> {
        let syntax = Syntax { encoding: Encoding::UTF8, ..self.syntax };
        let mut lexer = Lexer::new(self.text.as_bytes(), syntax).ok()?;
        let mut spans = Vec::with_capacity(self.tokens().len());
        while let Some(lexeme) = lexer.next().ok()? {
            if lexeme.class != Class::Comment {
                spans.push(lexeme.start..lexeme.end);
            }
        }
        (spans.len() == self.tokens().len()).then_some(spans)
    }

    /// Whether `standard_conforming_strings` decides where one of its strings ends.
    pub fn has_ambiguous_quote(&self) -> bool {
        self.plain_backslash && self.text.contains("\\'")
    }
}

/// A statement that is still being read.
#[derive(Default)]
pub(super) struct PartialStatement {
    tokens: TokenList,
    splitter: Splitter,
    span: Option<Range<usize>>,
    plain_backslash: bool,
}

impl PartialStatement {
    fn with_capacity(bytes: usize) -> Self {
        Self { tokens: TokenList::with_capacity(bytes), ..Self::default() }
    }

    pub fn ends_at(&self, source: &Source, lexeme: Lexeme) -> bool {
        source.bytes[lexeme.start] == b';' && self.splitter.ends_at_semicolon(&self.tokens)
    }

    pub fn push(&mut self, source: &Source, lexeme: Lexeme) -> Result<(), LexError> {
        self.tokens.push(source, lexeme)?;
        self.splitter.update(&self.tokens);
        self.span.get_or_insert(lexeme.start..lexeme.end).end = lexeme.end;
        self.plain_backslash |= matches!(lexeme.class, Class::String | Class::UnicodeName)
            && source.bytes[lexeme.start..lexeme.end].contains(&b'\\');
        Ok(())
    }

    /// `None` for an empty statement.
    pub fn finish(self, source: &Source) -> Option<Statement> {
        let span = self.span?;
        let bytes = &source.bytes[span.clone()];
        let text = source.encoding.decode(bytes).into_owned();
        Some(Statement {
            control: Control::of(self.tokens.view()),
            tokens: self.tokens,
            syntax: Syntax {
                standard_conforming_strings: source.lexer.standard_strings,
                encoding: source.encoding,
            },
            encoded: (text.as_bytes() != bytes).then(|| bytes.to_vec()),
            plain_backslash: self.plain_backslash,
            span,
            text,
        })
    }
}

/// The IDs in `/* pghold snapshot_id=ID approval_id=ID,ID */`.
fn approval_tokens(comment: &[u8]) -> Vec<String> {
    let inside = comment[2..].trim_ascii_start();
    if !inside.get(..6).is_some_and(|word| word.eq_ignore_ascii_case(b"pghold")) {
        return Vec::new();
    }
    let inside = String::from_utf8_lossy(&inside[6..]);
    let is_key =
        |word: &&str| ["snapshot_id", "approval_id"].iter().any(|k| word.eq_ignore_ascii_case(k));
    let words = inside.split(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != '-');
    let from_first_key = words.skip_while(|word| !is_key(word));
    from_first_key.filter(|word| !word.is_empty() && !is_key(word)).map(str::to_owned).collect()
}
