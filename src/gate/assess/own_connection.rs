//! Inspects a message on a connection of pghold's own, where a query on the agent's would do harm.
//!
//! A REPEATABLE READ or SERIALIZABLE transaction takes its snapshot at its first query.
//! LOCK and SET are not queries, so a client locks its tables first, and then reads all
//! that was committed before the lock. A query of pghold's would take the snapshot too early.
//! The agent's connection is asked only with SHOW, which takes none.

use super::inspect::{ENTER, Inspection, LEAVE, SessionOptions, check_is_one_statement};
use super::message::{AssessedMessage, ConnectionFacts};
use super::statement::Observed;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Message, Stop};
use crate::gate::transaction::state::CatalogView;
use crate::policy::Policy;
use crate::service::classify;
use crate::upstream::{OwnSession, Session, SessionError};

const UNDEFINED_OBJECT: &str = "42704";

/// What decides how a message is judged. The role comes last, as it may not set the others.
const SETTINGS: [&str; 4] = ["search_path", "pghold.token", "pghold.mode", "role"];

pub struct OwnInspection<'a> {
    pub caller: &'a Caller,
    pub policy: &'a Policy,
    pub message: &'a Message,
    pub observed: Option<Observed>,
}

pub enum Inspected {
    /// With the connection, for the request to be filed on.
    Done(Box<OwnSession>, SessionOptions),
    /// It locks a table that only the agent's connection can see.
    Unseen,
    Failed(String),
}

impl OwnInspection<'_> {
    /// Unless it is `Done`, the plan is left half refined.
    pub async fn run(
        &self,
        connection: &mut dyn Connection,
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<Inspected, Stop> {
        connection.session().batch(&ENTER).await?;
        let checked = check_is_one_statement(connection, self.message, assessed).await;
        if !matches!(checked, Err(Stop::Io(_))) {
            connection.session().batch(&LEAVE).await?;
        }
        checked?;
        let mut settings = Vec::new();
        for name in SETTINGS {
            let value = match show(connection.session(), name).await? {
                Some(role) if name == "role" && role == "none" => {
                    show(connection.session(), "session_authorization").await?
                }
                value => value,
            };
            settings.extend(value.map(|value| (name, value)));
        }
        let (session, options) = match self.inspect(&settings, assessed).await {
            Ok(inspected) => inspected,
            Err(Stop::Io(error)) => return Ok(Inspected::Failed(error.to_string())),
            Err(Stop::Postgres(error)) => return Ok(Inspected::Failed(error.message)),
            Err(stop) => return Err(stop),
        };
        let mut facts =
            assessed.steps.iter().filter(|step| step.is_lock()).flat_map(|s| &s.assessment.facts);
        Ok(match facts.any(|facts| !facts.missing.is_empty()) {
            true => Inspected::Unseen,
            false => Inspected::Done(session.into(), options),
        })
    }

    async fn inspect(
        &self,
        settings: &[(&str, String)],
        assessed: &mut AssessedMessage<'_>,
    ) -> Result<(OwnSession, SessionOptions), Stop> {
        let &Self { caller, policy, message, observed } = self;
        if caller.upstream.login_name().apparent_tenant() != caller.login.apparent_tenant() {
            return Err(std::io::Error::other("pghold's own login leads to another server").into());
        }
        let mut session = caller.upstream.connect(&caller.database).await?;
        session.lock_timeout = caller.gate.lock_timeout;
        let wait = format!("SET LOCAL lock_timeout = {}", session.lock_timeout.as_millis());
        session.batch(&[&classify::BEGIN[..], &[&wait]].concat()).await?;
        caller.identify(&mut session).await?;
        for (name, value) in settings {
            session.query("SELECT pg_catalog.set_config($1, $2, true)", &[name, value]).await?;
        }
        let known = CatalogView {
            survey: caller.catalog_cache().take(&mut session, None).await?,
            doubtful: false,
        };
        let facts_known = ConnectionFacts {
            known: &known,
            bound: &message.bound,
            cursors_run_code: false,
            observed,
        };
        let inspection = Inspection { caller, policy, message, facts_known: &facts_known };
        let options = inspection.run_parsed(&mut session, assessed).await?;
        // The time limit was for the inspection; a snapshot takes as long as it takes.
        session.batch(&["SET LOCAL statement_timeout = 0"]).await?;
        Ok((session, options))
    }
}

/// `None` for a custom setting that was never set.
async fn show(session: &mut dyn Session, name: &str) -> Result<Option<String>, SessionError> {
    session.batch(&ENTER[..1]).await?;
    let rows = session.query(&format!("SHOW {name}"), &[]).await;
    if !matches!(rows, Err(SessionError::Io(_))) {
        session.batch(&LEAVE).await?;
    }
    match rows {
        Err(SessionError::Server { code, .. }) if code == UNDEFINED_OBJECT => Ok(None),
        rows => Ok(rows?.into_iter().flatten().flatten().next()),
    }
}
