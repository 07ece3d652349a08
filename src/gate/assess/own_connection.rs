//! Inspects a message on a connection of pghold's own, where a query on the agent's would do harm.
//!
//! A REPEATABLE READ or SERIALIZABLE transaction takes its snapshot at its first query.
//! LOCK and SET are not queries, so a client locks its tables first, and then reads all
//! that was committed before the lock. A query of pghold's would take the snapshot too early.
//! The agent's connection is asked only with SHOW, which takes none.

use std::sync::Arc;

use super::judge::{BEGIN_OWN, INSPECT, Inspection, check_is_one_statement};
use super::message::AssessedMessage;
use super::session_state::SessionOptions;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Message, Stop};
use crate::gate::shared::earlier_runs::Observed;
use crate::policy::Policy;
use crate::upstream::{OwnSession, Session, SessionError};

const UNDEFINED_OBJECT: &str = "42704";

/// The settings that decide how a message is judged. The role comes last, as it may not set the others.
const SETTINGS: [&str; 4] = ["search_path", "pghold.token", "pghold.mode", "role"];

/// Unless it is `Done`, the message is left half assessed.
pub enum OwnInspection {
    /// With the connection, for the request to be filed on.
    Done(Box<OwnSession>, SessionOptions),
    /// It locks a table that only the agent's connection can see.
    TableNotVisible,
    Failed(String),
}

pub async fn inspect(
    caller: &Caller,
    policy: Arc<Policy>,
    message: &Message,
    observed: Observed,
    connection: &mut dyn Connection,
    assessed: &mut AssessedMessage<'_>,
) -> Result<OwnInspection, Stop> {
    INSPECT.begin_read_only(connection.session(), &[]).await?;
    let checked = check_is_one_statement(connection, message, assessed).await;
    INSPECT.end(connection.session(), checked).await?;
    let settings = agents_settings(connection.session()).await?;
    let inspected = async {
        let mut session = connect(caller, &settings).await?;
        let inspection =
            Inspection::on_own_connection(caller, policy, message, observed, &mut session).await?;
        let options = inspection.run_parsed(&mut session, assessed).await?;
        // The time limit was for the inspection; a snapshot takes as long as it takes.
        session.batch(&["SET LOCAL statement_timeout = 0"]).await?;
        Ok((session, options))
    };
    let (session, options) = match inspected.await {
        Ok(inspected) => inspected,
        Err(Stop::Io(error)) => return Ok(OwnInspection::Failed(error.to_string())),
        Err(Stop::Postgres(error)) => return Ok(OwnInspection::Failed(error.message)),
        Err(stop) => return Err(stop),
    };
    let locks = assessed.statements.iter().filter(|statement| statement.is_lock());
    Ok(match locks.flat_map(|lock| &lock.assessment.facts).any(|facts| !facts.missing.is_empty()) {
        true => OwnInspection::TableNotVisible,
        false => OwnInspection::Done(session.into(), options),
    })
}

async fn agents_settings(
    session: &mut dyn Session,
) -> Result<Vec<(&'static str, String)>, SessionError> {
    let mut settings = Vec::new();
    for name in SETTINGS {
        let value = match show(session, name).await? {
            Some(role) if name == "role" && role == "none" => {
                show(session, "session_authorization").await?
            }
            value => value,
        };
        settings.extend(value.map(|value| (name, value)));
    }
    Ok(settings)
}

/// Gives a connection with an open transaction, in which it has the agent's settings.
async fn connect(caller: &Caller, settings: &[(&str, String)]) -> Result<OwnSession, Stop> {
    if caller.upstream.login_name().apparent_tenant() != caller.login.apparent_tenant() {
        return Err(std::io::Error::other("pghold's own login leads to another server").into());
    }
    let mut session = caller.upstream.connect(&caller.database).await?;
    session.lock_timeout = caller.gate.lock_timeout;
    let wait = format!("SET LOCAL lock_timeout = {}", session.lock_timeout.as_millis());
    session.batch(&[&BEGIN_OWN[..], &[&wait]].concat()).await?;
    caller.identify(&mut session).await?;
    for (name, value) in settings {
        session.query("SELECT pg_catalog.set_config($1, $2, true)", &[name, value]).await?;
    }
    Ok(session)
}

/// `None` for a custom setting that was never set.
async fn show(session: &mut dyn Session, name: &str) -> Result<Option<String>, SessionError> {
    INSPECT.begin(session, &[]).await?;
    let rows = session.query(&format!("SHOW {name}"), &[]).await;
    match INSPECT.end(session, rows).await {
        Err(SessionError::Server { code, .. }) if code == UNDEFINED_OBJECT => Ok(None),
        rows => Ok(rows?.into_iter().flatten().flatten().next()),
    }
}
