//! Says what the gate would do with a message, without running it or filing a request.
//!
//! It goes through the same `AssessedMessage` and `Inspection`, on a connection of pghold's
//! own and in a read-only transaction that is never committed.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio_postgres::error::SqlState;

use crate::gate::assess::impact;
use crate::gate::assess::judge::{BEGIN_OWN, Inspection};
use crate::gate::assess::message::AssessedMessage;
use crate::gate::assess::statement::{AssessedStatement, RunMode};
use crate::gate::{Caller, Form, Gate, Message, Observed, Stop};
use crate::policy::{Decision, Identity, Policy};
use crate::risk::{self, Operation, RiskLevel};
use crate::sql::{LexError, Script, Syntax};
use crate::store::{Agent, Impact};
use crate::upstream::{Bound, OwnSession, Parameter, Savepoint, Session, SessionError};

/// Limits the connections that inspections open to Postgres, since agents need them more.
pub static CONNECTION_SLOTS: Semaphore = Semaphore::const_new(4);

const PARSE: Savepoint = Savepoint("pghold_parse");

pub struct Classification {
    pub whole: Assessed,
    pub statements: Vec<Assessed>,
    /// Why the text alone was judged, if it was.
    pub fallback: Option<String>,
    /// The SQLSTATE and the message that the agent would get in place of a decision.
    pub error: Option<(String, String)>,
    /// False under a policy that only observes.
    pub enforced: bool,
}

pub struct Assessed {
    pub sql: String,
    pub level: RiskLevel,
    pub operation: Operation,
    pub reasons: Vec<String>,
    pub decision: Decision,
    pub snapshot: bool,
    /// The gate tries it under the read-only guard, and `decision` holds only if it then writes.
    pub guarded: bool,
    pub impact: Impact,
}

/// What only the catalog can add to an assessment.
#[derive(Default)]
struct Findings {
    impacts: Vec<Impact>,
    guarded: Vec<bool>,
}

impl Gate {
    /// Judges `sql` as one message from this token's agent, on a new connection to `database`.
    pub async fn classify(
        self: &Arc<Self>,
        identity: &Arc<Identity>,
        database: Option<String>,
        sql: String,
    ) -> Classification {
        let policy = self.policy.load_full();
        let text = Bytes::from(sql);
        let message =
            Message { text, syntax: Syntax::default(), form: Form::Query, bound: Bound::default() };
        let upstream = match &identity.upstream {
            Some(url) => self.upstream.sibling(url),
            None => Ok(self.upstream.clone()),
        };
        let named = upstream.as_ref().unwrap_or(&self.upstream);
        let database = database.unwrap_or_else(|| named.database().to_owned());
        let agent = Agent { id: identity.name.clone(), workspace: identity.workspace.clone() };
        let way = (Arc::new(named.clone()), named.login_name());
        let caller = Caller::new(self.clone(), agent, way, database, Some(identity.clone()));
        let script = match Script::parse_within(&message.text, message.syntax, self.bounds) {
            Ok(script) => script,
            Err(error) => return unreadable(&error.into(), &policy),
        };

        let mut assessed = AssessedMessage::new(&script, &script.statements, &caller, &policy);
        let asked = async {
            let _slot = CONNECTION_SLOTS.acquire().await;
            let upstream = upstream.map_err(std::io::Error::other)?;
            if let Some(state_db_check) = &self.state_db_check {
                let allowed =
                    state_db_check.check(&upstream, upstream.user(), &caller.database).await;
                allowed.map_err(std::io::Error::other)?;
            }
            let connected = upstream.connect(&caller.database).await;
            let mut session = connected.map_err(std::io::Error::other)?;
            session.batch(&BEGIN_OWN).await?;
            let guarded =
                inspect(&mut session, &caller, &policy, &message, &mut assessed, false).await?;
            Ok(Findings {
                impacts: impact::in_detail(&mut session, &assessed, None).await?,
                guarded,
            })
        };
        let stop = match asked.await {
            Ok(findings) => return classification(&assessed, findings, &policy),
            Err(stop) => stop,
        };

        let mut assessed = AssessedMessage::new(&script, &script.statements, &caller, &policy);
        for statement in &mut assessed.statements {
            statement.assessment.distrust_calls();
            risk::apply_limits(&mut statement.assessment, &policy.limits);
            statement.decision = caller.decide(&policy, &statement.assessment);
        }
        let mut result = classification(&assessed, Findings::default(), &policy);
        result.fallback = Some(match stop {
            Stop::Io(cause) => format!("pghold cannot reach the database: {cause}"),
            Stop::Failed(cause) => cause,
            Stop::Postgres(error) => {
                result.error = Some((error.code, error.message));
                "Postgres answers it with an error".to_owned()
            }
            Stop::Refused(refusal) => {
                result.whole.decision = Decision::Block { reason: refusal.message };
                "pghold refuses it before it has been inspected".to_owned()
            }
        });
        result
    }
}

/// Decides every statement, after `BEGIN_OWN`. Gives which of them would run under the read-only guard.
/// `is_bound` says that the message has all the values that it will get.
pub async fn inspect(
    session: &mut OwnSession,
    caller: &Caller,
    policy: &Arc<Policy>,
    message: &Message,
    assessed: &mut AssessedMessage<'_>,
    is_bound: bool,
) -> Result<Vec<bool>, Stop> {
    let observed = caller.gate.observations.get(&caller.agent, assessed.script);
    let mut inspection =
        Inspection::on_own_connection(caller, policy.clone(), message, observed, session).await?;
    let mut first_try =
        AssessedMessage::new(assessed.script, &assessed.script.statements, caller, policy);
    inspection.choose_run_modes(&mut first_try);
    let guarded = first_try
        .statements
        .iter()
        .map(|statement| statement.run_mode == RunMode::Guarded)
        .collect();

    let code = &inspection.view.catalog.code;
    // Parsing can run a domain's check, and a read-only transaction does not stop all that this can do.
    let mut exposures =
        assessed.statements.iter().map(|statement| code.exposure(&statement.from_text.mentions));
    let hazard = exposures.any(|exposure| exposure.at_parse && exposure.hazard);
    parse(session, message, hazard, is_bound).await?;
    // Nothing may run here, so the functions' bodies are read in place of a try under the guard.
    inspection.observed = observed.max(Observed::SkipGuard);
    inspection.run_parsed(session, assessed).await?;
    Ok(guarded)
}

/// Postgres checks the names of a lone statement, and only the syntax of several.
async fn parse(
    session: &mut OwnSession,
    message: &Message,
    syntax_only: bool,
    is_bound: bool,
) -> Result<(), SessionError> {
    let sql = String::from_utf8_lossy(&message.text);
    let types: Vec<_> = message.bound.parameters.iter().map(Parameter::sql_type).collect();
    PARSE.begin(session, &[]).await?;
    let text = if syntax_only { format!("{sql}\n;SELECT") } else { sql.into_owned() };
    let prepared = session.client.prepare_typed(&text, &types).await;
    let wanted = prepared.as_ref().map_or(0, |statement| statement.params().len());
    if is_bound && wanted > types.len() {
        let message = format!("there is no parameter ${wanted}; {} are bound", types.len());
        return Err(SessionError::Server { code: "42P02".into(), message });
    }
    if let Err(error) = prepared {
        let several = error.as_db_error().is_some_and(|error| {
            *error.code() == SqlState::SYNTAX_ERROR && error.routine() == Some("exec_parse_message")
        });
        if !several {
            return Err(error.into());
        }
    }
    PARSE.roll_back(session, &[]).await
}

fn classification(
    assessed: &AssessedMessage<'_>,
    findings: Findings,
    policy: &Policy,
) -> Classification {
    let Findings { impacts, guarded } = findings;
    let of_statement = |(index, statement): (usize, &AssessedStatement<'_>)| Assessed {
        sql: statement.parsed.text.clone(),
        level: statement.assessment.level,
        operation: statement.assessment.operation,
        reasons: statement.assessment.reasons.clone(),
        decision: statement.decision.clone(),
        snapshot: statement.needs_snapshot(),
        guarded: guarded.get(index) == Some(&true),
        impact: (impacts.get(index).cloned())
            .unwrap_or_else(|| Impact { unbounded: statement.is_unbounded(), ..Impact::default() }),
    };
    let statements: Vec<Assessed> =
        assessed.statements.iter().enumerate().map(of_statement).collect();
    let snapshot = assessed.needs_snapshot();
    let mut reasons = assessed.reasons();
    if reasons.is_empty() {
        reasons.extend(
            assessed.top().iter().flat_map(|statement| statement.assessment.reasons.clone()),
        );
    }
    let whole = Assessed {
        sql: String::new(),
        level: assessed.level(),
        operation: assessed.operation(),
        reasons,
        decision: match assessed.block_reason() {
            Some(reason) => Decision::Block { reason: reason.to_owned() },
            None if assessed.needs_approval() => Decision::Approve { snapshot },
            None => Decision::Allow { max_rows: None, snapshot },
        },
        snapshot,
        guarded: guarded.contains(&true),
        impact: impact::joined(assessed, impacts),
    };
    Classification { whole, statements, fallback: None, error: None, enforced: !policy.observe }
}

fn unreadable(error: &LexError, policy: &Policy) -> Classification {
    let reason = format!("pghold cannot read this text: {error}");
    Classification {
        whole: Assessed {
            sql: String::new(),
            level: RiskLevel::High,
            operation: Operation::Unknown,
            reasons: vec![reason.clone()],
            decision: Decision::Block { reason: reason.clone() },
            snapshot: false,
            guarded: false,
            impact: Impact::default(),
        },
        statements: Vec::new(),
        fallback: Some(reason),
        error: matches!(error, LexError::Invalid { .. })
            .then(|| (SqlState::SYNTAX_ERROR.code().to_owned(), error.to_string())),
        enforced: !policy.observe,
    }
}
