//! Decides whether a write's condition is a real filter: one that depends on the row and can be
//! false.
//!
//! When unsure, the answer is no, which only costs a snapshot. No rule can spot every condition
//! that happens to match all rows; the row and percent limits catch those.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator as Op, Expr, Ident, Query, TableFactor, UnaryOperator, Value, Visit, Visitor,
};

use crate::risk::findings::Findings;
use crate::sql::{Kind, Tokens, tree};

/// Which rows a condition may match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Selects {
    None,
    Some,
    All,
}

/// `table` is the target's alias, or its name if it has none.
pub fn selects(condition: Tokens, table: &str, findings: &mut Findings) -> Selects {
    findings.assessment.depends_on_literal |=
        (0..condition.len()).any(|at| matches!(condition.kind(at), Kind::String | Kind::Number));
    match tree::expression(condition) {
        Some(expr) => FilterCheck { table }.selects(&expr, true),
        None => from_tokens(condition, table),
    }
}

/// The fallback for a condition that sqlparser rejects or that is too large for it. Each branch of
/// an OR must have an AND term that is a real filter.
fn from_tokens(mut condition: Tokens, table: &str) -> Selects {
    while condition.after(0) == condition.len()
        && let Some(inside) = condition.group(0)
    {
        condition = inside;
    }
    let term = |term: Tokens| match tree::expression(term) {
        Some(expr) => FilterCheck { table }.selects(&expr, true),
        None if compares_column(term, table) => Selects::Some,
        None => Selects::All,
    };
    let alternatives = condition.split("or");
    let widest = alternatives.filter_map(|terms| terms.split("and").map(term).min()).max();
    widest.unwrap_or(Selects::All)
}

/// Whether a term starts with a column of the target, or with a row of them.
fn compares_column(term: Tokens, table: &str) -> bool {
    let left = term.group(0).filter(|row| row.find("or").is_none()).unwrap_or(term);
    let end = left.name_end(0);
    left.is_name(0)
        && !matches!(left.kind(end), Kind::String)
        && !left.is(end, "(")
        && left.name_parts(0, end).0.is_none_or(|qualifier| qualifier == table)
}

struct FilterCheck<'a> {
    table: &'a str,
}

impl FilterCheck<'_> {
    /// The rows for which `expr` may evaluate to `wanted`.
    fn selects(&self, expr: &Expr, wanted: bool) -> Selects {
        match expr {
            Expr::Nested(inner) | Expr::IsTrue(inner) | Expr::IsNotFalse(inner) => {
                self.selects(inner, wanted)
            }
            Expr::UnaryOp { op: UnaryOperator::Not, expr: inner }
            | Expr::IsFalse(inner)
            | Expr::IsNotTrue(inner) => self.selects(inner, !wanted),
            Expr::BinaryOp { op: op @ (Op::And | Op::Or), .. } => {
                let terms = chain(expr, op);
                let each = terms.iter().map(|term| self.selects(term, wanted));
                let combined = match (*op == Op::Or) == wanted {
                    true if has_opposites(&terms) => None,
                    true => each.max(),
                    false => each.min(),
                };
                combined.unwrap_or(Selects::All)
            }
            _ => match fixed_truth(expr) {
                Some(truth) if truth != wanted => Selects::None,
                None if self.depends_on_row(expr) => Selects::Some,
                _ => Selects::All,
            },
        }
    }

    fn depends_on_row(&self, expr: &Expr) -> bool {
        expr.visit(&mut RowFinder { table: self.table, subqueries: Vec::new() }).is_break()
    }
}

/// The terms of `a OR b OR ...`, without recursing down the chain.
fn chain<'a>(expr: &'a Expr, joiner: &Op) -> Vec<&'a Expr> {
    let (mut terms, mut pending) = (Vec::new(), vec![expr]);
    while let Some(next) = pending.pop() {
        match bare(next) {
            Expr::BinaryOp { left, op, right } if op == joiner => {
                pending.extend([&**left, &**right])
            }
            term => terms.push(term),
        }
    }
    terms
}

fn bare(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// Whether two expressions are equal. Comparing trees recurses, so large ones count as different.
fn same(a: &Expr, b: &Expr) -> bool {
    let mut nodes = 0;
    let too_large = sqlparser::ast::visit_expressions(a, |_| {
        nodes += 1;
        if nodes > 16 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    too_large.is_continue() && bare(a) == bare(b)
}

/// Whether the terms include both `p` and `NOT p`, in any of the usual forms.
fn has_opposites(terms: &[&Expr]) -> bool {
    let opposed = |a: &Expr, b: &Expr| match (a, b) {
        (Expr::IsNull(a), Expr::IsNotNull(b)) => same(a, b),
        (Expr::UnaryOp { op: UnaryOperator::Not, expr }, _) => same(expr, b),
        (Expr::BinaryOp { left, op, right }, Expr::BinaryOp { left: l, op: other, right: r }) => {
            let covers =
                |order| holds(op, order) == Some(true) || holds(other, order) == Some(true);
            [Ordering::Less, Ordering::Equal, Ordering::Greater].into_iter().all(covers)
                && same(left, l)
                && same(right, r)
        }
        _ => false,
    };
    terms.iter().any(|a| terms.iter().any(|b| opposed(a, b)))
}

/// Whether comparison `op` is true when its operands compare as `order`.
fn holds(op: &Op, order: Ordering) -> Option<bool> {
    Some(match op {
        Op::Eq => order.is_eq(),
        Op::NotEq => order.is_ne(),
        Op::Lt => order.is_lt(),
        Op::LtEq => order.is_le(),
        Op::Gt => order.is_gt(),
        Op::GtEq => order.is_ge(),
        _ => return None,
    })
}

/// The condition's value, if it is the same for every row (ignoring nulls).
fn fixed_truth(expr: &Expr) -> Option<bool> {
    fn value(expr: &Expr) -> Option<&Value> {
        if let Expr::Value(value) = bare(expr) { Some(&value.value) } else { None }
    }
    let integer = |expr| match value(expr)? {
        Value::Number(digits, _) => digits.parse::<i64>().ok(),
        _ => None,
    };
    match expr {
        Expr::Value(_) => value(expr).and_then(|value| match value {
            Value::Boolean(truth) => Some(*truth),
            _ => None,
        }),
        Expr::BinaryOp { left, op, right } if same(left, right) => holds(op, Ordering::Equal),
        Expr::BinaryOp { left, op, right } => holds(op, integer(left)?.cmp(&integer(right)?)),
        Expr::IsNotDistinctFrom(a, b) if same(a, b) => Some(true),
        Expr::Like { pattern, negated, .. } | Expr::ILike { pattern, negated, .. } => {
            let Value::SingleQuotedString(pattern) = value(pattern)? else { return None };
            (!pattern.is_empty() && pattern.bytes().all(|byte| byte == b'%')).then_some(!negated)
        }
        _ => None,
    }
}

/// Stops at the first expression whose value can differ between rows of the target.
struct RowFinder<'a> {
    table: &'a str,
    /// For each enclosing subquery, whether one of its tables shadows the target's name.
    subqueries: Vec<bool>,
}

impl Visitor for RowFinder<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.subqueries.push(false);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.subqueries.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &sqlparser::ast::Select) -> ControlFlow<()> {
        let mut tables = select.from.iter().flat_map(|from| {
            std::iter::once(&from.relation).chain(from.joins.iter().map(|join| &join.relation))
        });
        let shadows =
            tables.any(|table| visible_name(table).is_some_and(|n| n.value == self.table));
        if let Some(shadowed) = self.subqueries.last_mut() {
            *shadowed |= shadows;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        let is_target = |name: &Ident| name.value == self.table && !self.subqueries.contains(&true);
        let found = match expr {
            // In a subquery a bare name most likely belongs to the subquery's own tables.
            Expr::Identifier(name) => self.subqueries.is_empty() && !is_session_value(name),
            Expr::CompoundIdentifier(parts) => parts.iter().rev().nth(1).is_some_and(is_target),
            Expr::CompoundFieldAccess { root, .. } => {
                matches!(&**root, Expr::Identifier(name) if is_target(name))
            }
            Expr::Function(call) => self.subqueries.is_empty() && call.name.to_string() == "random",
            _ => false,
        };
        if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

fn visible_name(table: &TableFactor) -> Option<&Ident> {
    match table {
        TableFactor::Table { alias: Some(alias), .. }
        | TableFactor::Derived { alias: Some(alias), .. } => Some(&alias.name),
        TableFactor::Table { name, .. } => name.0.last()?.as_ident(),
        _ => None,
    }
}

/// Keywords that sqlparser mistakes for columns.
fn is_session_value(name: &Ident) -> bool {
    name.quote_style.is_none()
        && matches!(name.value.as_str(), "current_role" | "current_schema" | "system_user")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_real_filter_looks_at_the_row_and_can_be_false() {
        crate::risk::tests::examples(
            "
            HIGH DELETE: DELETE FROM t WHERE 1 = 1 AND id = $1
            HIGH DELETE: DELETE FROM t WHERE 1 = 0
            HIGH DELETE: DELETE FROM t WHERE a IS NULL OR NOT b
            HIGH DELETE: DELETE FROM t WHERE data->>'k' = 'v' RETURNING *
            HIGH DELETE: DELETE FROM t WHERE id IN (SELECT id FROM t WHERE old)
            HIGH DELETE: DELETE FROM public.t WHERE public.t.id = 1
            HIGH DELETE: DELETE FROM t x USING u WHERE x.id = u.id
            HIGH DELETE: DELETE FROM t WHERE NOT EXISTS (SELECT 1 FROM u WHERE u.id = t.id)
            HIGH DELETE: DELETE FROM t WHERE a BETWEEN SYMMETRIC 2 AND 1
            CRITICAL DELETE: DELETE FROM t WHERE 1 = 1
            CRITICAL DELETE: DELETE FROM t WHERE $1
            CRITICAL DELETE: DELETE FROM t WHERE id = 7 OR 'a' < 'b'
            CRITICAL DELETE: DELETE FROM t WHERE NOT (id = 7 AND false)
            CRITICAL DELETE: DELETE FROM t WHERE id = id
            CRITICAL DELETE: DELETE FROM t WHERE name LIKE '%'
            CRITICAL DELETE: DELETE FROM t WHERE a IS NULL OR a IS NOT NULL
            CRITICAL DELETE: DELETE FROM t WHERE a > 1 OR a <= 1
            CRITICAL DELETE: DELETE FROM t WHERE now() > date '2000-01-01' AND current_role = user
            CRITICAL DELETE: DELETE FROM t USING u WHERE u.id = 1
            CRITICAL DELETE: DELETE FROM t WHERE EXISTS (SELECT 1 FROM t WHERE t.id = 1)
            ",
        );
    }
}
