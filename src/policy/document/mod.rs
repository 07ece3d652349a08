//! Parses JSON or TOML into values that remember their position, so that an error can give the
//! file, line, column, key and cause.
//!
//! For a file that holds secrets, an error never quotes a value or an unknown key.

mod mistakes;
mod node;

pub use node::{Content, Fields, Node, is_toml};
