//! Text to statements. Pure: no I/O and no clock.
//!
//! Whenever Postgres 14 to 19 accepts a message, it finds the statements that
//! `Script::parse` finds, and no others.

mod control;
mod encoding;
mod keywords;
mod lexer;
pub mod psql;
mod render;
mod script;
mod shape;
mod split;
#[cfg(test)]
mod tests;
mod tokens;
pub mod tree;
mod value;

pub use control::Control;
pub use encoding::Encoding;
pub use keywords::{Keyword, sections};
pub use script::{Script, Statement};
pub use shape::shape;
pub use tokens::{Kind, Tokens};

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

/// A name as the statement spelled it, after case folding and truncation.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectName {
    pub schema: Option<String>,
    pub name: String,
}

/// For people: `public.users`.
impl std::fmt::Display for ObjectName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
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
