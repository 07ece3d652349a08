//! Asks the agent's own connection what a message means.
//!
//! All of it happens in a read-only savepoint that is rolled back, so it leaves
//! no lock, setting or write behind.

use super::later_counts::EarlierStatements;
use super::message::{AssessedMessage, ConnectionFacts};
pub use super::own_connection::{Inspected, OwnInspection};
use super::statement::{AssessedStatement, Observed, Treatment};
use super::temp_tables::TempTables;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Form, Message, Stop};
use crate::gate::refusal::Refusal;
use crate::policy::{HoldMode, Policy};
use crate::risk::{self, Assessment, Operation, RiskLevel};
use crate::sql::{Control, Encoding, Script, Statement, Syntax};
use crate::store::Context;
use crate::upstream::{Bound, Session};

pub const ENTER: [&str; 2] = ["SAVEPOINT pghold_inspect", "SET LOCAL transaction_read_only = on"];
const RESET: &str = "ROLLBACK TO SAVEPOINT pghold_inspect";
pub const LEAVE: [&str; 2] = [RESET, "RELEASE SAVEPOINT pghold_inspect"];

/// What the agent has said on this connection with SET.
#[derive(Default)]
pub struct SessionOptions {
    pub tokens: Vec<String>,
    pub mode: Option<HoldMode>,
}

pub struct Inspection<'a> {
    pub caller: &'a Caller,
    pub policy: &'a Policy,
    pub message: &'a Message,
    pub facts_known: &'a ConnectionFacts<'a>,
}

impl Inspection<'_> {
    /// Exposes, refines and decides every step. A transaction block must be open.
    pub async fn run(
        &self,
        connection: &mut dyn Connection,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        connection.session().batch(&ENTER).await?;
        let options = self.parse_and_ask(connection, assessed).await;
        if !matches!(options, Err(Stop::Io(_))) {
            connection.session().batch(&LEAVE).await?;
        }
        options
    }

    async fn parse_and_ask(
        &self,
        connection: &mut dyn Connection,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        check_is_one_statement(connection, self.message, assessed).await?;
        self.ask(connection.session(), assessed).await
    }

    /// As `run`, for text that Postgres has parsed already.
    pub async fn run_parsed(
        &self,
        session: &mut dyn Session,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        session.batch(&ENTER).await?;
        let options = self.ask(session, assessed).await?;
        session.batch(&LEAVE).await?;
        Ok(options)
    }

    async fn ask(
        &self,
        session: &mut dyn Session,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<SessionOptions, Stop> {
        for index in 0..assessed.steps.len() {
            self.look_through(session, assessed, index).await?;
        }
        assessed.expose(self.facts_known);
        let (mut path_changed, mut temp_tables) = (false, TempTables::default());
        let mut earlier = EarlierStatements::default();
        for step in &mut assessed.steps {
            // Later statements of the message will find their tables by this.
            if matches!(&step.statement.control, Control::Set { name, .. } if name == "search_path")
            {
                session.batch(&[&step.statement.text]).await?;
                path_changed = true;
            }
            if step.treatment == Treatment::Inspected {
                self.refine(session, step, &temp_tables).await?;
                earlier.qualify(session, step).await?;
            }
            earlier.follow(step);
            temp_tables.follow(&step.written);
        }
        assessed.count_together(self.caller, self.policy);
        if path_changed {
            session.batch(&[RESET, ENTER[1]]).await?;
        }
        if assessed.steps.iter().all(AssessedStatement::is_plain)
            || assessed.block_reason().is_some()
        {
            return Ok(SessionOptions::default());
        }
        assessed.parameters =
            parameters(session, &self.message.bound, self.message.syntax.encoding).await?;
        if self.message.form != Form::Call {
            assessed.context = Some(context(session, self.message).await?);
        }
        options(session, assessed).await
    }

    /// Assesses a step by what a name or a bound value in it stands for.
    async fn look_through(
        &self,
        session: &mut dyn Session,
        assessed: &mut AssessedMessage<'_>,
        index: usize,
    ) -> Result<(), Stop> {
        let (statement, written) =
            (assessed.steps[index].statement, &assessed.steps[index].written);
        let (assessment, source) = if let Some(name) = &written.executes {
            let prepares = |step: &AssessedStatement<'_>| matches!(&step.statement.control, Control::Prepare(n) if n == name);
            let here = assessed.steps[..index].iter().any(prepares).then_some(assessed.script);
            let stored = stored_source(session, name, self.message.syntax).await?;
            execution(statement, stored.iter().chain(here), name)
                .map(|(assessment, text)| (assessment, Some(text)))?
        } else if self.message.form == Form::Execute
            && written.operations.contains(&(Operation::UnsafeSet, RiskLevel::High))
        {
            (risk::assess_bound(statement, &texts(&self.message.bound)), None)
        } else {
            return Ok(());
        };
        self.reassess(&mut assessed.steps[index], assessment, source);
        Ok(())
    }

    fn reassess(
        &self,
        step: &mut AssessedStatement<'_>,
        assessment: Assessment,
        source: Option<String>,
    ) {
        let new = AssessedStatement::assessed(step.statement, assessment, |a| {
            self.caller.decide(self.policy, a)
        });
        *step = AssessedStatement {
            source,
            observed: step.observed,
            types: std::mem::take(&mut step.types),
            ..new
        };
    }

    async fn refine(
        &self,
        session: &mut dyn Session,
        step: &mut AssessedStatement<'_>,
        temp_tables: &TempTables,
    ) -> Result<(), Stop> {
        let mut bound = self.policy.impact_analysis_enabled.then_some(&self.message.bound);
        if step.written.moves_cursor() {
            match cursor_source(session, step.statement, self.message.syntax).await? {
                Some(query) => self.reassess(step, risk::assess(&query), Some(query.text)),
                None => step.observed = Observed::WroteElsewhere,
            }
            (step.treatment, bound) = (Treatment::Inspected, None);
        }
        let (code, written) =
            (&self.facts_known.known.survey.code, temp_tables.qualify(&step.written));
        let mut facts;
        (step.assessment, facts) = step.reach(session, code, &written, bound).await?;
        temp_tables.supply(&written, &mut facts);
        risk::refine(&mut step.assessment, facts, &self.policy.limits);
        step.decision = self.caller.decide(self.policy, &step.assessment);
        Ok(())
    }
}

/// Has Postgres parse a Query in which pghold finds one statement.
pub async fn check_is_one_statement(
    connection: &mut dyn Connection,
    message: &Message,
    assessed: &AssessedMessage<'_>,
) -> Result<(), Stop> {
    let alone = message.form == Form::Query && assessed.script.statements.len() == 1;
    if alone && connection.parse_only().await? {
        let why = "Postgres finds more statements in this text than pghold does";
        return Err(Refusal::blocked(why).into());
    }
    Ok(())
}

/// The statement that opened the cursor of a FETCH or MOVE, if Postgres has that alone.
async fn cursor_source(
    session: &mut dyn Session,
    fetch: &Statement,
    syntax: Syntax,
) -> Result<Option<Statement>, Stop> {
    let sql = "SELECT statement FROM pg_catalog.pg_cursors WHERE name OPERATOR(pg_catalog.=) $1";
    let name = fetch.tokens().value(fetch.tokens().len().saturating_sub(1));
    let text = session.query(sql, &[name]).await?.into_iter().flatten().flatten().next();
    let syntax = Syntax { encoding: Encoding::UTF8, ..syntax };
    let statements = text
        .and_then(|text| Script::parse(text.as_bytes(), syntax).ok())
        .map(|script| script.statements);
    Ok(statements
        .and_then(|all| <[Statement; 1]>::try_from(all).ok())
        .map(|[only]| only)
        .filter(|only| !only.has_ambiguous_quote()))
}

/// The text that made a prepared statement, if there is one of that name.
async fn stored_source(
    session: &mut dyn Session,
    name: &str,
    syntax: Syntax,
) -> Result<Option<Script>, Stop> {
    let sql = "SELECT statement FROM pg_catalog.pg_prepared_statements WHERE name OPERATOR(pg_catalog.=) $1";
    let text = session.query(sql, &[name]).await?.into_iter().flatten().flatten().next();
    let Some(text) = text else { return Ok(None) };
    let source = Script::parse(text.as_bytes(), Syntax { encoding: Encoding::UTF8, ..syntax }).ok();
    // The relay could not follow what transaction control or COPY does when run by name.
    let followed = |source: &Script| match source.statements.as_slice() {
        [Statement { control: Control::Prepare(prepared), .. }] => prepared == name,
        [Statement { control, .. }] => matches!(control, Control::None | Control::Set { .. }),
        _ => true,
    };
    let message = || format!("pghold cannot run the prepared statement \"{name}\" by its name");
    Ok(Some(
        source
            .filter(followed)
            .ok_or_else(|| Refusal::unable(message(), "Send the statement itself."))?,
    ))
}

/// Assesses an EXECUTE by what its name stands for, and gives that text.
fn execution<'s>(
    statement: &Statement,
    sources: impl Iterator<Item = &'s Script>,
    name: &str,
) -> Result<(Assessment, String), Stop> {
    let (assessments, mut texts): (Vec<_>, Vec<_>) =
        sources.map(|source| risk::assess_execute(statement, source)).unzip();
    texts.dedup();
    // Of two that seem harmless, either could be the one that reaches code.
    if texts.len() > 1 {
        let message =
            format!("this message replaces the prepared statement \"{name}\" and runs it");
        return Err(Refusal::unable(message, "Send the EXECUTE in a message of its own.").into());
    }
    let missing =
        || Stop::postgres("26000", format!("prepared statement \"{name}\" does not exist"));
    assessments
        .into_iter()
        .max_by_key(|assessment| assessment.level)
        .zip(texts.pop())
        .ok_or_else(missing)
}

/// The bound values that are ASCII strings, which read alike in every encoding and format.
fn texts(bound: &Bound) -> Vec<Option<&str>> {
    const UNSPECIFIED_TEXT_OR_VARCHAR: [u32; 3] = [0, 25, 1043];
    let strings = bound.parameters.iter().map(|parameter| {
        let is_string = UNSPECIFIED_TEXT_OR_VARCHAR.contains(&parameter.type_oid);
        parameter.value.as_deref().filter(|value| is_string && value.is_ascii())
    });
    strings.map(|value| str::from_utf8(value?).ok()).collect()
}

/// The bound values as UTF-8 text. Postgres spells out the binary ones, so the
/// operator can read them, and a driver may change format between two sendings.
async fn parameters(
    session: &mut dyn Session,
    bound: &Bound,
    encoding: Encoding,
) -> Result<Vec<(u32, Option<Vec<u8>>)>, Stop> {
    let binary: Vec<_> =
        bound.parameters.iter().filter(|p| p.binary && p.value.is_some()).cloned().collect();
    let mut spelled = Vec::new().into_iter();
    if !binary.is_empty() {
        let rows: Vec<String> =
            (1..=binary.len()).map(|n| format!("(pg_catalog.concat(${n}))")).collect();
        // Under these no two values are spelled alike.
        session.batch(&["SET LOCAL extra_float_digits = 3", "SET LOCAL DateStyle = ISO"]).await?;
        let sql = format!("VALUES {}", rows.join(", "));
        spelled =
            session.query_bound(&sql, &Bound { parameters: binary }).await?.concat().into_iter();
    }
    let mut text = |parameter: &crate::upstream::Parameter| {
        let value = parameter.value.as_ref()?;
        let decoded = match parameter.binary {
            true => spelled.next().flatten().unwrap_or_default(),
            false => encoding.decode(value).into_owned(),
        };
        // Decoding may have lost what tells this value from another.
        let lossy = encoding != Encoding::UTF8 && decoded.contains(char::REPLACEMENT_CHARACTER);
        Some(if lossy { value.to_vec() } else { decoded.into_bytes() })
    };
    Ok(bound.parameters.iter().map(|parameter| (parameter.type_oid, text(parameter))).collect())
}

async fn context(session: &mut dyn Session, message: &Message) -> Result<Context, Stop> {
    let sql = "SELECT pg_catalog.json_build_array(CURRENT_USER, pg_catalog.current_schemas(false))";
    let mut rows = crate::upstream::from_json(&session.query(sql, &[]).await?)?;
    let (role, schemas) = rows.pop().unwrap_or_default();
    let types = message.bound.parameters.iter().map(|parameter| parameter.type_oid);
    Ok(Context { role, schemas, types: (message.form == Form::Execute).then(|| types.collect()) })
}

/// Postgres keeps `pghold.token` and `pghold.mode` like any custom setting, so
/// SET LOCAL, RESET ALL, rollbacks and startup options all work on them.
async fn options(
    session: &mut dyn Session,
    assessed: &AssessedMessage<'_>,
) -> Result<SessionOptions, Stop> {
    let sql = "SELECT pg_catalog.current_setting('pghold.token', true), pg_catalog.current_setting('pghold.mode', true)";
    let stored = session.query(sql, &[]).await?.concat();
    let setting = |name, index: usize| assessed.setting(name).or(stored.get(index)?.as_deref());
    let tokens = setting("pghold.token", 0).unwrap_or("").split(',').map(str::trim);
    let mode = match setting("pghold.mode", 1).unwrap_or("").trim().to_lowercase().as_str() {
        "" => None,
        "wait" => Some(HoldMode::Wait),
        "error" => Some(HoldMode::Error),
        _ => return Err(Stop::postgres("22023", "pghold.mode must be 'wait' or 'error'")),
    };
    Ok(SessionOptions {
        tokens: tokens.filter(|token| !token.is_empty()).map(str::to_owned).collect(),
        mode,
    })
}

/// Postgres reads a whole Query before it runs any of it, so one that is sent
/// a statement at a time is checked first. A transaction block must be open.
pub async fn check_syntax(connection: &mut dyn Connection) -> Result<(), Stop> {
    connection.session().batch(&ENTER[..1]).await?;
    let parsed = connection.parse_only().await;
    if !matches!(parsed, Err(Stop::Io(_))) {
        connection.session().batch(&LEAVE).await?;
    }
    parsed.map(drop)
}
