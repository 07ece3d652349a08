//! The read-only guard, for a read that can reach code not known to be harmless.
//!
//! Read-only alone is not enough: code can switch it off, and some built-ins
//! ignore it. So the guard also checks afterwards that nothing was written.

use std::ops::Range;

use crate::catalog::ConnectionState;
use crate::gate::connection::{Connection, Stop};
use crate::gate::transaction::state::{
    STATEMENT_SAVEPOINT, TransactionState, end_statement_savepoint,
};
use crate::sql::Control;

const READ_ONLY_TRANSACTION: &str = "25006";

/// Why a guarded statement was taken back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trip {
    /// It tried to write, or changed a setting that pghold relies on.
    Wrote,
    /// It left a cursor that would run its query within COMMIT, out of the guard's reach.
    HeldCursor,
}

/// Runs a statement in a read-only savepoint. A transaction block must be open.
pub async fn run(
    connection: &mut dyn Connection,
    transaction: &mut TransactionState,
    control: &Control,
    part: Option<Range<usize>>,
) -> Result<Option<Trip>, Stop> {
    let before = ConnectionState::read(connection.session()).await?;
    transaction.ran_code(connection);
    // Ending the savepoint puts the transaction's own mode back.
    connection
        .session()
        .batch(&[STATEMENT_SAVEPOINT, "SET LOCAL transaction_read_only = on"])
        .await?;
    connection.withhold_output();
    let outcome = match transaction.run(connection, control, part).await {
        Ok(()) => ConnectionState::read(connection.session())
            .await
            .map(|after| trip(&before, &after))
            .map_err(Stop::from),
        Err(Stop::Postgres(error)) if error.code == READ_ONLY_TRANSACTION && !before.read_only => {
            Ok(Some(Trip::Wrote))
        }
        Err(stop) => Err(stop),
    };
    end_statement_savepoint(connection, outcome).await
}

fn trip(before: &ConnectionState, after: &ConnectionState) -> Option<Trip> {
    if !after.read_only
        || after.writing_savepoints != before.writing_savepoints
        || after.settings != before.settings
    {
        return Some(Trip::Wrote);
    }
    (after.held_cursors > before.held_cursors).then_some(Trip::HeldCursor)
}
