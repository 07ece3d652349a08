//! Finds the values that are written to a secret column, or compared with one.
//!
//! It understands brackets, lists and operators but no other grammar, so it also works on truncated
//! text. It does not recurse, and runs in linear time.

use std::ops::Range;

use super::fields::SecretFields;
use super::lexemes::{Kind, Lexemes};

/// Keywords and punctuation that end an expression, and so end a comparison.
const SEPARATORS: &[&str] = &[
    ",",
    ";",
    "and",
    "or",
    "select",
    "from",
    "where",
    "set",
    "on",
    "using",
    "join",
    "when",
    "then",
    "else",
    "returning",
    "group",
    "having",
    "order",
    "limit",
    "offset",
    "fetch",
    "union",
    "except",
    "intersect",
    "into",
    "values",
    "loop",
    "begin",
    "check",
];
const COMPARING_WORDS: &[&str] = &["in", "like", "ilike", "similar", "between", "default"];
const JSON_ARROWS: &[&str] = &["->", "->>", "#>", "#>>"];

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Secrecy {
    Public,
    /// Secret, except in the FROM and WHERE clauses of a subquery.
    Value,
    Throughout,
}

struct Search<'a> {
    lexemes: &'a Lexemes<'a>,
    fields: &'a SecretFields,
    /// For each lexeme: it names a secret field, or opens a bracket that contains such a name.
    names_secret: Vec<bool>,
    secrecy: Vec<Secrecy>,
}

/// For each lexeme, whether a literal or parameter in that position is secret.
pub fn secret_positions(lexemes: &Lexemes<'_>, fields: &SecretFields) -> Vec<bool> {
    let count = lexemes.len();
    let (names_secret, secrecy) = (vec![false; count], vec![Secrecy::Public; count]);
    let mut search = Search { lexemes, fields, names_secret, secrecy };
    for at in (0..count).rev() {
        search.names_secret[at] = search.is_secret_name(at);
    }
    search.level(0..count);
    for at in 0..count {
        search.option(at);
        if let Some(inside) = lexemes.inside(at) {
            search.keyed_arguments(at, inside.clone());
            search.level(inside.clone());
            search.pass_down(at, inside);
        }
    }
    (0..count).map(|at| search.secrecy[at] > Secrecy::Public && !search.is_json_key(at)).collect()
}

impl Search<'_> {
    fn is_secret_name(&self, at: usize) -> bool {
        let lexemes = self.lexemes;
        if let Some(inside) = lexemes.inside(at) {
            return !self.is_subquery(at) && self.mentions_secret(inside);
        }
        let is_column = lexemes.is_name(at) && !lexemes.is_any(at + 1, &[".", "("]);
        (is_column || self.is_json_key(at)) && self.fields.matches(lexemes.body(at))
    }

    fn mentions_secret(&self, range: Range<usize>) -> bool {
        self.lexemes.top(range).any(|at| self.names_secret[at])
    }

    fn is_subquery(&self, at: usize) -> bool {
        self.lexemes.is_any(at + 1, &["select", "with"])
    }

    /// `data ->> 'key'` or `data['key']`
    fn is_json_key(&self, at: usize) -> bool {
        let lexemes = self.lexemes;
        let is_subscript = lexemes.follows(at, &["["]) && !lexemes.follows(at - 1, &["array"]);
        lexemes.is_string(at) && (lexemes.follows(at, JSON_ARROWS) || is_subscript)
    }

    fn mark(&mut self, range: Range<usize>, mark: Secrecy) {
        for at in self.lexemes.top(range) {
            if self.secrecy[at] < mark {
                self.secrecy[at] = mark;
            }
        }
    }

    /// Marks the contents of a bracket as secret if the bracket itself is.
    fn pass_down(&mut self, at: usize, mut inside: Range<usize>) {
        let (lexemes, mark) = (self.lexemes, self.secrecy[at]);
        let function = lexemes.body(at.wrapping_sub(1)).to_ascii_lowercase();
        // These functions run their arguments as SQL, which must stay visible.
        if function.starts_with("dblink") || function.starts_with("query_to_") {
            return;
        }
        if mark == Secrecy::Value && self.is_subquery(at) {
            let end =
                lexemes.top(inside.clone()).find(|&at| lexemes.is_any(at, &["from", "where"]));
            inside.end = end.unwrap_or(inside.end);
        }
        self.mark(inside, mark);
    }

    /// `PASSWORD 'x'`, `OPTIONS (secret_key 'x')` and `ALTER token SET DEFAULT 'x'`
    fn option(&mut self, at: usize) {
        let lexemes = self.lexemes;
        if lexemes.is_name(at) && self.names_secret[at] {
            let strings = (at + 1..).take_while(|&next| lexemes.is_string(next)).count();
            self.mark(at + 1..at + 1 + strings, Secrecy::Value);
            if lexemes.is(at + 1, "set") && lexemes.is(at + 2, "default") {
                let ends = |&next: &usize| lexemes.is_any(next, &[",", ";"]);
                let end = lexemes.top(at + 3..lexemes.len()).find(ends).unwrap_or(lexemes.len());
                self.mark(at + 3..end, Secrecy::Value);
            }
        }
    }

    /// `jsonb_build_object('token', 'x')`, and `set_config('app.secret', 'x', true)`
    fn keyed_arguments(&mut self, at: usize, inside: Range<usize>) {
        let lexemes = self.lexemes;
        let function = lexemes.body(at.wrapping_sub(1)).to_ascii_lowercase();
        if !["json", "hstore", "set_config"].iter().any(|start| function.starts_with(start)) {
            return;
        }
        let mut is_secret = false;
        for item in lexemes.items(inside) {
            let key = lexemes.is_string(item.start).then(|| lexemes.body(item.start));
            // A key given as a parameter could be any key, so treat its value as secret.
            let is_bound = lexemes.kind(item.start) == Some(Kind::Parameter)
                && (function.ends_with("object") || !function.starts_with("json"));
            if is_secret {
                self.mark(item, Secrecy::Value);
            }
            is_secret = !is_secret
                && (is_bound
                    || key.is_some_and(|key| !key.contains(':') && self.fields.matches(key)));
        }
    }

    /// Searches one nesting level: the lexemes of `range` that are not inside brackets.
    fn level(&mut self, range: Range<usize>) {
        let lexemes = self.lexemes;
        let (mut left, mut start) = (None, range.start);
        // The positions of the operator after `left`, and of the end of the latest INSERT.
        let (mut operator, mut inserted) = (0, 0);
        for at in lexemes.top(range.clone()).chain([range.end]) {
            let joins_bounds = lexemes.is(at, "and") && lexemes.is(operator, "between");
            let compares = at < range.end && self.compares(at, start);
            if compares || at == range.end || (lexemes.is_any(at, SEPARATORS) && !joins_bounds) {
                if let Some(left) = left {
                    self.compare(left, start..at);
                }
                (left, operator) = (compares.then_some(start..at), at);
                start = at + 1;
            } else if joins_bounds {
                operator = at;
            } else if lexemes.is(at, "insert") && at >= inserted {
                inserted = self.insert(at + 1..range.end);
            } else {
                self.alias(start, at);
            }
        }
    }

    /// Whether the lexeme at `at` compares or assigns. Its left operand begins at `start`.
    fn compares(&self, at: usize, start: usize) -> bool {
        let lexemes = self.lexemes;
        let is_symbol = lexemes.kind(at) == Some(Kind::Symbol) && !lexemes.is_any(at, JSON_ARROWS);
        (is_symbol && lexemes.body(at).contains(['=', '<', '>', '~']))
            || lexemes.is_any(at, COMPARING_WORDS)
            || (lexemes.is(at, "from") && lexemes.follows(at, &["distinct"]))
            || (lexemes.is(at, "to") && lexemes.follows(start, &["set"]))
    }

    fn compare(&mut self, left: Range<usize>, right: Range<usize>) {
        let lexemes = self.lexemes;
        if self.mentions_secret(right.clone()) {
            self.mark(left.clone(), Secrecy::Value);
        }
        if !self.mentions_secret(left.clone()) {
            return;
        }
        let columns = self.columns(left.start).filter(|columns| columns.len() > 1);
        let row = right.start + usize::from(lexemes.is(right.start, "row"));
        match (columns, lexemes.inside(row)) {
            (Some(columns), Some(rows)) if lexemes.follows(right.start, &["in"]) => {
                self.rows(&columns, rows);
            }
            (Some(columns), _) => self.rows(&columns, row..right.end),
            (None, _) => self.mark(right, Secrecy::Value),
        }
    }

    /// Which items of the list that opens at `at` are secret, if any is.
    fn columns(&self, at: usize) -> Option<Vec<bool>> {
        let lexemes = self.lexemes;
        let inside = lexemes.inside(at).filter(|_| lexemes.is(at, "(") && self.names_secret[at])?;
        Some(lexemes.items(inside).map(|item| self.mentions_secret(item)).collect())
    }

    /// Marks the secret columns of `VALUES (...), (...)`, or all of any other source.
    fn rows(&mut self, columns: &[bool], mut source: Range<usize>) {
        let lexemes = self.lexemes;
        source.start += usize::from(lexemes.is(source.start, "values"));
        for row in lexemes.items(source) {
            let is_list = lexemes.after(row.start) >= row.end
                && !self.is_subquery(row.start)
                && !lexemes.is(row.start + 1, "values");
            match lexemes.inside(row.start).filter(|_| is_list) {
                Some(inside) => {
                    for (item, _) in lexemes.items(inside).zip(columns).filter(|(_, s)| **s) {
                        self.mark(item, Secrecy::Value);
                    }
                }
                None => self.mark(row, Secrecy::Throughout),
            }
        }
    }

    /// Marks the secret values of an INSERT, and returns where its rows end. `rest` is what follows
    /// the word INSERT.
    fn insert(&mut self, rest: Range<usize>) -> usize {
        let lexemes = self.lexemes;
        let is_end = |&at: &usize| {
            lexemes.is_any(at, &[";", "returning", "when", "conflict"]) && !lexemes.is(at + 1, ".")
        };
        let end = lexemes.top(rest.clone()).find(is_end).unwrap_or(rest.end);
        let end = end - usize::from(lexemes.is(end, "conflict") && lexemes.follows(end, &["on"]));
        let starts_source = |&at: &usize| lexemes.is_any(at, &["(", "values", "select", "with"]);
        let Some(list) = lexemes.top(rest.start..end).find(starts_source) else { return end };
        if let Some(columns) = self.columns(list) {
            let source = lexemes.top(lexemes.after(list)..end).find(starts_source);
            self.rows(&columns, source.unwrap_or(end)..end);
        } else if (!lexemes.is(list, "(") || self.is_subquery(list))
            && self.mentions_secret(rest.start..list)
        {
            // There is no column list, so a table with a secret name makes every value secret.
            self.mark(list..end, Secrecy::Throughout);
        }
        end
    }

    /// `'x' AS token`, `(VALUES ...) AS v(id, token)` and `v(id, token) AS (VALUES ...)`
    fn alias(&mut self, start: usize, at: usize) {
        let lexemes = self.lexemes;
        let next = lexemes.after(at);
        let named = next + usize::from(lexemes.is(next, "as"));
        if named > next && lexemes.is_name(named) && self.names_secret[named] {
            let is_last = named + 1 == lexemes.len() || lexemes.is(named + 1, ")");
            if (is_last || lexemes.is_any(named + 1, SEPARATORS))
                && lexemes.follows(start, &["select", ","])
            {
                self.mark(start..next, Secrecy::Value);
            }
        }
        let Some(inside) = lexemes.inside(at) else { return };
        if lexemes.is(at + 1, "values") || lexemes.follows(at, &["unnest"]) {
            if let Some(columns) = self.columns(named + 1) {
                self.rows(&columns, if lexemes.is(at + 1, "values") { inside } else { at..next });
            }
        } else if named > next
            && lexemes.is(named + 1, "values")
            && let (Some(columns), Some(rows)) = (self.columns(at), lexemes.inside(named))
        {
            self.rows(&columns, rows);
        }
    }
}
