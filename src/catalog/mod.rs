//! What pghold asks Postgres: names, dependencies, estimates.

mod session;
mod upstream;

pub use session::*;
pub use upstream::*;

use crate::risk::{Assessment, Facts};
use crate::sql::Statement;

/// Resolves a statement's targets as `session` would, and follows them to all
/// that they reach. Rows are estimated only if `estimate` holds the statement
/// and its bound values. Leaves the session's settings and transaction as they were.
pub async fn reach(
    session: &mut dyn Session,
    assessment: &Assessment,
    estimate: Option<(&Statement, &Bound)>,
) -> Result<Facts, SessionError> {
    todo!()
}
