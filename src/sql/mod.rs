//! Text to statements. Pure: no I/O and no clock.

use std::borrow::Cow;
use std::ops::Range;

/// A `client_encoding`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Encoding(u8);

impl Encoding {
    pub const UTF8: Self = Self(0);

    /// From the name in a ParameterStatus. Any name gives a value; under one
    /// that the lexer cannot follow, text that is not ASCII is a `LexError`.
    pub fn from_name(name: &str) -> Self {
        todo!()
    }
    /// For display and names. Undecodable bytes become U+FFFD.
    pub fn decode(self, bytes: &[u8]) -> Cow<'_, str> {
        todo!()
    }
    /// `None` if a character has no spelling in this encoding.
    pub fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        todo!()
    }
}

/// The connection settings that change how Postgres reads text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Syntax {
    pub standard_conforming_strings: bool,
    pub encoding: Encoding,
}

impl Default for Syntax {
    fn default() -> Self {
        Self { standard_conforming_strings: true, encoding: Encoding::UTF8 }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum LexError {
    /// Postgres's scanner rejects this text too.
    #[error("{message}")]
    Invalid { message: String, offset: usize },
    /// Postgres might accept it, but pghold cannot be sure how it would read it.
    #[error("{0}")]
    Unsupported(String),
}

/// Replaces `out` with the text's shape: its tokens without comments or literal
/// values. Allocates nothing once `out` has grown. Equal shapes mean equal
/// token sequences, apart from the values of literals.
pub fn shape(text: &[u8], syntax: Syntax, out: &mut Vec<u8>) -> Result<(), LexError> {
    todo!()
}

/// One message: a Query, or the text of a Parse.
#[derive(Debug)]
pub struct Script {
    /// Without empty statements: Postgres completes exactly these, in order.
    pub statements: Vec<Statement>,
    /// Approval tokens in leading or trailing `/* pghold ... */` comments.
    pub comment_tokens: Vec<String>,
}

impl Script {
    pub fn parse(text: &[u8], syntax: Syntax) -> Result<Self, LexError> {
        todo!()
    }

    /// What makes two messages the same: every token with its value. Comments,
    /// spacing, keyword case, a final semicolon and `SET pghold.*` do not count.
    pub fn canonical(&self) -> Vec<u8> {
        todo!()
    }
}

#[derive(Debug)]
pub struct Statement {
    /// Byte range in the message, first token to last, without the semicolon.
    pub span: Range<usize>,
    /// That range, decoded.
    pub text: String,
    pub control: Control,
}

/// What a statement does to the state of its connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    None,
    Begin,
    /// COMMIT or END.
    Commit {
        chain: bool,
    },
    /// ROLLBACK or ABORT.
    Rollback {
        chain: bool,
    },
    PrepareTransaction,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// `PREPARE name AS ...`
    Prepare(String),
    /// `DEALLOCATE name`; `None` for ALL.
    Deallocate(Option<String>),
    DiscardAll,
    /// SET or RESET of a parameter, named in lower case (`all` for RESET ALL).
    /// `value` is `None` for RESET and DEFAULT; a list is joined with commas.
    Set {
        name: String,
        value: Option<String>,
    },
    /// COPY FROM STDIN.
    CopyIn,
}

/// A name as the statement spelled it, after case folding and truncation.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectName {
    pub schema: Option<String>,
    pub name: String,
}

impl ObjectName {
    /// Always quoted: safe in SQL and in `to_regclass`.
    pub fn quoted(&self) -> String {
        match &self.schema {
            Some(schema) => format!("{}.{}", quote_ident(schema), quote_ident(&self.name)),
            None => quote_ident(&self.name),
        }
    }
}

pub fn quote_ident(name: &str) -> String {
    postgres_protocol::escape::escape_identifier(name)
}

/// Correct under either `standard_conforming_strings`.
pub fn quote_literal(value: &str) -> String {
    postgres_protocol::escape::escape_literal(value)
}
