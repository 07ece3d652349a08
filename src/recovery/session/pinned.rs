//! Pins the session's settings while pghold runs its own queries.
//!
//! Between `enter` and `leave`, unqualified names resolve in `pg_catalog` and each value has
//! one text form, whatever the agent has set. `leave` restores the agent's settings.

use crate::recovery::error::RecoveryError;
use crate::upstream::{PINNED_SETTINGS, Savepoint, Session, SessionError};

/// Used both when saving and when restoring, so that rows can be compared as text.
pub const SETTINGS: [&str; 22] = {
    let [search_path, standard_strings, no_jit] = PINNED_SETTINGS;
    [
        search_path,
        standard_strings,
        "SET LOCAL quote_all_identifiers = off",
        "SET LOCAL transform_null_equals = off",
        "SET LOCAL array_nulls = on",
        "SET LOCAL DateStyle = 'ISO, YMD'",
        "SET LOCAL IntervalStyle = postgres",
        "SET LOCAL TimeZone = 'UTC'",
        "SET LOCAL extra_float_digits = 3",
        "SET LOCAL bytea_output = hex",
        "SET LOCAL lc_monetary = 'C'",
        "SET LOCAL xmloption = content",
        "SET LOCAL default_tablespace = ''",
        "SET LOCAL default_table_access_method = heap",
        // Fail rather than return only some of the rows.
        "SET LOCAL row_security = off",
        // Return rows in physical order, and the tables of a UNION ALL one after another.
        "SET LOCAL synchronize_seqscans = off",
        "SET LOCAL max_parallel_workers_per_gather = 0",
        no_jit,
        // A function may be created before the tables that its body names.
        "SET LOCAL check_function_bodies = off",
        "SET LOCAL client_min_messages = error",
        "SET LOCAL statement_timeout = 0",
        "SET LOCAL idle_in_transaction_session_timeout = 0",
    ]
};

pub const SAVEPOINT: Savepoint = Savepoint("pghold_recovery");

pub fn lock_timeout(session: &dyn Session) -> String {
    format!("SET LOCAL lock_timeout = {}", session.lock_timeout().as_millis())
}

/// The first version with `transaction_timeout`, which would cut off a long snapshot or undo.
const HAS_TRANSACTION_TIMEOUT: u32 = 170_000;
/// Rolling back restores the setting, but only setting it restarts its timer.
const RESTART_TRANSACTION_TIMER: &str = "SELECT pg_catalog.set_config('transaction_timeout',
    pg_catalog.current_setting('transaction_timeout'), true)";

/// `SETTINGS`, and those that depend on the session.
pub fn settings(session: &dyn Session) -> Vec<String> {
    let timed = session.server_version() >= HAS_TRANSACTION_TIMEOUT;
    let untimed = timed.then(|| "SET LOCAL transaction_timeout = 0".to_owned());
    SETTINGS.map(String::from).into_iter().chain([lock_timeout(session)]).chain(untimed).collect()
}

/// Opens a read-only savepoint with the settings in force.
pub async fn enter(session: &mut dyn Session) -> Result<(), SessionError> {
    let settings = settings(session);
    SAVEPOINT.begin_read_only(session, &Vec::from_iter(settings.iter().map(String::as_str))).await
}

/// Like `enter`, but allows writes. `leave` rolls them back.
pub async fn enter_writable(session: &mut dyn Session) -> Result<(), SessionError> {
    let settings = settings(session);
    SAVEPOINT.begin(session, &Vec::from_iter(settings.iter().map(String::as_str))).await
}

/// Runs `commands` in a savepoint and releases it, all in one round trip.
/// After an error the savepoint is still open, and the caller must `roll_back`.
pub async fn run_in_savepoint(
    session: &mut dyn Session,
    commands: &[&str],
) -> Result<(), SessionError> {
    let release = format!("RELEASE {}", SAVEPOINT.0);
    SAVEPOINT.begin(session, &[commands, &[&release]].concat()).await
}

/// Rolls back the savepoint of `enter`, and returns the outcome of the work done in it.
pub async fn leave<T>(
    session: &mut dyn Session,
    outcome: Result<T, RecoveryError>,
) -> Result<T, RecoveryError> {
    let timed = session.server_version() >= HAS_TRANSACTION_TIMEOUT;
    let restart = timed.then_some(RESTART_TRANSACTION_TIMER);
    SAVEPOINT.roll_back(session, restart.as_slice()).await?;
    outcome
}

/// Rolls back and releases the innermost `SAVEPOINT`, and returns the outcome of the work done
/// in it.
pub async fn roll_back<T>(
    session: &mut dyn Session,
    outcome: Result<T, RecoveryError>,
) -> Result<T, RecoveryError> {
    SAVEPOINT.roll_back(session, &[]).await?;
    outcome
}
