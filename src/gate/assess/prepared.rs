//! Finds the SQL behind a name: that of a prepared statement, or of a cursor.

use crate::gate::connection::Stop;
use crate::gate::refusal::Refusal;
use crate::risk::{self, Assessment};
use crate::sql::{Control, Encoding, Script, Statement, Syntax};
use crate::upstream::Session;

/// The statement that opened the cursor of a FETCH or MOVE, if Postgres has it as a single statement.
pub async fn cursor_source(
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
pub async fn stored_source(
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
pub fn assess_execute<'s>(
    statement: &Statement,
    sources: impl Iterator<Item = &'s Script>,
    name: &str,
) -> Result<(Assessment, String), Stop> {
    let (assessments, mut texts): (Vec<_>, Vec<_>) =
        sources.map(|source| risk::assess_execute(statement, source)).unzip();
    texts.dedup();
    // With two texts under one name, pghold cannot tell which will run.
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
