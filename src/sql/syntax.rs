//! The lexer's settings, limits and errors.

use super::encoding::Encoding;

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

/// Limits on a message. They are checked during parsing, before it has used much memory.
#[derive(Clone, Copy)]
pub struct Bounds {
    /// Brackets that are open at once.
    pub nesting: usize,
    pub statements: usize,
}

impl Bounds {
    pub const NONE: Self = Self { nesting: usize::MAX, statements: usize::MAX };
}

/// Why `Script::parse_within` stopped early.
#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error(transparent)]
    Lex(#[from] LexError),
    #[error("brackets are nested deeper than pghold's limit of {0} (--max-nesting)")]
    TooDeep(usize),
    #[error("the message has more statements than pghold's limit of {0} (--max-statements)")]
    TooMany(usize),
}

impl From<ScriptError> for LexError {
    fn from(unread: ScriptError) -> Self {
        match unread {
            ScriptError::Lex(error) => error,
            limit => Self::Unsupported(limit.to_string()),
        }
    }
}
