//! `src/sql` for the packages that cannot link to pghold: `tests/scanner` and `fuzz`. It leaves out
//! `tree`, since sqlparser is slow to build, and makes the lexer public.

#![allow(dead_code, unused_imports, reason = "each package uses a part")]

#[path = "../../src/sql/control.rs"]
mod control;
#[path = "../../src/sql/encoding.rs"]
mod encoding;
#[path = "../../src/sql/keywords.rs"]
mod keywords;
#[path = "../../src/sql/lexer.rs"]
mod lexer;
#[path = "../../src/sql/name.rs"]
mod name;
#[path = "../../src/sql/psql.rs"]
pub mod psql;
#[path = "../../src/sql/script.rs"]
mod script;
#[path = "../../src/sql/shape.rs"]
mod shape;
#[path = "../../src/sql/split.rs"]
mod split;
#[path = "../../src/sql/syntax.rs"]
mod syntax;
#[path = "../../src/sql/tokens.rs"]
mod tokens;
#[path = "../../src/sql/value.rs"]
mod value;

pub use control::Control;
pub use encoding::Encoding;
pub use keywords::Keyword;
pub use lexer::{Class, Lexeme};
pub use name::ObjectName;
pub use script::{Script, Statement};
pub use shape::shape;
pub use syntax::{LexError, Syntax};
pub use tokens::{Kind, Tokens};

/// Every token and comment.
pub fn lexemes(text: &[u8], syntax: Syntax) -> Result<Vec<Lexeme>, LexError> {
    let mut lexer = lexer::Lexer::new(text, syntax)?;
    std::iter::from_fn(|| lexer.next().transpose()).collect()
}
