//! Reads the code in a database from its catalog.

use super::{Bound, Session, SessionError};
use crate::risk::{Assessment, CodeMap, Facts};
use crate::sql::Statement;

/// Changes whenever `code_map` would, uncommitted changes included. One cheap query, taking no lock on a user's relation.
pub async fn code_version(_session: &mut dyn Session) -> Result<String, SessionError> {
    todo!()
}

/// The same for every role and `search_path`. Takes no lock on a user's relation, and runs no user's code.
pub async fn code_map(_session: &mut dyn Session) -> Result<CodeMap, SessionError> {
    todo!()
}

/// `reach`, through code too. `assessment` is from the text, `without_calls`.
/// Gives it with all that the code can do added, and the facts for that.
pub async fn reach_through_code(
    _session: &mut dyn Session,
    _code: &CodeMap,
    _assessment: &Assessment,
    _estimate: Option<(&Statement, &Bound)>,
) -> Result<(Assessment, Facts), SessionError> {
    todo!()
}
