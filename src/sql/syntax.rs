//! What the lexer is told, and why it may give up.

use super::Encoding;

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
