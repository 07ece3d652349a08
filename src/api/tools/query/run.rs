//! Runs one call through the relay, on a new connection that is closed afterwards.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::call::Call;
use super::report;
use crate::api::error::ApiError;
use crate::api::tools::context::Answer;
use crate::api::tools::values;
use crate::policy::Identity;
use crate::risk::{self, Operation, RiskLevel};
use crate::sql::{Bounds, Control, Script, Syntax};
use crate::wire::{InProcessClient, QueryOutcome, RelayPool, Results};

/// How long a cancelled statement, or a closing connection, is waited for.
const GRACE: Duration = Duration::from_secs(5);

/// Sets only how values are formatted, and that a held statement fails and does not wait, so that a
/// statement means the same as on an agent's own connection.
const SETTINGS: [(&str, &str); 5] = [
    ("client_encoding", "UTF8"),
    ("DateStyle", "ISO"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("pghold.mode", "error"),
];

/// If the caller is dropped, the statement is cancelled.
pub async fn run(relay_pool: RelayPool, identity: Arc<Identity>, call: Call) -> Answer {
    let (mut reply, answer) = oneshot::channel();
    tokio::spawn(async move {
        let answer = run_connection(&relay_pool, &identity, &call, reply.closed()).await;
        let _ = reply.send(answer);
    });
    let lost =
        |_| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "outcome_unknown", "the call failed");
    answer.await.map_err(lost)?
}

async fn run_connection(
    relay_pool: &RelayPool,
    identity: &Arc<Identity>,
    call: &Call,
    abandoned: impl Future<Output = ()>,
) -> Answer {
    let (text, bounds) = (call.sql.clone(), call.bounds);
    let kind =
        tokio::task::spawn_blocking(move || Kind::of(&text, bounds)).await.unwrap_or(Kind::Other);
    if kind == Kind::CopyIn {
        return Err(ApiError::bad_request(
            "COPY FROM STDIN needs a Postgres connection; use INSERT here",
        ));
    }
    let named = [("application_name", Some(&call.label)), ("database", call.database.as_ref())];
    let named = named.into_iter().filter_map(|(name, value)| Some((name, value?.as_str())));
    let mut inner =
        match relay_pool.connect(identity, &named.chain(SETTINGS).collect::<Vec<_>>()).await {
            Ok(inner) => inner,
            Err(ending) => return Ok(report::not_sent(ending)),
        };

    let (cancel, mut results) = (inner.canceller(), Results::capped(call.caps));
    let (ending, cancelled) = {
        let mut sent = pin!(send(&mut inner, call, kind, &mut results));
        tokio::select! {
            ending = &mut sent => (ending, false),
            () = async { tokio::select! { () = sleep(call.timeout) => {}, () = abandoned => {} } } => {
                // Repeat the cancel, since Postgres ignores one that arrives between two commands.
                let cancelling = async {
                    loop {
                        cancel.cancel().await;
                        sleep(GRACE / 5).await;
                    }
                };
                let ended = async { tokio::select! { ending = sent => ending, never = cancelling => never } };
                (timeout(GRACE, ended).await.unwrap_or_else(|_| Ok(QueryOutcome::default())), true)
            }
        }
    };
    let _ = timeout(GRACE, inner.close()).await;
    Ok(report::of(call, ending?, results, cancelled))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// One query that only reads, and so can be stopped at the last row wanted.
    Read,
    CopyIn,
    Other,
}

impl Kind {
    /// Only chooses between the simple and the extended protocol. The gate still assesses it.
    fn of(sql: &str, bounds: Bounds) -> Self {
        let Ok(Script { statements, .. }) =
            Script::parse_within(sql.as_bytes(), Syntax::default(), bounds)
        else {
            return Self::Other;
        };
        if statements.iter().any(|statement| statement.control == Control::CopyIn) {
            return Self::CopyIn;
        }
        let [only] = &statements[..] else { return Self::Other };
        let mut assessment = risk::assess(only);
        assessment.distrust_calls();
        let reads =
            assessment.level == RiskLevel::Safe && assessment.operation == Operation::Select;
        if reads { Self::Read } else { Self::Other }
    }
}

async fn send(
    inner: &mut InProcessClient,
    call: &Call,
    kind: Kind,
    results: &mut Results,
) -> Result<QueryOutcome, ApiError> {
    if call.params.is_empty() && kind != Kind::Read {
        return Ok(inner.query(&call.sql, results).await);
    }
    let types = match inner.prepare(&call.sql).await {
        Ok(types) => types,
        Err(ending) => return Ok(ending),
    };
    if types.len() != call.params.len() {
        let (wanted, given) = (types.len(), call.params.len());
        return Err(ApiError::bad_request(format!(
            "the query takes {wanted} params, and {given} were given"
        )));
    }
    let encode = |(index, (type_oid, value)): (usize, (&u32, &Box<_>))| {
        let text = values::parameter(*type_oid, value);
        text.map_err(|why| ApiError::bad_request(format!("params[{index}]: {why}")))
    };
    let values: Vec<_> =
        types.iter().zip(&call.params).enumerate().map(encode).collect::<Result<_, _>>()?;
    // One row more than is kept shows that there were more.
    let limit = if kind == Kind::Read { call.caps.rows as u32 + 1 } else { 0 };
    Ok(inner.execute(&values, limit, results).await)
}
