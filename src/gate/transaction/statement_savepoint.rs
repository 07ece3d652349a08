//! The savepoint around a statement that may have to be rolled back after it has run.

use std::io;

use crate::gate::connection::{Connection, Stop};
use crate::upstream::Savepoint;

pub const STATEMENT: Savepoint = Savepoint("pghold_statement");

/// Releases the savepoint if `outcome` is one to `keep`, and otherwise rolls it back.
///
/// If the savepoint stayed, the client could roll back to it and keep a write that
/// was never checked. So a failure here ends the connection.
pub async fn end<T>(
    connection: &mut dyn Connection,
    outcome: Result<T, Stop>,
    keep: impl FnOnce(&T) -> bool,
) -> Result<T, Stop> {
    let ended = match outcome.as_ref().map(keep) {
        Err(Stop::Io(_)) => Ok(()),
        Ok(true) => STATEMENT.release(connection.session()).await,
        _ => STATEMENT.roll_back(connection.session(), &[]).await,
    };
    ended.map_err(io::Error::other)?;
    outcome
}
