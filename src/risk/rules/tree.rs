//! Cross-checks a query against sqlparser's tree. This can only add to what the token rules found,
//! and is skipped when there is no tree.

use std::ops::ControlFlow;

use sqlparser::ast::{self, Expr, Statement, TableFactor, Visit, Visitor};

use super::calls;
use crate::risk::builtins;
use crate::risk::findings::Findings;
use crate::risk::operation::Operation;
use crate::sql::{self, Kind, Tokens};

/// `writes` is the number of writes that the token rules found.
pub fn cross_check(tokens: Tokens, writes: usize, findings: &mut Findings) {
    // The tree can reveal only a write or a call that is not built in. Skip parsing if the tokens
    // allow neither.
    let may_add_finding = |at| {
        matches!(tokens.bare(at), "insert" | "update" | "delete" | "merge")
            || may_be_unknown_call(tokens, at)
    };
    if !(0..tokens.len()).any(may_add_finding) {
        return;
    }
    let Some(tree) = sql::tree::statement(tokens) else { return };
    let mut visitor = TreeVisitor { tokens, findings, writes: 0 };
    let _ = tree.visit(&mut visitor);
    if visitor.writes > writes {
        findings.unreadable(Operation::Select);
    }
}

fn may_be_unknown_call(tokens: Tokens, at: usize) -> bool {
    // A dotted name is looked at once, from its start.
    if !matches!(tokens.kind(at), Kind::Word(_) | Kind::Name) || tokens.is(at.wrapping_sub(1), ".")
    {
        return false;
    }
    let end = tokens.name_end(at);
    // sqlparser mistakes some of Postgres's own syntax for calls.
    let is_syntax = || {
        end == at + 1
            && matches!(tokens.kind(at), Kind::Word(Some(_)))
            && (calls::is_syntax(tokens.kind(at), tokens.bare(at))
                || matches!(tokens.bare(at), "cube" | "rollup" | "content" | "document"))
    };
    let (schema, name) = tokens.name_parts(at, end);
    tokens.is(end, "(") && !is_syntax() && builtins::function(schema, name).is_none()
}

struct TreeVisitor<'a, 'f, 's> {
    tokens: Tokens<'a>,
    findings: &'f mut Findings<'s>,
    writes: usize,
}

impl TreeVisitor<'_, '_, '_> {
    fn call(&mut self, name: &ast::ObjectName) {
        let first = name.0.first().and_then(|part| part.as_ident());
        let Some(at) = first.and_then(sql::tree::position) else { return };
        if may_be_unknown_call(self.tokens, at) {
            calls::call(self.tokens, at, self.tokens.name_end(at), self.findings);
        }
    }
}

impl Visitor for TreeVisitor<'_, '_, '_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        self.writes += usize::from(!matches!(statement, Statement::Query(_)));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } =
            table
        {
            self.call(name);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        if let Expr::Function(function) = expr {
            self.call(&function.name);
        }
        ControlFlow::Continue(())
    }
}
