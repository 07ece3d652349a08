//! Queries that hold parts of an agent's statement, and so may fail or run long.
//!
//! They run in a read-only savepoint that is rolled back, each under a time limit.

use std::time::{Duration, Instant};

use crate::upstream::{Bound, Parameter, Row, Savepoint, Session, SessionError};

const TIME_LIMIT: Duration = Duration::from_secs(1);
const SAVEPOINT: Savepoint = Savepoint("pghold_bounded");
const SETTINGS: [&str; 2] = ["SET LOCAL statement_timeout = '1s'", "SET LOCAL jit = off"];
const QUERY_CANCELED: &str = "57014";
const TEXT_OID: u32 = 25;

pub struct Bounded<'a> {
    pub session: &'a mut dyn Session,
    /// A query has run out of time.
    pub slow: bool,
}

impl<'a> Bounded<'a> {
    /// After an error from any method the caller's own savepoint must be rolled back.
    pub async fn begin(session: &'a mut dyn Session) -> Result<Self, SessionError> {
        SAVEPOINT.begin_read_only(session, &SETTINGS).await?;
        Ok(Self { session, slow: false })
    }

    pub async fn end(self) -> Result<(), SessionError> {
        SAVEPOINT.roll_back(self.session, &[]).await
    }

    /// `None` if Postgres refuses it or time runs out. The client's cancel request is an error.
    pub async fn query(
        &mut self,
        sql: &str,
        bound: &Bound,
    ) -> Result<Option<Vec<Row>>, SessionError> {
        let started = Instant::now();
        let outcome = self.session.query_bound(sql, &used_by(sql, bound)).await;
        self.recover(outcome, started).await
    }

    /// As `query`, with parameters of pghold's own.
    pub async fn ask(
        &mut self,
        sql: &str,
        parameters: &[&str],
    ) -> Result<Option<Vec<Row>>, SessionError> {
        let started = Instant::now();
        let outcome = self.session.query(sql, parameters).await;
        self.recover(outcome, started).await
    }

    async fn recover(
        &mut self,
        outcome: Result<Vec<Row>, SessionError>,
        started: Instant,
    ) -> Result<Option<Vec<Row>>, SessionError> {
        let error = match outcome {
            Ok(rows) => return Ok(Some(rows)),
            Err(error) => error,
        };
        let SessionError::Server { code, .. } = &error else { return Err(error) };
        let canceled = code == QUERY_CANCELED;
        // A cancel well before the limit is the client's. The margin is for the two clocks.
        if canceled && started.elapsed() < TIME_LIMIT.mul_f32(0.95) {
            return Err(error);
        }
        self.slow |= canceled;
        SAVEPOINT.reset_read_only(self.session, &SETTINGS).await?;
        Ok(None)
    }
}

/// Blanks the parameters that `sql` leaves out, since Postgres could not infer their types.
pub fn used_by(sql: &str, bound: &Bound) -> Bound {
    let blank = Parameter { type_oid: TEXT_OID, binary: false, value: None };
    let mut parameters = vec![blank; bound.parameters.len()];
    // A `$1` within a string keeps a parameter too, which at worst fails the query.
    for rest in sql.split('$').skip(1) {
        let digits = rest.split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
        let index = digits.parse().unwrap_or(0_usize).wrapping_sub(1);
        if let Some((used, given)) = parameters.get_mut(index).zip(bound.parameters.get(index)) {
            used.clone_from(given);
        }
    }
    Bound { parameters }
}
