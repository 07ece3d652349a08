//! Splits SQL text into statements and tokens. It does no I/O and reads no clock.
//!
//! For any message that Postgres 14 to 19 accepts, `Script::parse` finds exactly the statements
//! that Postgres finds.

mod control;
mod encoding;
#[cfg(test)]
mod encoding_tests;
mod keywords;
pub mod lenient;
mod lexer;
mod name;
pub mod psql;
mod quote;
mod render;
mod script;
mod shape;
mod split;
mod syntax;
#[cfg(test)]
mod tests;
mod tokens;
pub mod tree;
mod value;
mod write_as_select;

pub use control::Control;
pub use encoding::Encoding;
pub use keywords::{Keyword, sections};
pub use name::ObjectName;
pub use quote::{quote_ident, quote_literal};
pub use script::{Script, Statement};
pub use shape::shape;
pub use syntax::{Bounds, LexError, ScriptError, Syntax};
pub use tokens::{Kind, Tokens, parameter_index};
pub use write_as_select::{Change, Write};
