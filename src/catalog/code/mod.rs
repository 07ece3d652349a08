//! Reads the code in a database from its catalog.

#[cfg(test)]
mod tests;
mod trace;

pub use self::trace::reach_through_code;
use crate::risk::{self, CodeMap, Inventory};
use crate::upstream::{PINNED_SETTINGS, Row, Savepoint, Session, SessionError, from_json};

/// Changes whenever `code_map` would, uncommitted changes included. One query, taking no lock on a user's relation.
pub async fn code_version(session: &mut dyn Session) -> Result<String, SessionError> {
    let [version] = pinned(session, [(include_str!("version.sql"), &[])]).await?;
    Ok(version.into_iter().flatten().flatten().collect())
}

/// The same for every role and `search_path`. Takes no lock on a user's relation, and runs no user's code.
pub async fn code_map(session: &mut dyn Session) -> Result<CodeMap, SessionError> {
    let notable = array(risk::notable_functions());
    let questions: [Question; 3] = [
        (include_str!("objects.sql"), &[&notable]),
        (include_str!("routines.sql"), &[""]),
        (include_str!("uses.sql"), &[&notable]),
    ];
    let [objects, routines, uses] = pinned(session, questions).await?;
    let build = move || {
        let (objects, routines) = (from_json(&objects)?, from_json(&routines)?);
        Ok(CodeMap::new(Inventory { objects, routines, uses: from_json(&uses)? }))
    };
    tokio::task::spawn_blocking(build).await.map_err(std::io::Error::from)?
}

/// A query and its parameters.
type Question<'a> = (&'a str, &'a [&'a str]);

/// Runs the queries under pinned settings, and puts the agent's back afterwards.
async fn pinned<const N: usize>(
    session: &mut dyn Session,
    questions: [Question<'_>; N],
) -> Result<[Vec<Row>; N], SessionError> {
    const CODE: Savepoint = Savepoint("pghold_code");
    const SETTINGS: [&str; 2] = [
        "SET LOCAL statement_timeout = '1min'",
        // One function's body must not be unreadable to a LATIN1 client.
        "SELECT set_config('client_encoding', coalesce(substring(getdatabaseencoding(), 'SQL_ASCII'), 'UTF8'), true)",
    ];
    CODE.begin(session, &[&PINNED_SETTINGS[..], &SETTINGS].concat()).await?;
    let mut answers = std::array::from_fn(|_| Vec::new());
    let mut outcome = Ok(());
    for ((sql, parameters), answer) in questions.into_iter().zip(&mut answers) {
        outcome = session.query(sql, parameters).await.map(|rows| *answer = rows);
        if outcome.is_err() {
            break;
        }
    }
    CODE.roll_back(session, &[]).await?;
    outcome.map(|()| answers)
}

/// For items that need no quoting.
fn array(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("{{{}}}", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(","))
}
