//! Reads a script file as psql does: one statement at a time, with backslash commands between them
//! and inline data after each `COPY ... FROM STDIN`.

use std::ops::Range;

use super::control::Control;
use super::lexer::{Class, Lexer};
use super::script::{PartialStatement, Script, Statement};
use super::syntax::{LexError, Syntax};
use super::value::Source;

#[derive(Debug)]
pub enum Item {
    /// Its `span` is its byte range in the file.
    Statement(Statement),
    /// A backslash command, such as `\i` or `\!`, that runs something outside the file.
    External(Range<usize>),
}

/// Commands that end the statement before them, as a semicolon does.
const ENDS_STATEMENT: [&str; 11] = [
    "g",
    "gx",
    "gset",
    "gexec",
    "gdesc",
    "watch",
    "crosstabview",
    "parse",
    "sendpipeline",
    "r",
    "reset",
];
const RUNS_EXTERNAL: [&str; 12] = [
    "!",
    "i",
    "ir",
    "include",
    "include_relative",
    "gexec",
    "e",
    "edit",
    "ef",
    "ev",
    "lo_import",
    "lo_unlink",
];

pub fn read(text: &str) -> Result<Vec<Item>, LexError> {
    let (bytes, syntax) = (text.as_bytes(), Syntax::default());
    let source = Source { lexer: Lexer::new(bytes, syntax)?, bytes, encoding: syntax.encoding };
    let mut reader = ScriptReader {
        text,
        source,
        partial: PartialStatement::default(),
        items: Vec::new(),
        rows: 0..0,
        may_have_terminator: true,
    };
    loop {
        let lexeme = reader.source.lexer.next();
        let start = match &lexeme {
            Ok(Some(lexeme)) => lexeme.start,
            Err(LexError::Invalid { offset, .. }) => *offset,
            _ => reader.source.lexer.at,
        };
        if reader.rows.contains(&start) {
            reader.source.lexer.at = reader.rows.end;
            continue;
        }
        match lexeme? {
            None => break,
            Some(lexeme) if lexeme.class == Class::Comment => {}
            Some(_) if bytes[start] == b'\\' => reader.command(start),
            Some(lexeme) if reader.partial.ends_at(&reader.source, lexeme) => {
                reader.end_statement()
            }
            Some(lexeme) => reader.partial.push(&reader.source, lexeme)?,
        }
    }
    reader.end_statement();
    Ok(reader.items)
}

struct ScriptReader<'a> {
    text: &'a str,
    source: Source<'a>,
    partial: PartialStatement,
    items: Vec<Item>,
    /// The byte range of the latest COPY data.
    rows: Range<usize>,
    /// False once a search has shown that no `\.` line remains.
    may_have_terminator: bool,
}

impl ScriptReader<'_> {
    fn end_statement(&mut self) {
        let Some(statement) = std::mem::take(&mut self.partial).finish(&self.source) else {
            return;
        };
        match &statement.control {
            Control::CopyIn => self.expect_rows(),
            Control::Set { name, value }
                if name == "standard_conforming_strings" || name == "all" =>
            {
                let value = value.as_deref().unwrap_or("on").to_ascii_lowercase();
                self.source.lexer.standard_strings =
                    !(value.starts_with(['f', 'n', '0']) || value.starts_with("of"));
            }
            _ => {}
        }
        self.items.push(Item::Statement(statement));
    }

    /// COPY data runs from the next line to `\.`. If there is no such line, what follows is read as
    /// SQL, so that a COPY whose data comes from elsewhere cannot hide the rest of the file.
    fn expect_rows(&mut self) {
        if !self.may_have_terminator {
            return;
        }
        let at = self.source.lexer.at;
        let second_on_line = at <= self.rows.start && !self.rows.is_empty();
        let from = if second_on_line { self.rows.end } else { self.source.lexer.line_end(at) };
        let mut marks = self.text[from..].match_indices("\\.").map(|(n, _)| from + n);
        let byte = |at| self.source.lexer.byte(at);
        let ends_line = |at| matches!(byte(at), b'\n' | b'\r' | 0);
        let blank_from = |at: usize| (at..).find(|&at| byte(at) != b' ').is_some_and(ends_line);
        match marks.find(|&mark| ends_line(mark - 1) && blank_from(mark + 2)) {
            Some(mark) => self.rows = if second_on_line { self.rows.start } else { from }..mark + 2,
            None => self.may_have_terminator = false,
        }
    }

    fn command(&mut self, start: usize) {
        let rest = &self.text[start + 1..];
        match rest.as_bytes().first() {
            Some(b';' | b':') => return,
            // `\\` ends a command, and SQL may follow it.
            Some(b'\\') => return self.source.lexer.at = start + 2,
            _ => {}
        }
        let name = rest.split(|c: char| c.is_ascii_whitespace() || c == '\\').next().unwrap_or("");
        let is_copy = name.eq_ignore_ascii_case("copy");
        let end = match is_copy || name == "!" {
            true => self.source.lexer.line_end(start),
            false => start + 1 + arguments_end(rest),
        };
        self.source.lexer.at = end;
        if ENDS_STATEMENT.contains(&name) {
            self.end_statement();
        }
        if is_copy {
            let item = self.copy(start..end).map_or(Item::External(start..end), Item::Statement);
            self.items.push(item);
        } else if RUNS_EXTERNAL.contains(&name) || self.text[start..end].contains('`') {
            self.items.push(Item::External(start..end));
        }
    }

    /// The statement that `\copy` sends: the same COPY, with STDIN in place of the file.
    fn copy(&mut self, span: Range<usize>) -> Option<Statement> {
        let line = &self.text[span.start + 1..span.end];
        let mut lexer = Lexer::new(line.as_bytes(), Syntax::default()).ok()?;
        let mut depth = 0;
        let direction = loop {
            let lexeme = lexer.next().ok()??;
            match line[lexeme.start..lexeme.end].to_ascii_lowercase().as_str() {
                "(" => depth += 1,
                ")" => depth -= 1,
                "from" | "to" if depth == 0 => break lexeme.end,
                _ => {}
            }
        };
        let file = line[direction..].split([' ', '\t', ';']).find(|word| !word.is_empty())?;
        if file.eq_ignore_ascii_case("program") {
            return None;
        }
        let sent = format!("{} STDIN", &line[..direction]);
        let script = Script::parse(sent.as_bytes(), Syntax::default()).ok()?;
        let [mut statement] = <[Statement; 1]>::try_from(script.statements).ok()?;
        if statement.control == Control::CopyIn && file.eq_ignore_ascii_case("stdin") {
            self.expect_rows();
        }
        statement.text = self.text[span.clone()].to_owned();
        statement.span = span;
        Some(statement)
    }
}

/// A command's arguments stop at the end of the line, or at a backslash outside quotes.
fn arguments_end(text: &str) -> usize {
    let (mut quote, mut escaped) = (None, false);
    let end = text.bytes().position(|byte| {
        match (quote, byte) {
            (_, b'\n' | b'\r') | (None, b'\\') => return true,
            _ if escaped => escaped = false,
            (Some(b'\''), b'\\') => escaped = true,
            (None, b'\'' | b'"' | b'`') => quote = Some(byte),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
        false
    });
    end.unwrap_or(text.len())
}
