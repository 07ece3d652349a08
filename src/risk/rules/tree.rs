//! A second reading of each query, from sqlparser's tree. It can only add to what the tokens showed.

use std::ops::ControlFlow;

use sqlparser::ast::{self, Expr, Statement, TableFactor, Visit, Visitor};

use super::calls;
use crate::risk::builtins;
use crate::risk::findings::Findings;
use crate::sql::{self, Kind, Tokens};

/// `writes` is how many the tokens showed.
pub fn confirm(tokens: Tokens, writes: usize, findings: &mut Findings) {
    // Every call has a parenthesis and every write a verb. With neither, no tree can show one.
    let telling = |at| matches!(tokens.bare(at), "(" | "insert" | "update" | "delete" | "merge");
    if !(0..tokens.len()).any(telling) {
        return;
    }
    let Some(tree) = sql::tree::statement(tokens) else { return };
    let mut reader = Reader { tokens, findings, writes: 0 };
    let _ = tree.visit(&mut reader);
    if reader.writes > writes {
        findings.unreadable("SELECT");
    }
}

struct Reader<'a, 'f, 's> {
    tokens: Tokens<'a>,
    findings: &'f mut Findings<'s>,
    writes: usize,
}

impl Reader<'_, '_, '_> {
    fn call(&mut self, name: &ast::ObjectName) {
        let first = name.0.first().and_then(|part| part.as_ident());
        let Some(at) = first.and_then(sql::tree::position) else { return };
        let (tokens, end) = (self.tokens, self.tokens.name_end(at));
        // sqlparser takes some of Postgres's own syntax for calls.
        let is_syntax = end == at + 1
            && matches!(tokens.kind(at), Kind::Word(Some(_)))
            && (calls::is_syntax(tokens.kind(at), tokens.bare(at))
                || matches!(tokens.bare(at), "cube" | "rollup"));
        let (schema, name) = tokens.name_parts(at, end);
        if tokens.is(end, "(") && !is_syntax && builtins::function(schema, name).is_none() {
            calls::call(tokens, at, end, self.findings);
        }
    }
}

impl Visitor for Reader<'_, '_, '_> {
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
