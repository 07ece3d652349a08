//! Finds the SQL inside PL/pgSQL.
//!
//! The two languages share a lexer, so a body can be split at its semicolons. Each piece is some
//! control keywords followed by at most one statement. As in PL/pgSQL itself, a statement that is
//! not a PL/pgSQL command is treated as SQL.

use super::statements::Body;
use crate::risk::assessment::RiskLevel;
use crate::risk::mentions::Usage;
use crate::risk::operation::Operation;
use crate::sql::{Kind, Tokens};

/// The exception conditions that catch a write in a read-only transaction.
const READ_ONLY_CONDITIONS: [&str; 5] =
    ["others", "read_only_sql_transaction", "invalid_transaction_state", "25006", "25000"];

pub fn read_plpgsql(text: &str, body: &mut Body) {
    let pieces = body.split(text);
    let mut reader = PlpgsqlReader { body, declaring: false, dynamic: false };
    for piece in &pieces {
        let mut rest = piece.tokens();
        while let Some(after) = reader.control(rest) {
            rest = after;
        }
        if reader.declaring {
            reader.declaration(rest);
        } else {
            reader.statement(rest);
        }
    }
    if reader.dynamic {
        pieces.iter().for_each(|piece| body.mention_words_in_strings(piece.tokens()));
    }
}

struct PlpgsqlReader<'b, 'f, 's> {
    body: &'b mut Body<'f, 's>,
    /// Between DECLARE and BEGIN.
    declaring: bool,
    dynamic: bool,
}

impl PlpgsqlReader<'_, '_, '_> {
    /// Reads one leading control construct, such as `IF ... THEN`, and returns what follows it.
    fn control<'a>(&mut self, tokens: Tokens<'a>) -> Option<Tokens<'a>> {
        let mut rest = tokens.skip(1);
        let closer = match tokens.bare(0) {
            // A label, or a compiler option.
            "<<" | "#" => return Some(tokens.skip(3)),
            word @ ("declare" | "begin") => {
                self.declaring = word == "declare";
                if !is_assignment(rest) {
                    rest.eat("atomic");
                }
                return Some(rest);
            }
            _ if self.declaring || is_assignment(tokens) => return None,
            "else" | "loop" | "exception" => return Some(rest),
            "if" | "elsif" | "elseif" | "when" => "then",
            "case" => "when",
            "while" | "for" | "foreach" => "loop",
            _ => return None,
        };
        let end = rest.find(closer)?;
        let head = rest.slice(0, end);
        match tokens.bare(0) {
            "for" => self.rows(head.following("in").unwrap_or(head)),
            "when" => head.split("or").for_each(|part| self.condition(part)),
            _ => self.body.select(head),
        }
        Some(rest.skip(if closer == "when" { end } else { end + 1 }))
    }

    /// `name [CONSTANT] type [:= expression]`, or `name CURSOR [(arguments)] FOR query`.
    fn declaration(&mut self, tokens: Tokens) {
        let cursor = (1..4).any(|at| tokens.is(at, "cursor"));
        let opens_value = |&at: &usize| match tokens.bare(at) {
            "for" | "is" => cursor,
            word => matches!(word, ":=" | "=" | "default"),
        };
        let end = tokens.top().find(opens_value).unwrap_or(tokens.len());
        // `%TYPE` and `%ROWTYPE` name a type by its table.
        for at in (1..end).filter(|&at| tokens.is_name(at)) {
            self.body.findings.mention(Usage::Spelled, None, tokens.value(at));
        }
        match tokens.bare(end) {
            "for" | "is" => self.sql(tokens.skip(end + 1)),
            _ => self.body.select(tokens.skip(end + 1)),
        }
    }

    fn statement(&mut self, tokens: Tokens) {
        let mut rest = tokens.skip(1);
        match tokens.bare(0) {
            _ if is_assignment(tokens) => self.body.select(tokens),
            "end" | "null" => {}
            "return" if rest.eat("query") => self.rows(rest),
            "open" => self.rows(rest.following("for").unwrap_or(rest)),
            "execute" => self.execute(rest),
            "raise" => {
                let levels = ["debug", "log", "info", "notice", "warning", "exception"];
                levels.iter().any(|level| rest.eat(level));
                self.expression(rest);
            }
            "return" | "perform" | "assert" | "exit" | "continue" | "get" | "close" => {
                rest.eat("next");
                self.body.select(rest);
            }
            "fetch" | "move" => {
                self.body.findings.note(Operation::Fetch, RiskLevel::Safe, "it runs a cursor");
                self.body.sql(&format!("SELECT {}", without_into(rest)));
            }
            _ => self.sql(tokens),
        }
    }

    /// Assesses the row source of a FOR loop, a cursor or RETURN QUERY.
    fn rows(&mut self, tokens: Tokens) {
        match tokens.bare(0) {
            "execute" => self.execute(tokens.skip(1)),
            "(" if tokens.find("..").is_some() => self.body.select(tokens),
            "(" | "select" | "values" | "table" | "with" | "insert" | "update" | "delete"
            | "merge" | "explain" | "show" | "fetch" | "call" => self.sql(tokens),
            // A range of integers, or a cursor with its arguments.
            _ if tokens.is(1, "(") && tokens.after(1) == tokens.len() => {
                self.body.select(tokens.skip(1));
            }
            _ => self.body.select(tokens),
        }
    }

    fn execute(&mut self, tokens: Tokens) {
        let ends_text = tokens.len() == 1 || matches!(tokens.bare(1), "into" | "using");
        if tokens.kind(0) == Kind::String && ends_text {
            self.body.sql(tokens.value(0));
        } else {
            self.dynamic = true;
            self.body
                .findings
                .unknown(Operation::DynamicSql, "it runs SQL that it builds as it goes");
        }
        self.body.sql(&format!("SELECT {}", without_into(tokens)));
    }

    fn condition(&mut self, tokens: Tokens) {
        let name = tokens.value(usize::from(tokens.is(0, "sqlstate")));
        self.body.findings.assessment.swallows_errors |= READ_ONLY_CONDITIONS.contains(&name);
        self.expression(tokens);
    }

    /// An expression, or a condition such as `SQLSTATE '22012'`.
    fn expression(&mut self, mut tokens: Tokens) {
        tokens.eat("sqlstate");
        self.body.select(tokens);
    }

    fn sql(&mut self, tokens: Tokens) {
        self.body.sql(&without_into(tokens));
    }
}

/// `variable[1].field := ...`
fn is_assignment(tokens: Tokens) -> bool {
    matches!(tokens.bare(1), ":=" | "=" | "[" | ".") && !tokens.is(0, "array")
}

/// The statement's text without PL/pgSQL's `INTO variables` clause.
fn without_into(tokens: Tokens) -> String {
    let is_sql = |at: usize| {
        matches!(tokens.bare(at.wrapping_sub(1)), "insert" | "merge") || tokens.is(0, "import")
    };
    let Some(into) = tokens.top().find(|&at| tokens.is(at, "into") && !is_sql(at)) else {
        return tokens.render();
    };
    let mut end = tokens.name_end(into + 1 + usize::from(tokens.is(into + 1, "strict")));
    while tokens.is(end, ",") {
        end = tokens.name_end(end + 1);
    }
    format!("{} {}", tokens.slice(0, into).render(), tokens.skip(end).render())
}
