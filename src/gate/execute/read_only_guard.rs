//! The read-only guard, for a read that can reach code that is not known to be harmless.
//!
//! A read-only transaction is not enough: code can switch that off, and some built-in
//! functions ignore it. So the guard also checks afterwards that nothing was written.
//!
//! The guard also covers a plain EXPLAIN, a Parse that can run a domain's check, and a FETCH or a
//! resumed portal once code has run in the transaction.

use std::ops::Range;

use crate::catalog::ConnectionState;
use crate::gate::connection::{Connection, Stop};
use crate::gate::shared::earlier_runs::Observed;
use crate::gate::transaction::state::TransactionState;
use crate::gate::transaction::statement_savepoint::{self, STATEMENT};
use crate::sql::Control;

const READ_ONLY_TRANSACTION: &str = "25006";

/// Runs a statement in a read-only savepoint. A transaction block must be open.
/// Unless the result is `Observed::Nothing`, the statement has been rolled back.
pub async fn run(
    connection: &mut dyn Connection,
    transaction: &mut TransactionState,
    control: &Control,
    part: Option<Range<usize>>,
) -> Result<Observed, Stop> {
    let before = ConnectionState::read(connection.session()).await?;
    transaction.ran_code(connection);
    STATEMENT.begin_read_only(connection.session(), &[]).await?;
    connection.withhold_output();
    let outcome = match transaction.run(connection, control, part).await {
        Ok(()) => ConnectionState::read(connection.session())
            .await
            .map(|after| compare(&before, &after))
            .map_err(Stop::from),
        Err(Stop::Postgres(error)) if error.code == READ_ONLY_TRANSACTION && !before.read_only => {
            Ok(Observed::TriedToWrite)
        }
        Err(stop) => Err(stop),
    };
    statement_savepoint::end(connection, outcome, |observed| *observed == Observed::Nothing).await
}

fn compare(before: &ConnectionState, after: &ConnectionState) -> Observed {
    if !after.read_only
        || after.writing_savepoints != before.writing_savepoints
        || after.settings != before.settings
    {
        Observed::TriedToWrite
    } else if after.held_cursors > before.held_cursors {
        // A WITH HOLD cursor runs its query within COMMIT, where the guard cannot see it.
        Observed::SkipGuard
    } else {
        Observed::Nothing
    }
}
