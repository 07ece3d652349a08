//! Masks secrets in SQL, in its bound values, and in messages that quote either.
//!
//! The text may be invalid or truncated, so it is read through `sql::lenient`. Only values are
//! masked, never the code around them: an agent must not be able to hide a statement from the audit
//! trail by including the word "password".

mod columns;
mod fields;
mod free_text;
mod lexemes;
mod redactor;
mod spans;
mod statement;
mod string;
#[cfg(test)]
mod tests;

pub use redactor::Redactor;
