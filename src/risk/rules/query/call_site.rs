//! Telling a call from an alias, a type or a keyword. A name before a parenthesis is a call unless
//! the grammar rules that out.

use super::{Clause, Walk, calls};
use crate::sql::Kind;

impl Walk<'_, '_, '_> {
    /// `join` can also name a function.
    pub(super) fn is_join(&self, at: usize) -> bool {
        !self.tokens.is(at + 1, "(") || self.follows_operand(at) || self.follows_plain_word(at)
    }

    /// Whether the name from `at` to `end`, which has a parenthesis after it, is a function's.
    pub(super) fn is_call(&self, at: usize, end: usize) -> bool {
        let before = self.tokens.bare(at.wrapping_sub(1));
        // An alias, a type, or an infix keyword such as OVER.
        if self.follows_operand(at) || matches!(before, "as" | "::" | "references") {
            return false;
        }
        if end > at + 1 {
            return true;
        }
        match (before, self.tokens.bare(at)) {
            (_, word) if calls::is_syntax(self.tokens.kind(at), word) => false,
            ("order" | "group" | "partition", "by")
            | ("grouping", "sets")
            | ("time", "zone")
            | ("character" | "char" | "nchar" | "bit", "varying")
            | ("interval" | "to", "second")
            | ("fetch", "first" | "next")
            | ("primary" | "foreign", "key")
            | ("not", "ilike")
            | ("update", "set") => false,
            ("on", "conflict") => !self.inserts,
            ("then", "insert") => self.writes == 0,
            (_, "cube" | "rollup") => self.frame.clause != Clause::GroupBy,
            (_, "ilike" | "escape") => !self.follows_plain_word(at),
            _ => true,
        }
    }

    /// Two operands are never side by side, so no call starts here.
    fn follows_operand(&self, at: usize) -> bool {
        let before = at.wrapping_sub(1);
        match self.tokens.kind(before) {
            Kind::Word(Some(_)) if at != self.operand_end => {
                matches!(self.tokens.bare(before), "end" | "null" | "true" | "false" | "ordinality")
            }
            Kind::Operator | Kind::Symbol | Kind::End => at == self.operand_end,
            _ => true,
        }
    }

    /// Whether a keyword comes before `at` that is a column's name or a kind of join, and not one
    /// of those that lead to an expression.
    fn follows_plain_word(&self, at: usize) -> bool {
        let before = at.wrapping_sub(1);
        match self.tokens.bare(before) {
            "left" | "right" | "full" | "inner" | "outer" | "cross" | "natural" => true,
            "by" | "zone" | "between" | "escape" | "rows" | "range" | "groups" => false,
            _ => self.tokens.is_name(before),
        }
    }
}
