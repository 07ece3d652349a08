//! Decides which semicolons end a statement.
//!
//! Postgres allows a semicolon inside a statement in two places: between a rule's actions, and in a
//! `BEGIN ATOMIC` body. Every other semicolon splits, even inside brackets, so malformed text
//! cannot hide a statement. psql's method, counting BEGIN, CASE and END, is not safe here, because
//! each of those words can also be a column name or label.

use super::tokens::TokenList;

#[derive(Default)]
pub(super) struct Splitter {
    creating: Creating,
    /// How many `BEGIN ATOMIC` bodies are open.
    bodies: usize,
    /// Where the innermost statement starts.
    start: usize,
}

#[derive(Default, PartialEq, Eq)]
enum Creating {
    #[default]
    Other,
    Routine,
    Rule,
}

impl Splitter {
    /// Whether a semicolon after these tokens ends the statement.
    pub fn ends_at_semicolon(&self, list: &TokenList) -> bool {
        self.bodies == 0 && !(self.creating == Creating::Rule && list.in_brackets())
    }

    /// Updates the state for the token just added to `list`.
    pub fn update(&mut self, list: &TokenList) {
        let tokens = list.view();
        if list.in_brackets() || !tokens.is(0, "create") {
            return;
        }
        let at = tokens.len() - 1;
        let is_created = || match at - self.start {
            1 => tokens.is(self.start, "create"),
            3 => tokens.has(self.start, "create or replace"),
            _ => false,
        };
        match tokens.bare(at) {
            "function" | "procedure" if is_created() => self.creating = Creating::Routine,
            "rule" if is_created() => self.creating = Creating::Rule,
            "atomic" if self.creating == Creating::Routine && tokens.is(at - 1, "begin") => {
                *self = Self { creating: Creating::Other, bodies: self.bodies + 1, start: at + 1 };
            }
            ";" => (self.creating, self.start) = (Creating::Other, at + 1),
            "end" if at == self.start && self.bodies > 0 => self.bodies -= 1,
            _ => {}
        }
    }
}
