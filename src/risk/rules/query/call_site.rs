//! Distinguishes a function call from an alias, a type or a keyword. A name followed by a
//! parenthesis counts as a call unless the grammar rules that out.

use super::walk::{Clause, Walk};
use crate::risk::rules::calls;
use crate::sql::Kind;

impl Walk<'_, '_, '_> {
    /// Whether the word `join` at `at` is the keyword. It can also name a function.
    pub(super) fn is_join(&self, at: usize) -> bool {
        !self.tokens.is(at + 1, "(") || self.follows_operand(at) || self.follows_plain_word(at)
    }

    /// Whether the name from `at` to `end`, which a parenthesis follows, is a function call.
    pub(super) fn is_call(&self, at: usize, end: usize) -> bool {
        let before = self.tokens.bare(at.wrapping_sub(1));
        // An alias, a type, or an infix keyword such as OVER.
        if self.follows_operand(at) || matches!(before, "as" | "::" | "references") {
            return false;
        }
        if self.follows_column_name(at) {
            return false;
        }
        if end > at + 1 {
            return true;
        }
        let earlier = self.tokens.bare(at.wrapping_sub(2));
        match (before, self.tokens.bare(at)) {
            (_, "operator") => {
                let inside = self.tokens.group(end).unwrap_or_default();
                inside.kind(inside.len().wrapping_sub(1)) != Kind::Operator
            }
            (_, word) if calls::is_syntax(self.tokens.kind(at), word) => false,
            ("order" | "group" | "partition", "by")
            | ("grouping", "sets")
            | ("time", "zone")
            | ("character" | "char" | "nchar" | "bit", "varying")
            | ("interval", "second")
            | ("fetch", "first" | "next")
            | ("primary" | "foreign", "key")
            | ("update", "set") => false,
            ("on", "conflict") => !self.inserts,
            ("then", "insert") => self.writes == 0,
            ("to", "second") => earlier == "similar",
            ("not", "ilike") => !self.follows_operand(at - 1) && !self.follows_plain_word(at - 1),
            ("(", "content" | "document") => !matches!(earlier, "xmlparse" | "xmlserialize"),
            ("by" | "all" | "distinct" | "," | "(", "cube" | "rollup") => {
                self.frame.clause != Clause::GroupBy
            }
            (_, "ilike" | "escape" | "columns") => !self.follows_plain_word(at),
            _ => true,
        }
    }

    /// Whether an operand ends just before `at`. Operands are never adjacent, so no call starts
    /// there.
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

    /// Whether the keyword before `at` is a column name or a join type, rather than one that
    /// introduces an expression.
    fn follows_plain_word(&self, at: usize) -> bool {
        let before = at.wrapping_sub(1);
        match self.tokens.bare(before) {
            "left" | "right" | "full" | "inner" | "outer" | "cross" | "natural" => true,
            "by" | "zone" | "between" | "escape" | "rows" | "range" | "groups" => false,
            "first" | "next" => !self.tokens.is(before.wrapping_sub(1), "fetch"),
            _ => self.tokens.is_name(before),
        }
    }

    /// Whether the token before `at` starts a list item and can only be a column name, as `name`
    /// does in `AS (name vector(3))`.
    fn follows_column_name(&self, at: usize) -> bool {
        let before = at.wrapping_sub(1);
        matches!(self.tokens.bare(before.wrapping_sub(1)), "(" | ",")
            && self.tokens.is_name(before)
            && !matches!(
                self.tokens.bare(before),
                "content" | "document" | "version" | "rows" | "range" | "groups"
            )
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_keyword_is_a_call_wherever_it_is_not_syntax() {
        crate::risk::tests::examples(
            "
            SAFE SELECT: SELECT * FROM json_to_record($1) AS (name vector(3), value s.vector(3))
            SAFE SELECT: SELECT * FROM json_table(a, '$' AS data COLUMNS (key vector(3)))
            SAFE SELECT: SELECT xmlparse(DOCUMENT (SELECT a)), xmlserialize(CONTENT (a) AS text)
            SAFE SELECT: SELECT name NOT ILIKE ('a'), a::interval day to second(3)
            HIGH FUNCTION CALL: SELECT xmlroot(xmlparse(CONTENT wipe()), VERSION '1')
            HIGH FUNCTION CALL: SELECT xmlroot(a, VERSION wipe())
            HIGH FUNCTION CALL: SELECT sum(a) OVER (ROWS wipe() PRECEDING)
            HIGH FUNCTION CALL: SELECT * FROM operator(1)
            HIGH FUNCTION CALL: SELECT FROM t GROUP BY a + cube(1)
            HIGH FUNCTION CALL: SELECT FROM t FETCH FIRST escape(1) ROWS ONLY
            HIGH FUNCTION CALL: SELECT NOT ilike(1)
            HIGH FUNCTION CALL: SELECT a SIMILAR TO second(1)
            ",
        );
    }
}
