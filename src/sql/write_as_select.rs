//! Rewrites an INSERT, UPDATE, DELETE or MERGE as a SELECT of the rows that it would change.
//!
//! The SELECT is assembled from the statement's own text, so its filter keeps its meaning. A write
//! that cannot be rewritten this way is omitted.

use std::collections::HashSet;
use std::ops::Range;

use super::name::ObjectName;
use super::quote::quote_ident;
use super::script::Statement;
use super::tokens::{Kind, Tokens};

/// A statement with more WITH queries than this is not rewritten.
const MAX_QUERIES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Insert,
    Update,
    Delete,
}

/// One kind of change that one INSERT, UPDATE, DELETE or MERGE makes to its table.
#[derive(Clone, Debug)]
pub struct Write {
    pub table: ObjectName,
    pub change: Change,
    /// False if the SELECT can return more rows than the write changes, as with ON CONFLICT.
    pub exact: bool,
    /// The WITH clauses that it needs, the innermost first.
    scopes: Vec<String>,
    only: bool,
    alias: Option<String>,
    /// The text after FROM, split at the point where the table's name goes.
    before_table: String,
    after_table: Option<String>,
}

impl Write {
    /// The statement's writes, those in its WITH clause included.
    pub fn all(statement: &Statement) -> Vec<Self> {
        let Some(spans) = statement.token_spans() else { return Vec::new() };
        let mut tokens = statement.tokens();
        if tokens.eat("explain") && tokens.eat_group().is_none() {
            while ["analyze", "analyse", "verbose"].iter().any(|word| tokens.eat(word)) {}
        }
        Rewriter { statement, spans }.writes(tokens, true).unwrap_or_default()
    }

    /// The name by which the `list` passed to `select` can refer to the table.
    pub fn alias(&self) -> String {
        quote_ident(self.alias.as_ref().unwrap_or(&self.table.name))
    }

    /// A query that selects `list` once for each changed row. For an INSERT, `list` cannot refer to
    /// the table. `table` must be schema-qualified, because in a SELECT a bare name could resolve
    /// to a WITH query.
    pub fn select(&self, table: &str, list: &str) -> String {
        let mut sql = format!("SELECT {list} FROM {}", self.before_table);
        if let Some(rest) = &self.after_table {
            sql += &format!("{} {rest}", self.table_reference(table));
        }
        let within = |sql, scope| format!("{scope} SELECT * FROM ({sql}) AS changed");
        self.scopes.iter().fold(sql, within)
    }

    fn table_reference(&self, table: &str) -> String {
        let alias = self.alias.as_ref().map(|alias| format!(" AS {}", quote_ident(alias)));
        format!("{}{table}{}", if self.only { "ONLY " } else { "" }, alias.unwrap_or_default())
    }

    fn rows_where(&self, change: Change, condition: &str) -> Self {
        Self { change, after_table: Some(format!("WHERE {condition}")), ..self.clone() }
    }
}

struct Rewriter<'a> {
    statement: &'a Statement,
    spans: Vec<Range<usize>>,
}

#[derive(Default)]
struct With<'a> {
    recursive: bool,
    queries: Vec<Query<'a>>,
}

struct Query<'a> {
    /// Everything from its name up to the opening parenthesis of its body.
    head: Tokens<'a>,
    body: Tokens<'a>,
    /// SEARCH and CYCLE.
    tail: Tokens<'a>,
}

impl<'a> Rewriter<'a> {
    fn text(&self, run: Tokens) -> &'a str {
        let text = || {
            let first = run.start_in(self.statement.tokens())?;
            let last = first + run.len().checked_sub(1)?;
            self.statement.text.get(self.spans.get(first)?.start..self.spans.get(last)?.end)
        };
        text().unwrap_or_default()
    }

    /// Only the outermost WITH clause may hold writes.
    fn writes(&self, mut tokens: Tokens<'a>, outermost: bool) -> Option<Vec<Write>> {
        let with = eat_with(&mut tokens)?;
        let mut all = Vec::new();
        let mut add = |writes: Option<Vec<Write>>, user: Tokens<'a>, place: usize| {
            let writes = writes.filter(|writes| !writes.is_empty())?;
            let scope = self.scope(&with, user, place)?;
            for mut write in writes {
                write.scopes.extend(Some(scope.clone()).filter(|scope| !scope.is_empty()));
                all.push(write);
            }
            Some(())
        };
        for (place, query) in with.queries.iter().enumerate().filter(|_| outermost) {
            add(self.writes(query.body, false), query.body, place);
        }
        add(self.write(tokens), tokens, with.queries.len());
        Some(all)
    }

    /// A read-only WITH clause that holds only the queries that `user` depends on. `place` is the
    /// position of `user` in `with`, which determines the queries that it can see.
    fn scope(&self, with: &With<'a>, user: Tokens<'a>, place: usize) -> Option<String> {
        let mut needed = vec![false; with.queries.len()];
        let mut users = vec![(user, place)];
        while let Some((user, place)) = users.pop().filter(|_| !needed.is_empty()) {
            let names: HashSet<&str> = (0..user.len())
                .filter(|&at| matches!(user.kind(at), Kind::Name | Kind::Word(_)))
                .map(|at| user.value(at))
                .collect();
            for (at, query) in with.queries.iter().enumerate() {
                let visible = at < place || with.recursive && at != place;
                if visible && !needed[at] && names.contains(query.head.value(0)) {
                    needed[at] = true;
                    users.push((query.body, at));
                }
            }
        }
        let mut parts = Vec::new();
        for (query, _) in with.queries.iter().zip(needed).filter(|(_, needed)| *needed) {
            let (head, tail) = (self.text(query.head), self.text(query.tail));
            parts.push(format!("{head} ({}) {tail}", self.as_read(query.body)?));
        }
        let lead = if with.recursive { "WITH RECURSIVE" } else { "WITH" };
        Some(if parts.is_empty() { String::new() } else { format!("{lead} {}", parts.join(", ")) })
    }

    /// The body of a WITH query, as a read. A plain DELETE ... RETURNING becomes a SELECT, since
    /// its rows exist beforehand. Any other write gives `None`.
    fn as_read(&self, body: Tokens<'a>) -> Option<String> {
        let mut rest = body;
        eat_with(&mut rest)?;
        if !matches!(rest.bare(0), "insert" | "update" | "delete" | "merge") {
            return Some(self.text(body).to_owned());
        } else if !body.has(0, "delete from") || body.find("using").is_some() {
            return None;
        }
        let list = self.text(body.following("returning")?);
        Some(format!("SELECT {list} {}", self.text(body.before("returning").skip(1))))
    }

    fn write(&self, tokens: Tokens<'a>) -> Option<Vec<Write>> {
        let mut rest = tokens.before("returning");
        let verbs = ["insert into", "update", "delete from", "merge into"];
        let verb = verbs.into_iter().find(|verb| rest.eat(verb))?;
        let head = eat_head(&mut rest, verb != "insert into")?;
        match verb {
            "insert into" => self.insert(head, rest).map(|write| vec![write]),
            "merge into" => self.merge(&head, rest),
            "update" => {
                rest.eat("set").then_some(())?;
                let ends_list = |&at: &usize| {
                    rest.is(at, "where")
                        || rest.is(at, "from") && !rest.is(at.wrapping_sub(1), "distinct")
                };
                let rest = rest.skip(rest.top().find(ends_list).unwrap_or(rest.len()));
                Some(vec![head.rows_where(Change::Update, &self.condition(rest, "from")?)])
            }
            _ => Some(vec![head.rows_where(Change::Delete, &self.condition(rest, "using")?)]),
        }
    }

    /// Turns `[FROM|USING tables] [WHERE filter]` into one condition. It uses EXISTS, because a row
    /// that joins many times is still changed once.
    fn condition(&self, rest: Tokens, joins: &str) -> Option<String> {
        let filter = match rest.following("where") {
            Some(filter) if filter.has(0, "current of") => return None,
            Some(filter) => self.text(filter),
            None => "true",
        };
        let mut others = rest.before("where");
        if others.eat(joins) {
            return Some(format!("EXISTS (SELECT FROM {} WHERE {filter})", self.text(others)));
        }
        others.is_empty().then(|| filter.to_owned())
    }

    fn insert(&self, head: Write, mut rest: Tokens) -> Option<Write> {
        let is_query = |group: Tokens| {
            matches!(group.bare(0), "(" | "select" | "with" | "table") || group.has(0, "values (")
        };
        if rest.group(0).is_some_and(|group| !is_query(group)) {
            rest.eat_group();
        }
        if rest.eat("overriding") {
            rest = rest.skip(2);
        }
        let source = rest.before("on conflict");
        let before_table = format!("({}) AS source", self.text(source));
        let exact = source.len() == rest.len();
        (!source.is(0, "default")).then_some(Write { exact, before_table, ..head })
    }

    fn merge(&self, head: &Write, mut rest: Tokens) -> Option<Vec<Write>> {
        rest.eat("using").then_some(())?;
        let mut clauses = rest.split("when");
        let join = clauses.next()?;
        // The source may be a join, with an ON of its own.
        let on = join.top().filter(|&at| join.is(at, "on")).last()?;
        let (source, on) = (self.text(join.slice(0, on)), self.text(join.skip(on + 1)));
        let [mut matched, mut without_source, mut without_target] = [const { Vec::new() }; 3];
        for clause in clauses {
            let mut parts = clause.split("then");
            let (test, action) = (parts.next()?, parts.next()?);
            let arms = match test.bare(0) {
                "matched" => &mut matched,
                _ if test.has(0, "not matched by source") => &mut without_source,
                _ => &mut without_target,
            };
            arms.push((test.following("and").map_or("true", |c| self.text(c)), action.bare(0)));
        }
        let mut writes = Vec::new();
        for (change, verb) in [(Change::Update, "update"), (Change::Delete, "delete")] {
            let partner = format!("EXISTS (SELECT FROM {source} WHERE ({on})");
            let ways = [
                first_match_does(&matched, verb).map(|test| format!("{partner} AND {test})")),
                first_match_does(&without_source, verb)
                    .map(|test| format!("NOT {partner}) AND {test}")),
            ];
            let ways: Vec<String> = ways.into_iter().flatten().collect();
            writes.extend((!ways.is_empty()).then(|| head.rows_where(change, &ways.join(" OR "))));
        }
        writes.extend(first_match_does(&without_target, "insert").map(|test| Write {
            before_table: format!("{source} WHERE {test} AND NOT EXISTS (SELECT FROM "),
            after_table: Some(format!("WHERE {on})")),
            ..head.clone()
        }));
        Some(writes)
    }
}

/// A condition that holds when the first WHEN clause to match is one whose action is `verb`.
fn first_match_does(arms: &[(&str, &str)], verb: &str) -> Option<String> {
    let last = arms.iter().rposition(|(_, action)| *action == verb)?;
    if let [(test, _)] = arms[..=last] {
        return Some(format!("({test})"));
    }
    let arm = |(test, action): &(&str, &str)| format!("WHEN {test} THEN {} ", *action == verb);
    Some(format!("CASE {}ELSE false END", arms[..=last].iter().map(arm).collect::<String>()))
}

/// Moves past a write's table and its alias.
fn eat_head(rest: &mut Tokens, bare_alias: bool) -> Option<Write> {
    let only = rest.eat("only");
    let table = match only.then(|| rest.eat_group()).flatten() {
        Some(mut group) => group.eat_name(),
        None => rest.eat_name(),
    }?;
    rest.eat("*");
    let aliased = rest.eat("as") || bare_alias && rest.is_name(0) && !rest.is(0, "set");
    let alias = aliased.then(|| rest.value(0).to_owned());
    *rest = rest.skip(usize::from(aliased));
    Some(Write {
        table,
        change: Change::Insert,
        exact: true,
        scopes: Vec::new(),
        only,
        alias,
        before_table: String::new(),
        after_table: None,
    })
}

/// Moves past a WITH clause, if there is one.
fn eat_with<'a>(rest: &mut Tokens<'a>) -> Option<With<'a>> {
    if !rest.eat("with") {
        return Some(With::default());
    }
    let recursive = !rest.is(1, "as") && !rest.is(1, "(") && rest.eat("recursive");
    let mut queries = Vec::new();
    while queries.len() < MAX_QUERIES {
        let (start, keyword) = (*rest, rest.find("as")?);
        let open = start.top().find(|&at| at > keyword && start.is(at, "("))?;
        *rest = start.skip(start.after(open));
        let tail = *rest;
        for (clause, last_word) in [("search", "set"), ("cycle", "using")] {
            if rest.is(0, clause) {
                *rest = rest.following(last_word)?.skip(1);
            }
        }
        let tail = tail.slice(0, tail.len() - rest.len());
        queries.push(Query { head: start.slice(0, open), body: start.group(open)?, tail });
        if !rest.eat(",") {
            return Some(With { recursive, queries });
        }
    }
    None
}
