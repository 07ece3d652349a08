//! Assesses the statements inside a function, a procedure, a DO block or a rule.
//!
//! Control flow is ignored: every statement counts, whichever branch it is in.

mod kinds;
mod plpgsql;
mod statements;

pub use kinds::{block, plpgsql, rule, sql};
