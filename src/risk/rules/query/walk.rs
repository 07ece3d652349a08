//! The pass itself. It keeps a frame for each open bracket, to know which clause a token is in.

use foldhash::HashMap;

use crate::risk::assessment::RiskLevel;
use crate::risk::findings::Findings;
use crate::risk::mentions::Usage;
use crate::risk::operation::Operation;
use crate::risk::rules::{calls, new_relation, tree, writes};
use crate::sql::{Keyword, Kind, ObjectName, Tokens};

/// Postgres allows a write only at the top level or in a top-level WITH. Looking for writes at any
/// depth would take quadratic time.
const MAX_WRITE_DEPTH: usize = 8;

/// SELECT, VALUES, TABLE, INSERT, UPDATE, DELETE or MERGE, with or without WITH.
pub fn statement(tokens: Tokens, findings: &mut Findings) {
    let writes = Walk::run(tokens, Clause::Statement, findings);
    tree::cross_check(tokens, writes, findings);
}

/// Expressions, or a part of a command that holds some.
pub fn expressions(tokens: Tokens, findings: &mut Findings) {
    Walk::run(tokens, Clause::Other, findings);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clause {
    /// A statement must start here.
    Statement,
    /// Just inside a bracket, where a subquery may start.
    Opening,
    /// Just after the body of a WITH query.
    AfterCte,
    /// In FROM, where a table comes next.
    Table,
    From,
    GroupBy,
    Other,
}

/// One level of brackets.
pub(super) struct Frame<'a> {
    pub(super) clause: Clause,
    /// FROM here starts a FROM clause, unlike that of `extract(day FROM t)`.
    is_query: bool,
    /// An expression follows this bracket, as after `DISTINCT ON (...)` or `OPERATOR(...)`.
    leads_expression: bool,
    /// This is `CAST(...)` or `TREAT(...)`, so a type follows AS.
    is_cast: bool,
    recursive: bool,
    /// Where the query that feeds an INSERT starts.
    source: Option<usize>,
    /// The WITH queries defined here, and the one being defined.
    ctes: Vec<&'a str>,
    defining: Option<&'a str>,
}

impl Frame<'_> {
    fn new(clause: Clause) -> Self {
        Self {
            clause,
            is_query: false,
            leads_expression: false,
            is_cast: false,
            recursive: false,
            source: None,
            ctes: Vec::new(),
            defining: None,
        }
    }
}

pub(super) struct Walk<'a, 'f, 's> {
    pub(super) tokens: Tokens<'a>,
    findings: &'f mut Findings<'s>,
    pub(super) frame: Frame<'a>,
    outer: Vec<Frame<'a>>,
    /// How many WITH queries of each name are in scope.
    ctes: HashMap<&'a str, usize>,
    /// The index after the latest table name or closing bracket that ended an operand.
    pub(super) operand_end: usize,
    /// Where each open parenthesis closes.
    ends: Vec<usize>,
    pub(super) writes: usize,
    pub(super) inserts: bool,
    /// The index of `f` in each `row.f`.
    fields: Vec<usize>,
    /// A FROM clause calls a function, so the `row` in `row.f` may be a value of any type.
    scans_function: bool,
}

impl<'a, 'f, 's> Walk<'a, 'f, 's> {
    /// Returns the number of writes found.
    fn run(tokens: Tokens<'a>, clause: Clause, findings: &'f mut Findings<'s>) -> usize {
        let mut walk = Self {
            tokens,
            findings,
            frame: Frame::new(clause),
            outer: Vec::new(),
            ctes: HashMap::default(),
            operand_end: usize::MAX,
            ends: Vec::new(),
            writes: 0,
            inserts: false,
            fields: Vec::new(),
            scans_function: false,
        };
        let mut at = 0;
        while at < tokens.len() {
            at = match walk.frame.clause {
                Clause::Statement | Clause::Opening => walk.start(at),
                Clause::AfterCte => walk.after_cte(at),
                _ => walk.token(at),
            };
        }
        let usage = if walk.scans_function { Usage::Selector } else { Usage::Field };
        walk.fields.iter().for_each(|&at| calls::field(usage, tokens.value(at), walk.findings));
        // The statement ended early, such as a WITH with nothing after it.
        if matches!(walk.frame.clause, Clause::Statement | Clause::AfterCte) {
            walk.findings.unreadable(Operation::Select);
        }
        walk.writes
    }

    // Each method below handles the token at `at`, and returns the index to continue from.

    fn start(&mut self, at: usize) -> usize {
        let tokens = self.tokens;
        let required =
            std::mem::replace(&mut self.frame.clause, Clause::Other) == Clause::Statement;
        match tokens.bare(at) {
            "(" if required => return self.open(at, Clause::Statement),
            "select" | "values" | "table" if required => {
                self.findings.change(Operation::Select, RiskLevel::Safe, "it only reads");
                return at;
            }
            "with" => {
                self.frame.recursive = tokens.is(at + 1, "recursive") && tokens.is_name(at + 2);
                return self.cte(at + 1 + usize::from(self.frame.recursive));
            }
            "insert" | "update" | "delete" | "merge" if self.outer.len() <= MAX_WRITE_DEPTH => {
                let end = self.ends.last().copied().unwrap_or(tokens.len());
                if let Some(head) = writes::write(tokens.slice(at, end), self.findings) {
                    self.writes += 1;
                    self.frame.is_query = true;
                    self.inserts |= tokens.is(at, "insert");
                    self.frame.source = Some(at + head.source);
                    return at + head.end;
                }
            }
            _ => {}
        }
        if required {
            self.findings.unreadable(match tokens.bare(at) {
                "insert" => Operation::Insert,
                "update" => Operation::Update,
                "delete" => Operation::Delete,
                "merge" => Operation::Merge,
                _ => Operation::Select,
            });
        }
        at
    }

    /// `name [(columns)] AS [[NOT] MATERIALIZED] (`
    fn cte(&mut self, at: usize) -> usize {
        let mut rest = self.tokens.skip(at + 1);
        rest.eat_group();
        let has_as = rest.eat("as");
        rest.eat("not");
        rest.eat("materialized");
        if !(self.tokens.is_name(at) && has_as && rest.is(0, "(")) {
            self.findings.unreadable(Operation::Select);
            self.frame.clause = Clause::Other;
            return at;
        }
        self.frame.defining = Some(self.tokens.value(at));
        if self.frame.recursive {
            self.define_cte();
        }
        self.frame.clause = Clause::AfterCte;
        self.open(self.tokens.len() - rest.len(), Clause::Statement)
    }

    fn define_cte(&mut self) {
        if let Some(name) = self.frame.defining.take() {
            self.frame.ctes.push(name);
            *self.ctes.entry(name).or_default() += 1;
        }
    }

    /// Skips SEARCH and CYCLE by counting tokens, since one of their columns may be named `update`.
    fn after_cte(&mut self, at: usize) -> usize {
        self.define_cte();
        let tokens = self.tokens;
        let after_columns = |mut at: usize| {
            while tokens.is(at + 1, ",") {
                at += 2;
            }
            at + 1
        };
        match tokens.bare(at) {
            "," => self.cte(at + 1),
            "search" => after_columns(at + 4) + 2,
            "cycle" => {
                let marks = after_columns(at + 1) + 2;
                let Some(using) = tokens.skip(marks).find("using") else {
                    self.frame.clause = Clause::Statement;
                    return at;
                };
                marks + using + 2
            }
            _ => {
                self.frame.clause = Clause::Statement;
                at
            }
        }
    }

    fn open(&mut self, at: usize, clause: Clause) -> usize {
        let mut frame = Frame::new(clause);
        frame.leads_expression = self.tokens.has(at.wrapping_sub(2), "distinct on")
            || self.tokens.is(at.wrapping_sub(1), "operator");
        frame.is_cast = matches!(self.tokens.bare(at.wrapping_sub(1)), "cast" | "treat");
        self.outer.push(std::mem::replace(&mut self.frame, frame));
        let inside = self.tokens.group(at).map_or(0, Tokens::len);
        self.ends.push(at + 1 + inside);
        at + 1
    }

    fn close(&mut self, at: usize) -> usize {
        let Some(outer) = self.outer.pop() else { return at + 1 };
        self.ends.pop();
        let closed = std::mem::replace(&mut self.frame, outer);
        for name in closed.ctes {
            self.ctes.entry(name).and_modify(|count| *count -= 1);
        }
        if !closed.leads_expression {
            self.operand_end = at + 1;
        }
        at + 1
    }

    fn token(&mut self, at: usize) -> usize {
        let tokens = self.tokens;
        let may_start_table =
            || tokens.is_name(at) || matches!(tokens.bare(at), "(" | "only" | "lateral");
        if self.frame.clause == Clause::Table && !may_start_table() {
            self.scans_function = true;
            self.frame.clause = Clause::From;
        }
        let clause = self.frame.clause;
        if let Kind::Word(Some(_)) = tokens.kind(at) {
            calls::keyword(tokens.value(at), self.findings);
        }
        match (tokens.kind(at), tokens.bare(at)) {
            (Kind::Symbol, "(" | "[") => {
                let starts_query =
                    matches!(tokens.bare(at + 1), "with" | "select" | "values" | "table");
                if clause == Clause::Table {
                    self.frame.clause = Clause::From;
                }
                let inner = match clause {
                    Clause::Table if !starts_query => Clause::Table,
                    Clause::GroupBy if tokens.is(at - 1, "sets") => Clause::GroupBy,
                    _ => Clause::Opening,
                };
                return self.open(at, inner);
            }
            (Kind::Symbol, ")" | "]") => return self.close(at),
            (Kind::Symbol, ",") if clause == Clause::From => self.frame.clause = Clause::Table,
            (Kind::Operator, _) => calls::operator(tokens, at, self.findings),
            (Kind::Word(Some(Keyword::Reserved)), word) => return self.reserved(at, word),
            (_, "join") if clause == Clause::From && self.is_join(at) => {
                self.frame.clause = Clause::Table;
            }
            (Kind::Word(_) | Kind::Name, _) => return self.name(at),
            _ => {}
        }
        at + 1
    }

    fn reserved(&mut self, at: usize, word: &str) -> usize {
        let (tokens, frame) = (self.tokens, &mut self.frame);
        match word {
            "select" => (frame.is_query, frame.clause) = (true, Clause::Other),
            "from" if frame.is_query && !writes::is_distinct_from(tokens, at) => {
                frame.clause = Clause::Table;
            }
            // The USING of DELETE or MERGE, not that of a join or ORDER BY.
            "using" if self.writes > 0 && frame.clause == Clause::Other && frame.is_query => {
                frame.clause = Clause::Table;
            }
            "with" if frame.source.take_if(|source| *source == at).is_some() => {
                frame.clause = Clause::Statement;
                return at;
            }
            "table" => frame.clause = Clause::Table,
            "group" if tokens.is(at + 1, "by") => frame.clause = Clause::GroupBy,
            "for" if matches!(tokens.bare(at + 1), "update" | "share" | "no" | "key") => {
                frame.clause = Clause::Other;
                self.findings.change(
                    Operation::RowLock,
                    RiskLevel::Low,
                    "it locks the rows that it reads",
                );
            }
            "into" => {
                frame.clause = Clause::Other;
                new_relation::select_into(tokens.skip(at + 1), self.findings);
            }
            "when" if tokens.is(at + 1, "matched") || tokens.has(at + 1, "not matched") => {
                frame.clause = Clause::Other;
            }
            "where" | "having" | "window" | "order" | "limit" | "offset" | "fetch" | "union"
            | "intersect" | "except" | "returning" | "do" => frame.clause = Clause::Other,
            _ => {}
        }
        at + 1
    }

    fn name(&mut self, at: usize) -> usize {
        let tokens = self.tokens;
        let end = tokens.name_end(at);
        let (schema, name) = tokens.name_parts(at, end);
        let is_table = self.frame.clause == Clause::Table;
        if is_table {
            self.frame.clause = Clause::From;
            self.scans_function |= tokens.is(end, "(") || tokens.has(at, "rows from");
        }
        if is_table && tokens.has(at, "rows from") {
            return at + 2;
        } else if tokens.is(end, "(") && self.is_call(at, end) {
            calls::call(tokens, at, end, self.findings);
        } else if is_table && !tokens.is(end, "(") {
            self.operand_end = end;
            if schema.is_some() || self.ctes.get(name).is_none_or(|&count| count == 0) {
                let name = ObjectName { schema: schema.map(str::to_owned), name: name.to_owned() };
                self.findings.read(name);
            }
        } else {
            self.operand(at, end);
        }
        end
    }

    /// Handles a name that is neither a function nor a table: a column, an alias or a type.
    fn operand(&mut self, at: usize, end: usize) {
        let (tokens, before) = (self.tokens, self.tokens.bare(at.wrapping_sub(1)));
        let (schema, name) = tokens.name_parts(at, end);
        let is_type = before == "::"
            || (before == "as" && self.frame.is_cast)
            || tokens.kind(end) == Kind::String;
        // Types such as `integer` are keywords, and not in the catalog by that name.
        let is_keyword = end == at + 1 && matches!(tokens.kind(at), Kind::Word(Some(_)));
        let usage = if is_type && !is_keyword { Usage::Type } else { Usage::Word };
        self.findings.mention(usage, schema, name);
        if before == "." {
            for field in (at..end).step_by(2) {
                calls::field(Usage::Selector, tokens.value(field), self.findings);
            }
        } else {
            self.fields.extend((at + 2..end).step_by(2));
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn writes_and_calls_are_found_wherever_a_query_can_hold_them() {
        crate::risk::tests::examples(
            "
            SAFE SELECT: SELECT 'drop table t' /* truncate t */
            SAFE SELECT: SELECT now() AT TIME ZONE 'UTC'
            SAFE SELECT: TABLE t
            SAFE SELECT: SELECT 1 WHERE 1 IN ((SELECT 1) UNION (SELECT 2))
            SAFE SELECT: SELECT update, delete, (insert), 1 AS into, t.for FROM t
            SAFE SELECT: WITH c(a) AS MATERIALIZED (VALUES (1)), d(b) AS (TABLE c) TABLE d
            SAFE SELECT: SELECT * FROM data d(a) LEFT JOIN (SELECT 1) s(b) ON name ILIKE ('x')
            SAFE SELECT: SELECT sum(a) FILTER (WHERE b) OVER (PARTITION BY (c)), a::vector(3) FROM t
            SAFE SELECT: SELECT 1 FROM t GROUP BY GROUPING SETS (ROLLUP (a)), CUBE (b)
            LOW ROW LOCK: SELECT * FROM t FOR NO KEY UPDATE
            LOW ROW LOCK: SELECT * FROM (SELECT * FROM t FOR SHARE) s
            LOW CREATE TABLE: SELECT * INTO TEMP t2 FROM t
            HIGH CREATE TABLE: SELECT * INTO t2 FROM t
            HIGH CREATE TABLE: SELECT 1 AS as INTO temp FROM t
            HIGH CREATE TABLE: (SELECT 1 INTO temp.t) UNION SELECT 2
            CRITICAL DELETE: WITH d AS (DELETE FROM t RETURNING 1) SELECT count(*) FROM d
            CRITICAL DELETE: (WITH d AS NOT MATERIALIZED (WITH e AS (SELECT) DELETE FROM t) SELECT)
            HIGH INSERT: WITH RECURSIVE c AS (SELECT) SEARCH DEPTH FIRST BY a SET s INSERT INTO t TABLE c
            CRITICAL DELETE: INSERT INTO u (a) OVERRIDING USER VALUE WITH d AS (DELETE FROM t) SELECT 1
            CRITICAL UPDATE: INSERT INTO u WITH d AS (UPDATE t SET a = 1) SELECT 1
            HIGH SELECT: WITH c AS (SELECT 1)
            ",
        );
    }
}
