//! The verdict that the wire would give, with nothing run and nothing queued.
//!
//! It goes through the same `AssessedMessage` and `Inspection`, on a connection of pghold's
//! own and in a read-only transaction that is never committed.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio_postgres::error::SqlState;

use crate::gate::assess::impact;
use crate::gate::assess::inspect::Inspection;
use crate::gate::assess::message::{AssessedMessage, ConnectionFacts};
use crate::gate::assess::statement::{AssessedStatement, Observed, Treatment};
use crate::gate::transaction::state::CatalogView;
use crate::gate::{Caller, Form, Gate, Message, Stop};
use crate::policy::{Decision, Identity, Policy};
use crate::risk::{self, Operation, RiskLevel};
use crate::sql::{LexError, Script, Syntax};
use crate::store::{Agent, Impact};
use crate::upstream::{Bound, OwnSession, Parameter, Session, SessionError};

/// Each takes a connection to Postgres, and agents need those more.
pub static TURNS: Semaphore = Semaphore::const_new(4);

pub const BEGIN: [&str; 3] = [
    "BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY",
    "SET LOCAL statement_timeout = '10s'",
    "SET LOCAL standard_conforming_strings = on",
];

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
    /// The wire tries it under the read-only guard, and `decision` holds only if it then writes.
    pub guarded: bool,
    pub impact: Impact,
}

/// What only the catalog can add to a plan.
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
            let _turn = TURNS.acquire().await;
            let upstream = upstream.map_err(std::io::Error::other)?;
            if let Some(state_db_check) = &self.state_db_check {
                let allowed =
                    state_db_check.check(&upstream, upstream.user(), &caller.database).await;
                allowed.map_err(std::io::Error::other)?;
            }
            let connected = upstream.connect(&caller.database).await;
            let mut session = connected.map_err(std::io::Error::other)?;
            session.batch(&BEGIN).await?;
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
        for step in &mut assessed.steps {
            step.assessment.distrust_calls();
            risk::apply_limits(&mut step.assessment, &policy.limits);
            step.decision = caller.decide(&policy, &step.assessment);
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

/// Decides every step, after `BEGIN`. Gives which the wire would try under the guard.
/// `is_bound` says that the message has all the values that it will get.
pub async fn inspect(
    session: &mut OwnSession,
    caller: &Caller,
    policy: &Policy,
    message: &Message,
    assessed: &mut AssessedMessage<'_>,
    is_bound: bool,
) -> Result<Vec<bool>, Stop> {
    let known =
        CatalogView { survey: caller.catalog_cache().take(session, None).await?, doubtful: false };
    caller.catalog_cache().publish(&known.survey);
    let observed = caller.gate.observations.get(&caller.agent, assessed.script);
    let facts_known = |observed| ConnectionFacts {
        known: &known,
        bound: &message.bound,
        cursors_run_code: false,
        observed,
    };
    let mut first_try =
        AssessedMessage::new(assessed.script, &assessed.script.statements, caller, policy);
    first_try.expose(&facts_known(observed));
    let guarded = first_try.steps.iter().map(|step| step.treatment == Treatment::Guarded).collect();

    let code = &known.survey.code;
    // Read-only would not contain a domain's check that has a lasting effect.
    let mut exposures = assessed.steps.iter().map(|step| code.exposure(&step.written.mentions));
    let hazard = exposures.any(|exposure| exposure.at_parse && exposure.hazard);
    parse(session, message, hazard, is_bound).await?;
    // Nothing may run, so the bodies are read in place of a try under the guard.
    let facts_known = facts_known(observed.or(Some(Observed::None)));
    Inspection { caller, policy, message, facts_known: &facts_known }
        .run_parsed(session, assessed)
        .await?;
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
    session.batch(&["SAVEPOINT pghold_parse"]).await?;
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
    session.batch(&["ROLLBACK TO pghold_parse"]).await
}

fn classification(
    assessed: &AssessedMessage<'_>,
    findings: Findings,
    policy: &Policy,
) -> Classification {
    let Findings { impacts, guarded } = findings;
    let verdict = |(index, step): (usize, &AssessedStatement<'_>)| Assessed {
        sql: step.statement.text.clone(),
        level: step.assessment.level,
        operation: step.assessment.operation,
        reasons: step.assessment.reasons.clone(),
        decision: step.decision.clone(),
        snapshot: step.needs_snapshot(),
        guarded: guarded.get(index) == Some(&true),
        impact: (impacts.get(index).cloned())
            .unwrap_or_else(|| Impact { unbounded: step.is_unbounded(), ..Impact::default() }),
    };
    let statements: Vec<Assessed> = assessed.steps.iter().enumerate().map(verdict).collect();
    let snapshot = assessed.needs_snapshot();
    let mut reasons = assessed.reasons();
    if reasons.is_empty() {
        reasons.extend(assessed.top().iter().flat_map(|step| step.assessment.reasons.clone()));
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
