//! `pghold check`: classifies a SQL script with no database.
//!
//! It never prints a statement's text, which may hold a password, since its output goes to CI logs.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Cursor, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::Serialize;
use serde_json::{Value, json};

use crate::policy::{Decision, Policy};
use crate::risk::{
    self, Assessment, Facts, ObjectKind, Operation, Reached, RiskLevel, Target, Via,
};
use crate::sql::psql::{self, Item};
use crate::sql::{Control, LexError, Script, Statement, Syntax};
use crate::text;

const BAD_INPUT: u8 = 2;

#[derive(clap::Args)]
#[command(after_help = "Exit code: 0 if every statement would run, 1 if one would be held or \
                        blocked, 2 for bad input. With --jsonl, 0 once every line is answered.")]
pub struct Args {
    /// The SQL script, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Decide by this policy: a JSON or TOML file, or the name of a built-in one
    #[arg(long, env = "PGHOLD_POLICY", value_name = "FILE")]
    policy: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long, env = "PGHOLD_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    json: bool,
    /// Read {"sql": ...} a line, and print one object a line
    #[arg(long, env = "PGHOLD_JSONL", value_parser = clap::builder::FalseyValueParser::new())]
    jsonl: bool,
}

pub fn run(args: Args) -> ExitCode {
    check(&args).unwrap_or_else(|error| {
        eprintln!("pghold: {}", text::printable(&error));
        ExitCode::from(BAD_INPUT)
    })
}

fn check(args: &Args) -> Result<ExitCode, String> {
    let policy = args.policy.as_deref().map_or_else(|| Ok(Policy::default()), Policy::load)?;
    let from_stdin = args.file == Path::new("-");
    let name = if from_stdin { "<stdin>".into() } else { args.file.display().to_string() };
    let named = |error: io::Error| format!("{name}: {error}");
    let mut input: Box<dyn BufRead> = match from_stdin {
        true => Box::new(io::stdin().lock()),
        false => Box::new(BufReader::new(File::open(&args.file).map_err(named)?)),
    };
    if args.jsonl {
        ignore_broken_pipe(answer_lines(input, &policy)).map_err(named)?;
        return Ok(ExitCode::SUCCESS);
    }
    let script = read_text(&mut input).map_err(named)?;
    let results = check_script(&script, &policy).map_err(|error| match error {
        LexError::Invalid { message, offset } => {
            let (line, column) = text::position(&script, offset);
            format!("{name}:{line}:{column}: {message}")
        }
        LexError::Unsupported(message) => format!("{name}: {message}"),
    })?;
    ignore_broken_pipe(report(&name, &results, args.json))
        .map_err(|e| format!("cannot print: {e}"))?;
    let all_run = results.iter().all(|checked| checked.decision == Outcome::Allow);
    Ok(if all_run { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn read_text(input: &mut impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes)?;
    text::decode(&bytes).map_err(io::Error::other)
}

/// A reader that stops early, as `head` does, is no error.
fn ignore_broken_pipe(result: io::Result<()>) -> io::Result<()> {
    result.or_else(
        |error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) },
    )
}

/// A decision, named as a policy's rules name their actions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Allow,
    Approve,
    Block,
}

#[derive(Serialize)]
struct Checked {
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<usize>,
    risk_level: RiskLevel,
    tier: &'static str,
    operation: Operation,
    decision: Outcome,
    reasons: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Checked {
    fn new(
        level: RiskLevel,
        operation: Operation,
        decision: Outcome,
        reasons: Vec<String>,
    ) -> Self {
        let tier = level.tier();
        Self { line: None, risk_level: level, tier, operation, decision, reasons, error: None }
    }

    fn unknown(decision: Outcome, reason: &str) -> Self {
        Self::new(RiskLevel::High, Operation::Unknown, decision, vec![reason.to_owned()])
    }
}

/// Checks statements in order, tracking prepared statements as one connection would.
struct Checker<'a> {
    policy: &'a Policy,
    prepared: HashMap<String, Script>,
}

impl<'a> Checker<'a> {
    fn new(policy: &'a Policy) -> Self {
        Self { policy, prepared: HashMap::new() }
    }

    fn check(&mut self, statement: Statement) -> Checked {
        let mut assessment = risk::assess(&statement);
        if let Some(source) = assessment.executes.as_ref().and_then(|name| self.prepared.get(name))
        {
            assessment = risk::assess_execute(&statement, source).0;
        }
        assessment.distrust_calls();
        risk::apply_limits(&mut assessment, &self.policy.limits);
        // With no agent and no database, only the rules that are for everyone apply.
        let outcome = match self.policy.decide("", "", &assessment) {
            Decision::Allow { .. } => Outcome::Allow,
            Decision::Approve { .. } => {
                assessment.reasons.extend(self.rule_that_may_allow(&assessment));
                Outcome::Approve
            }
            Decision::Block { reason } => {
                assessment.reasons.push(reason);
                Outcome::Block
            }
        };
        match &statement.control {
            Control::Prepare(name) => {
                let empty = || Script { statements: Vec::new(), comment_tokens: Vec::new() };
                self.prepared.entry(name.clone()).or_insert_with(empty).statements.push(statement);
            }
            Control::Deallocate(Some(name)) => _ = self.prepared.remove(name),
            Control::Deallocate(None) | Control::DiscardAll => self.prepared.clear(),
            _ => {}
        }
        Checked::new(assessment.level, assessment.operation, outcome, assessment.reasons)
    }

    /// A note, if a rule would allow the write provided that it changes only the tables that it
    /// names. Without a database that cannot be known.
    fn rule_that_may_allow(&self, assessment: &Assessment) -> Option<String> {
        let relations = assessment.targets.iter().filter(|t| t.kind == ObjectKind::Relation);
        let facts = Facts { tables: relations.map(as_plain_table).collect(), ..Facts::default() };
        let at_best = Assessment { facts: Some(facts), ..assessment.clone() };
        let Decision::Allow { max_rows, .. } = self.policy.decide("", "", &at_best) else {
            return None;
        };
        let limit = max_rows.map(|rows| format!(" (max_rows {rows})")).unwrap_or_default();
        Some(format!("a rule may allow it{limit} once its reach is known, which takes a database"))
    }
}

/// A target as a plain table, in `public` unless the text says otherwise.
fn as_plain_table(target: &Target) -> Reached {
    Reached {
        oid: 0,
        schema: target.name.schema.clone().unwrap_or_else(|| "public".into()),
        name: target.name.name.clone(),
        relkind: 'r',
        temporary: false,
        effect: target.effect,
        via: Via::Named,
        every_row: target.every_row,
        columns: target.columns.clone(),
        rows: Some(target.rows.unwrap_or(1)),
        exact: false,
        table_rows: None,
    }
}

fn check_script(script: &str, policy: &Policy) -> Result<Vec<Checked>, LexError> {
    let mut checker = Checker::new(policy);
    let bytes = script.as_bytes();
    let ends_line = |&at: &usize| bytes[at] == b'\n' || bytes.get(at + 1) != Some(&b'\n');
    let breaks: Vec<usize> = memchr::memchr2_iter(b'\n', b'\r', bytes).filter(ends_line).collect();
    let results = psql::read(script)?.into_iter().map(|item| {
        let (start, checked) = match item {
            Item::Statement(statement) => (statement.span.start, checker.check(statement)),
            Item::External(span) => {
                let reason = "this psql command runs something that is not in the script";
                (span.start, Checked::unknown(Outcome::Approve, reason))
            }
        };
        Checked { line: Some(1 + breaks.partition_point(|&at| at < start)), ..checked }
    });
    Ok(results.collect())
}

fn report(name: &str, results: &[Checked], as_json: bool) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    let count = |outcome| results.iter().filter(|checked| checked.decision == outcome).count();
    let (held, blocked) = (count(Outcome::Approve), count(Outcome::Block));
    if as_json {
        let report = json!({"file": name, "statements": results, "held": held, "blocked": blocked});
        writeln!(out, "{report:#}")?;
        return out.flush();
    }
    for Checked { line, risk_level, operation, decision, reasons, .. } in results {
        let outcome = match decision {
            Outcome::Allow => "runs".to_owned(),
            Outcome::Approve => format!("held: {}", reasons.join("; ")),
            Outcome::Block => format!("blocked: {}", reasons.join("; ")),
        };
        let row = format!("{name}:{}: {risk_level} {operation}, {outcome}", line.unwrap_or(1));
        writeln!(out, "{}", text::printable(&row))?;
    }
    let plural = if results.len() == 1 { "" } else { "s" };
    writeln!(out, "{} statement{plural}: {held} held, {blocked} blocked", results.len())?;
    out.flush()
}

/// Answers each line as it arrives, so that a program can hold a conversation over pipes.
fn answer_lines(mut input: Box<dyn BufRead>, policy: &Policy) -> io::Result<()> {
    // UTF-16 cannot be split into lines before it is decoded.
    if matches!(input.fill_buf()?, [0xFF | 0xFE | 0, ..] | [_, 0, ..]) {
        input = Box::new(Cursor::new(read_text(&mut input)?));
    }
    let mut out = io::stdout().lock();
    for (number, line) in (1_u64..).zip(input.split(b'\n')) {
        let line = text::decode(&line?).map_err(|_| "it is not valid UTF-8".to_owned());
        if line.as_ref().is_ok_and(|line| line.trim().is_empty()) {
            continue;
        }
        let checked =
            line.and_then(|line| check_line(&line, policy)).unwrap_or_else(|error| Checked {
                error: Some(format!("line {number}: {error}")),
                ..Checked::unknown(Outcome::Block, "pghold could not read it")
            });
        writeln!(out, "{}", json!(checked))?;
    }
    Ok(())
}

/// Checks a line as one message, which gets its statements' highest level and strictest decision.
fn check_line(line: &str, policy: &Policy) -> Result<Checked, String> {
    let request: Value = serde_json::from_str(line).map_err(|e| format!("it is not JSON ({e})"))?;
    let sql = request["sql"].as_str().ok_or(r#"expected an object with a string in "sql""#)?;
    let script = Script::parse(sql.as_bytes(), Syntax::default()).map_err(|e| e.to_string())?;
    let mut checker = Checker::new(policy);
    let results = script.statements.into_iter().map(|statement| checker.check(statement));
    let whole = results.reduce(|first, next| {
        let (mut top, other) =
            if next.risk_level > first.risk_level { (next, first) } else { (first, next) };
        if other.decision > top.decision {
            top.decision = other.decision;
            top.reasons.extend(other.reasons);
        }
        top
    });
    let nothing = || vec!["it holds no statement".to_owned()];
    Ok(whole.unwrap_or_else(|| {
        Checked::new(RiskLevel::Safe, Operation::Empty, Outcome::Allow, nothing())
    }))
}
